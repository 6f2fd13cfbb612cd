"""Design filters with SciPy, and run them along an array's last axis."""

from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from scipy import signal


@lru_cache(maxsize=256)  # an augmentation asks for ever new bands
def butterworth(low_hz: float | None, high_hz: float | None, sfreq: float, order: int) -> np.ndarray:
    """Design a Butterworth band-pass, as second-order sections.

    With a `low_hz` of None it is a low-pass, and with a `high_hz` of None a high-pass. The result is shared between
    callers, who must not change it.
    """
    if low_hz is None:
        return signal.butter(order, high_hz, "lowpass", fs=sfreq, output="sos")
    if high_hz is None:
        return signal.butter(order, low_hz, "highpass", fs=sfreq, output="sos")
    return signal.butter(order, (low_hz, high_hz), "bandpass", fs=sfreq, output="sos")


@cache
def notch(hz: float, sfreq: float, q: float = 30.0) -> np.ndarray:
    """Design a filter that removes a band `hz / q` wide around `hz`, as second-order sections."""
    return signal.tf2sos(*signal.iirnotch(hz, q, fs=sfreq))


def causal(sections: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Filter forwards from rest, so that no output depends on a later sample."""
    return signal.sosfilt(sections, x)


def zero_phase(sections: np.ndarray, x: np.ndarray, sfreq: float) -> np.ndarray:
    """Filter forwards and backwards, with two mirrored seconds at each end to absorb the transients."""
    return signal.sosfiltfilt(sections, x, padtype="even", padlen=min(x.shape[-1] - 1, round(2 * sfreq)))


def rate_ratio(sfreq: float, new_sfreq: float) -> Fraction:
    """Return the new rate over the old, as a fraction with terms small enough for a polyphase filter."""
    return (Fraction(new_sfreq) / Fraction(sfreq)).limit_denominator(20_000)


def resample(x: np.ndarray, sfreq: float, new_sfreq: float) -> np.ndarray:
    """Change the sampling rate from `sfreq` to `new_sfreq`, behind a polyphase anti-aliasing filter."""
    ratio = rate_ratio(sfreq, new_sfreq)
    if ratio == 1:
        return x
    # The filter's phases differ slightly in gain, which would turn an amplifier's large offset into a ripple.
    offset = x.mean(axis=-1, keepdims=True)
    up, down = ratio.as_integer_ratio()
    # A Kaiser window of 8 damps aliases by about 80 dB, where SciPy's default of 5 gives 54.
    return signal.resample_poly(x - offset, up, down, axis=-1, window=("kaiser", 8.0), padtype="edge") + offset
