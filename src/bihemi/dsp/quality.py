"""The Channel Quality Factor: how far each electrode strays from its nearest neighbours, frame by frame."""

from typing import Literal

import numba
import numpy as np

Single = np.float32  # one float64 constant in the loop would halve its vector width
_EPS = np.float32(1e-4)
_FAR = np.float32(1e30)
_ZERO, _ONE = np.float32(0), np.float32(1)


@numba.njit(inline="always")
def _keep_three_smallest(value: Single, a: Single, b: Single, c: Single) -> tuple[Single, Single, Single]:
    return min(a, value), min(b, max(a, value)), min(c, max(b, value))


@numba.njit(inline="always")
def _mean_of_found(a: Single, b: Single, c: Single) -> Single:
    return (a + b + c) / np.float32(3) if c < _FAR else (a + b) / np.float32(2) if b < _FAR else a


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"nnan", "ninf", "nsz"})
def _outlier_factors(x: np.ndarray, present: np.ndarray, decay: np.float32, local: bool) -> np.ndarray:
    """The inner loops run over electrodes without a branch, so that they compile to vector instructions."""
    n_chans, n_frames = x.shape
    lanes = 32 * ((n_chans + 31) // 32)
    factors = np.full((n_chans, n_frames), _FAR, np.float32)
    mean_square, weight = np.zeros((n_chans, lanes), np.float32), np.zeros((n_chans, lanes), np.float32)
    now, here = np.zeros(lanes, np.float32), np.zeros(lanes, np.float32)
    first, second, third = np.empty(lanes, np.float32), np.empty(lanes, np.float32), np.empty(lanes, np.float32)
    distance = np.empty(lanes, np.float32)
    for t in range(n_frames):
        for p in range(n_chans):
            now[p], here[p] = x[p, t], present[p, t]
        first[:], second[:], third[:] = _FAR, _FAR, _FAR
        for q in range(n_chans):
            x_q, here_q = now[q], here[q]
            here[q] = _ZERO  # an electrode is not its own neighbour
            for p in range(lanes):
                both = here[p] * here_q
                # The floor keeps a long absence from decaying into denormal numbers, which are slow.
                total = max(weight[q, p] * decay + both, np.float32(1e-20))
                weight[q, p] = total
                difference = now[p] - x_q
                mean_square[q, p] += (difference * difference + _EPS - mean_square[q, p]) * (both / total)
            for p in range(lanes):
                d = mean_square[q, p] if here[p] * here_q > _ZERO else _FAR
                first[p], second[p], third[p] = _keep_three_smallest(d, first[p], second[p], third[p])
            here[q] = here_q
        a = b = c = _FAR
        for p in range(n_chans):
            distance[p] = _mean_of_found(first[p], second[p], third[p])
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
    millivolts: np.ndarray, present: np.ndarray, form: Literal["gof", "lof"] = "gof", halflife_frames: float = 13.0
) -> np.ndarray:
    """CQF in [0, 1] for (n_chans, n_frames): 0 where an electrode is absent, or has no other to be compared with.

    D(p) is the mean squared difference between p and its three nearest electrodes, exponentially weighted over
    the past. The global outlier factor divides D(p) by the best D of the head, the local one by its neighbours' D,
    which is why a cluster that fails together fools the local form.
    """
    x = np.ascontiguousarray(millivolts, np.float32)
    decay = np.float32(0.5 ** (1 / halflife_frames))
    factors = _outlier_factors(x, np.ascontiguousarray(present, bool), decay, form == "lof")
    return np.where(factors < _FAR, _ONE / (factors / np.float32(10) + _ONE), _ZERO)
