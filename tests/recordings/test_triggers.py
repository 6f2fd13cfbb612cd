import numpy as np
import pytest

from bihemi.recordings.triggers import codes_sent


@pytest.mark.parametrize(
    ("line", "sent"),
    [
        ([0, 1, 0, 0, 2, 2, 0, 1, 2, 0], [(1, 1), (4, 2), (7, 1), (8, 2)]),
        ([0, 258, 258, 0, 512, 512, 0], [(1, 258), (4, 512)]),
        ([257, 257, 258, 258, 1, 1, 513, 513], [(0, 257), (2, 258), (4, 1), (6, 512)]),
        ([0, 2, 2, 258, 258, 2, 2, 0], [(1, 2), (3, 256)]),
        ([0, 256, 256, 258, 258, 256, 256, 0], [(1, 256), (3, 2)]),
        ([0, 2, 3, 3, 1, 0, 0], [(2, 3)]),
        ([0xFF00, 0xFF01, 0xFF01, 0xFF00], [(1, 1)]),
        ([], []),
    ],
    ids=["pulses", "16 bits", "held", "a button within", "a button across", "slow edges", "idle high", "nothing"],
)
def test_levels_become_codes(line, sent):
    line = np.array(line, int)
    changes = np.flatnonzero(np.diff(line, prepend=-1))
    assert codes_sent(changes, line[changes]) == sent
