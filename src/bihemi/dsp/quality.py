"""The Channel Quality Factor (CQF): how far each electrode strays from its nearest neighbours, frame by frame.

It is bilzard's idea, and the constants are his (https://github.com/bilzard/kaggle-hms-public). Scalp electrodes see
much the same sources, so one that resembles no other is probably faulty. "Nearest" means most alike in signal, wherever
on the head that electrode lies.
"""

from typing import Literal

import numba
import numpy as np

Single = np.float32  # one float64 constant in the loop would halve its vector width
_EPS = np.float32(1e-4)  # in squared millivolts, so differences under 10 microvolts hardly count
_FAR = np.float32(1e30)  # stands for infinity, which fast arithmetic may not meet
_LANES = 24  # the most electrodes; a constant lets the compiler unroll
_ZERO, _ONE = np.float32(0), np.float32(1)


@numba.njit(inline="always")
def _keep_three_smallest(value: Single, a: Single, b: Single, c: Single) -> tuple[Single, Single, Single]:
    return min(a, value), min(b, max(a, value)), min(c, max(b, value))


@numba.njit(inline="always")
def _mean_of_found(a: Single, b: Single, c: Single) -> Single:
    return (a + b + c) / np.float32(3) if c < _FAR else (a + b) / np.float32(2) if b < _FAR else a


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"nnan", "ninf", "nsz"})
def _outlier_factors(x: np.ndarray, present: np.ndarray, decay: np.float32, local: bool) -> np.ndarray:
    """Return each electrode's outlier factor in each frame, or _FAR where it has none.

    The inner loops run over electrodes, with no branch that depends on the electrode, so that they compile to vector
    instructions.
    """
    n_chans, n_frames = x.shape
    factors = np.full((n_chans, n_frames), _FAR, np.float32)
    mean_square, weight = np.zeros((n_chans, _LANES), np.float32), np.zeros((n_chans, _LANES), np.float32)
    # Distances are kept from a pair by adding _FAR, for an electrode to itself and for one that is absent.
    itself, absent = _FAR * np.eye(n_chans, _LANES, dtype=np.float32), np.full(_LANES, _FAR, np.float32)
    now, here, distance = np.zeros(_LANES, np.float32), np.zeros(_LANES, np.float32), np.empty(_LANES, np.float32)
    first, second, third = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    complete, common_weight = present.all(), _ZERO  # if nothing is missing, all pairs have one weight
    for t in range(n_frames):
        for p in range(n_chans):
            now[p], here[p], absent[p] = x[p, t], present[p, t], _ZERO if present[p, t] else _FAR
        for p in range(_LANES):
            first[p] = second[p] = third[p] = _FAR
        common_weight = common_weight * decay + _ONE
        for q in range(n_chans):
            x_q, here_q, absent_q = now[q], here[q], absent[q]
            for p in range(_LANES):
                if complete:
                    share = _ONE / common_weight
                else:
                    both = here[p] * here_q
                    # The floor keeps a long absence from decaying into denormal numbers, which are slow.
                    weight[q, p] = max(weight[q, p] * decay + both, np.float32(1e-20))
                    share = both / weight[q, p]
                difference = now[p] - x_q
                d = mean_square[q, p] + (difference * difference + _EPS - mean_square[q, p]) * share
                mean_square[q, p] = d
                d += itself[q, p] + absent[p] + absent_q
                first[p], second[p], third[p] = _keep_three_smallest(d, first[p], second[p], third[p])
        for p in range(_LANES):
            distance[p] = _mean_of_found(first[p], second[p], third[p])
        a = b = c = _FAR
        for p in range(n_chans):
            a, b, c = _keep_three_smallest(distance[p], a, b, c)
        best = _mean_of_found(a, b, c) + _EPS
        for p in range(n_chans):
            if distance[p] >= _FAR:
                continue
            if not local:
                factors[p, t] = distance[p] / best
                continue
            ratios, count = _ZERO, 0
            for q in range(n_chans):
                if q != p and here[q] > _ZERO and mean_square[q, p] <= third[p] and count < 3:
                    ratios += distance[p] / distance[q]
                    count += 1
            factors[p, t] = ratios / count
    return factors


def quality_factor(
    millivolts: np.ndarray,
    present: np.ndarray,
    form: Literal["gof", "lof"] = "gof",
    halflife_frames: float = 13.0,
    threshold: float = 10.0,
) -> np.ndarray:
    """Rate each electrode in each frame of `millivolts`, (n_chans, n_frames), from 0 to 1.

    D(p) is the mean squared difference between electrode p and its three nearest ones, exponentially weighted over the
    past with a half-life of `halflife_frames`. The global outlier factor (`gof`) divides D(p) by the mean of the head's
    three smallest. The local one (`lof`) divides it by its neighbours' D, which a few electrodes that fail together
    fool sooner. Four such electrodes are each other's three nearest, and fool both.

    The quality is 1 / (factor / threshold + 1): about 0.9 for an ordinary electrode, and 0.5 for one that is
    `threshold` times as far out. It is 0 where `present` is false, and where an electrode has no other to be compared
    with.
    """
    if len(millivolts) > _LANES:
        raise ValueError(f"{len(millivolts)} electrodes are more than {_LANES}")
    x = np.ascontiguousarray(millivolts, np.float32)
    decay = np.float32(0.5 ** (1 / halflife_frames))
    factors = _outlier_factors(x, np.ascontiguousarray(present, bool), decay, form == "lof")
    return np.where(factors < _FAR, _ONE / (factors / np.float32(threshold) + _ONE), _ZERO)
