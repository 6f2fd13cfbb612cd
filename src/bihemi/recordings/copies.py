"""Find a recording that is in a study twice, even in another format, unit or reference, or cropped or filtered.

Recordings are compared by windows that are cut at the same places in both, such as after each stimulus.
"""

import numpy as np

_MOST_CHANNELS = 8
_N_MEANS = 32  # of a window of one second, so that only the slow waves count, which any filter keeps
_ALIKE = 0.7  # the cosine of two outlines; it is about 0.1 for unrelated windows of several channels
_FEWEST_IN_SEQUENCE = 3
_ROWS_AT_ONCE = 1000  # this bounds the memory, and changes no result


def outlines(windows: np.ndarray) -> np.ndarray:
    """Reduce (n_windows, n_chans, 128) to (n_windows, n_features): where a few channels rise, and where they fall."""
    n_windows, n_chans, n_times = windows.shape
    rows = np.linspace(0, n_chans - 1, min(n_chans, _MOST_CHANNELS)).astype(int)
    means = windows[:, rows].reshape(n_windows, len(rows), _N_MEANS, n_times // _N_MEANS).mean(axis=3)
    slopes = np.diff(means)
    if len(rows) >= 4:  # what all channels share is their reference
        slopes -= np.median(slopes, axis=1, keepdims=True)
    signs = np.sign(slopes).reshape(n_windows, len(rows) * (_N_MEANS - 1))
    return signs / np.linalg.norm(signs, axis=1, keepdims=True).clip(1)


def copied_rows(later: np.ndarray, earlier: np.ndarray) -> range:
    """Return the stretch of one recording's `outlines` that repeats another's. It is empty if there is none.

    Two blinks may look alike, and so may all responses to a flicker. But only in a copy does each window have a single
    partner, with the partners following each other in the same order.
    """
    if not len(later) or not len(earlier):
        return range(0)
    partners = np.full(len(later), np.nan)
    for start in range(0, len(later), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        alike = later[rows] @ earlier.T > _ALIKE
        partners[rows] = np.where(alike.sum(axis=1) == 1, alike.argmax(axis=1), np.nan)
    n_matched = np.isfinite(partners).sum()
    in_sequence = np.flatnonzero(np.diff(partners) == 1)
    if len(in_sequence) < max(_FEWEST_IN_SEQUENCE, n_matched / 3):
        return range(0)
    return range(in_sequence[0], in_sequence[-1] + 2)
