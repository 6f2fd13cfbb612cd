import json

import pytest

from tests.golden.cases import CASES
from tests.golden.record import TOLERANCES, USUAL_TOLERANCE, error, path_of, summaries


@pytest.mark.parametrize(("group", "case"), [(group, case) for group in CASES for case in CASES[group]])
def test_outputs_are_the_recorded_ones(group, case):
    found, recorded = summaries(group, case), json.loads(path_of(group).read_text())[case]
    assert found.keys() == recorded.keys()
    errors = {name: error(found[name], recorded[name]) for name in recorded}
    changed = {name: size for name, size in errors.items() if not size < TOLERANCES.get(name, USUAL_TOLERANCE)}
    assert not changed, "if this change is meant, run `python -m tests.golden.record`"
