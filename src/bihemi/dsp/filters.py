"""Filters along the last axis."""

from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from scipy import signal


@lru_cache(maxsize=256)  # an augmentation asks for ever new bands
def butterworth(low_hz: float | None, high_hz: float | None, sfreq: float, order: int) -> np.ndarray:
    """Second-order sections of a band-pass; with an edge of None, of a low-pass or a high-pass."""
    if low_hz is None:
        return signal.butter(order, high_hz, "lowpass", fs=sfreq, output="sos")
    if high_hz is None:
        return signal.butter(order, low_hz, "highpass", fs=sfreq, output="sos")
    return signal.butter(order, (low_hz, high_hz), "bandpass", fs=sfreq, output="sos")


@cache
def notch(hz: float, sfreq: float, q: float = 30.0) -> np.ndarray:
    return signal.tf2sos(*signal.iirnotch(hz, q, fs=sfreq))


def causal(sections: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Filter forwards from rest, so that no output depends on a later sample."""
    return signal.sosfilt(sections, x)


def zero_phase(sections: np.ndarray, x: np.ndarray, sfreq: float) -> np.ndarray:
    """Filter forwards and backwards, with two mirrored seconds at each end to absorb the transients."""
    return signal.sosfiltfilt(sections, x, padtype="even", padlen=min(x.shape[-1] - 1, round(2 * sfreq)))


def rate_ratio(sfreq: float, new_sfreq: float) -> Fraction:
    return (Fraction(new_sfreq) / Fraction(sfreq)).limit_denominator(20_000)


def resample(x: np.ndarray, sfreq: float, new_sfreq: float) -> np.ndarray:
    """Change the rate behind a polyphase anti-aliasing filter."""
    ratio = rate_ratio(sfreq, new_sfreq)
    if ratio == 1:
        return x
    # The filter's phases differ slightly in gain, which would turn an amplifier's large offset into a ripple.
    offset = x.mean(axis=-1, keepdims=True)
    up, down = ratio.as_integer_ratio()
    return signal.resample_poly(x - offset, up, down, axis=-1, window=("kaiser", 8.0), padtype="edge") + offset
