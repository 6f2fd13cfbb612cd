"""Missing samples."""

import numpy as np


def fill_gaps(x: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Bridge every non-finite sample of (n_chans, n_times), so that filters can run, and say which to trust.

    Interior gaps of up to `longest` samples count as repaired. Longer ones, and those at either end, stay False in
    the returned mask.
    """
    present = np.isfinite(x)
    if present.all():
        return x, present
    x = x.copy()
    for channel in np.flatnonzero(~present.all(axis=1)):
        known, unknown = np.flatnonzero(present[channel]), np.flatnonzero(~present[channel])
        if not len(known):
            x[channel] = 0
            continue
        x[channel, unknown] = np.interp(unknown, known, x[channel, known])
        after = np.searchsorted(known, unknown)
        interior = (after > 0) & (after < len(known))
        present[channel, unknown[interior]] = np.diff(known)[after[interior] - 1] - 1 <= longest
    return x, present
