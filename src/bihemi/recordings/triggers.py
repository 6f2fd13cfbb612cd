"""From the levels of a trigger channel to the codes that were sent."""

import numpy as np

_LOW, _HIGH = 0x00FF, 0xFF00  # BioSemi reports on its amplifier in the bits above these


def levels_of(block: np.ndarray) -> np.ndarray:
    """The 16 trigger lines in the samples of a trigger channel, as integers."""
    return np.nan_to_num(block).round().astype(np.int64) & (_LOW | _HIGH)


def _settled(samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """False for a level of one sample that is the edge of a longer code, whose lines did not all switch at once."""
    lasting, low = np.diff(samples, append=np.inf) > 1, levels & _LOW
    edge = np.zeros(len(levels), bool)
    for own, other in ((slice(-1), slice(1, None)), (slice(1, None), slice(-1))):
        part = (low[own] > 0) & (low[own] != low[other]) & (low[own] & ~low[other] == 0)
        edge[own] |= part & ~lasting[own] & lasting[other]
    return ~edge


def codes_sent(samples: np.ndarray, levels: np.ndarray) -> list[tuple[int, int]]:
    """(sample, code), from the samples at which the level changes and the new levels.

    A code may use all 16 lines, but the upper eight often carry buttons. So a byte that holds still while the other
    comes or goes is no part of that code.
    """
    idle = np.bitwise_and.reduce(levels) & _HIGH  # the upper lines float high when nothing drives them
    kept = _settled(samples, levels)
    samples, now = samples[kept], levels[kept] ^ idle
    before = np.r_[0, now[:-1]]
    changed = now ^ before
    low_alone = (changed & _HIGH == 0) & ((before & _LOW == 0) | (now & _LOW == 0))
    high_alone = (changed & _LOW == 0) & ((now & _LOW > 0) | (now & ~before == 0))
    codes = np.select([low_alone, high_alone], [now & _LOW, now & ~before], now)
    return [(sample, code) for sample, code in zip(samples.tolist(), codes.tolist(), strict=True) if code]
