"""Filter sixteen channels side by side, as (n_times, 16) in float32, with the filter's state in float64.

A recursive filter cannot be vectorised along time, so the channels are the lanes. Results are SciPy's.
"""

import numba
import numpy as np

LANES = 16
_BLOCK = 64  # samples; so few stay in the fastest cache from one step to the next


@numba.njit(nogil=True, cache=True)
def copy_clean(x: np.ndarray, limit: float, out: np.ndarray) -> None:
    """Copy `x` to `out`, which is contiguous and as large, with 0 for NaN and the rest clipped to +-`limit`."""
    source, target, most = x.ravel(), out.ravel(), np.float32(limit)
    for index in range(len(source)):
        value = source[index]
        target[index] = min(max(value, -most), most) if value == value else np.float32(0)


@numba.njit(inline="always")
def _copy(source: np.ndarray, target: np.ndarray, backwards: bool) -> None:
    """Copy a flat block. Backwards also reverses the lanes, which the filter does not mind and the copy back undoes."""
    if backwards:
        last = len(source) - 1
        for i in range(len(source)):
            target[i] = source[np.uint64(last - i)]  # unsigned, so that no check for a negative index is compiled
    else:
        for i in range(len(source)):
            target[i] = source[i]


@numba.njit(inline="always")
def _section(source: np.ndarray, target: np.ndarray, coefficients: np.ndarray) -> None:
    """Run one second-order section from `source` to `target`, which are flat and begin with two past samples.

    Looking a fixed 16 values back lets the loop be vectorised.
    """
    b0, b1, b2, _, a1, a2 = coefficients
    for i in range(len(source) - 2 * LANES):
        ahead = b0 * source[i + 2 * LANES] + b1 * source[i + LANES] + b2 * source[i] - a2 * target[i]
        target[i + 2 * LANES] = ahead - a1 * target[i + LANES]


@numba.njit(nogil=True, cache=True, fastmath={"contract"})
def run_sections(x: np.ndarray, sections: np.ndarray, from_rest: bool, backwards: bool) -> None:
    """Filter `x`, (n_times, 16), in place, as `scipy.signal.sosfilt` does with these second-order `sections`.

    The filter starts from rest, or else as if the first sample had always been there. With `backwards` it runs from the
    last sample to the first.
    """
    stages = np.zeros((len(sections) + 1, (_BLOCK + 2) * LANES))  # the input, and each section's output
    if not from_rest:
        stages[0, :LANES] = stages[0, LANES : 2 * LANES] = x[-1, ::-1] if backwards else x[0, ::1]
        for s in range(len(sections)):  # each section passes a constant on, times its gain at 0 Hz
            stages[s + 1, : 2 * LANES] = stages[s, : 2 * LANES] * (sections[s, :3].sum() / sections[s, 3:].sum())
    for start in range(0, len(x), _BLOCK):
        length = min(_BLOCK, len(x) - start)
        end, first = (length + 2) * LANES, len(x) - start - length if backwards else start
        block = x[first : first + length].ravel()
        _copy(block, stages[0, 2 * LANES : end], backwards)
        for s in range(len(sections)):
            _section(stages[s, :end], stages[s + 1, :end], sections[s])
        _copy(stages[-1, 2 * LANES : end], block, backwards)
        for stage in stages:  # a block's last two samples are the next one's past
            for i in range(2 * LANES):
                stage[i] = stage[length * LANES + i]


@numba.njit(nogil=True, cache=True, fastmath=True)
def to_rows(x: np.ndarray, order: np.ndarray, backwards: bool, limit: float, gain: float, out: np.ndarray) -> None:
    """Transpose `x`, (n_times, 16), into `out`, (16, n_times), so that lane `order[r]` becomes row `r`.

    On the way, values are clipped to +-`limit` and multiplied by `gain`, and with `backwards` time is reversed.
    """
    most, factor, n_times = np.float32(limit), np.float32(gain), len(x)
    for start in range(0, n_times, 4 * _BLOCK):
        stop = min(start + 4 * _BLOCK, n_times)
        block = x[n_times - stop : n_times - start][::-1] if backwards else x[start:stop][::1]
        for r in range(LANES):
            lane, row = block[:, order[r]], out[r, start:stop]
            for t in range(stop - start):
                row[t] = min(max(lane[t], -most), most) * factor
