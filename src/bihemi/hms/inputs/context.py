"""The context of a window: the competition's spectrogram of the 10 minutes around it."""

import numpy as np

CONTEXT_ROWS = 300  # one every 2 s
CONTEXT_BINS = 100  # from 0.59 to 19.92 Hz

# These four are bilzard's, and his checkpoints expect them. He adds a least power to keep the logarithm finite, lowers
# the decibels by a fixed amount, and standardises them with a fixed mean and standard deviation.
_LEAST_POWER = 1e-4
_LOWERED_DECIBELS = 30
_MEAN_DECIBELS = -31.65
_SPREAD_DECIBELS = 12.66

_MOST_POWER = 1e30  # keeps the cast to float32 from overflowing


def standardise_context(power: np.ndarray) -> np.ndarray:
    """Turn power into decibels of about zero mean and unit spread, as float16. What is not finite becomes NaN."""
    decibels = 10 * np.log10(power.clip(0, _MOST_POWER).astype(np.float32) + np.float32(_LEAST_POWER))
    standardised = (decibels - _LOWERED_DECIBELS - _MEAN_DECIBELS) / _SPREAD_DECIBELS
    return np.where(np.isfinite(power), standardised, np.nan).astype(np.float16)
