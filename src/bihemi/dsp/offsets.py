"""The electrode potentials that a DC-coupled amplifier records along with the EEG."""

import numpy as np
from scipy.signal import sosfiltfilt

from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.filters import butterworth
from bihemi.dsp.gaps import fill_gaps
from bihemi.dsp.montage import DERIVATIONS

_USUAL_MICROVOLTS = 200  # the most that a typical derivation sits off zero behind a clinical amplifier
_CUTOFF_HZ = 0.1  # a fifth of the networks' own high-pass, so their bands are untouched


def without_offsets(microvolts: np.ndarray) -> np.ndarray:
    """(19, n_times) at 200 Hz, high-passed far below the networks' bands if most derivations have a large offset.

    The networks were trained without such offsets. They would pass for bad quality, and fill the clipping range.
    """
    n_pieces = microvolts.shape[1] // (5 * SFREQ)  # long enough for the mean of any rhythm to vanish
    means = microvolts[:, : n_pieces * 5 * SFREQ].reshape(len(microvolts), n_pieces, 5 * SFREQ).mean(axis=-1)
    levels = np.abs(means[DERIVATIONS[..., 0]] - means[DERIVATIONS[..., 1]])
    known = levels[np.isfinite(levels)]
    if not len(known) or np.median(known) <= _USUAL_MICROVOLTS:
        return microvolts
    x, present = fill_gaps(microvolts, 0)
    x = sosfiltfilt(butterworth(_CUTOFF_HZ, None, SFREQ, 2), x, padtype="even", padlen=min(x.shape[1] - 1, 20 * SFREQ))
    return np.where(present, x, np.nan).astype(np.float32)
