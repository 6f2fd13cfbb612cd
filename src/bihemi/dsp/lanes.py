"""Filter sixteen channels side by side, as (n_times, 16) in float32, with the filter's state in float64.

A recursive filter cannot be vectorised along time, so the channels are the lanes. Results are SciPy's.
"""

import numba
import numpy as np

LANES = 16


@numba.njit(nogil=True, cache=True)
def copy_clean(x: np.ndarray, limit: float, out: np.ndarray) -> None:
    """NaN becomes 0, and the rest is clipped to the limit."""
    source, target, most = x.ravel(), out.ravel(), np.float32(limit)
    for index in range(len(source)):
        value = source[index]
        target[index] = min(max(value, -most), most) if value == value else np.float32(0)


@numba.njit(nogil=True, cache=True, fastmath={"contract"})
def run_sections(x: np.ndarray, sections: np.ndarray, steady: np.ndarray, backwards: bool) -> None:
    """`scipy.signal.sosfilt`, in place. The state starts at `steady` (n_sections, 2) times the first sample."""
    block = np.empty((256, LANES))
    state = np.empty((len(sections), 2, LANES))
    for s in range(len(sections)):
        for lane in range(LANES):
            state[s, :, lane] = steady[s] * x[-1 if backwards else 0, lane]
    for start in range(0, len(x), len(block)):
        length = min(len(block), len(x) - start)
        origin, step = (len(x) - 1 - start, -1) if backwards else (start, 1)
        for t in range(length):
            row = x[origin + step * t]
            for lane in range(LANES):
                block[t, lane] = row[lane]
        for s in range(len(sections)):
            b0, b1, b2, _, a1, a2 = sections[s]
            first, second = state[s, 0].copy(), state[s, 1].copy()
            for t in range(length):
                for lane in range(LANES):
                    value = block[t, lane]
                    y = b0 * value + first[lane]
                    first[lane] = b1 * value + second[lane] - a1 * y
                    second[lane] = b2 * value - a2 * y
                    block[t, lane] = y
            state[s, 0], state[s, 1] = first, second
        for t in range(length):
            row = x[origin + step * t]
            for lane in range(LANES):
                row[lane] = block[t, lane]


@numba.njit(nogil=True, cache=True, fastmath=True)
def to_rows(x: np.ndarray, order: np.ndarray, backwards: bool, limit: float, gain: float, out: np.ndarray) -> None:
    """Lane `order[r]`, clipped and then scaled, becomes row `r` of `out`."""
    most, factor, n_times = np.float32(limit), np.float32(gain), len(x)
    for start in range(0, n_times, 256):  # a block stays in the fastest cache while its lanes are picked out
        stop = min(start + 256, n_times)
        block = x[n_times - stop : n_times - start][::-1] if backwards else x[start:stop][::1]
        for r in range(LANES):
            lane, row = block[:, order[r]], out[r, start:stop]
            for t in range(stop - start):
                row[t] = min(max(lane[t], -most), most) * factor
