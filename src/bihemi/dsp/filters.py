"""Design filters with SciPy, and run them along an array's last axis."""

from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from scipy import signal

_HAMMING_LENGTH = 3.3  # a Hamming-windowed filter lasts this many seconds for a transition of 1 Hz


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


def _fir_lowpass(cutoff_hz: float, transition_hz: float, sfreq: float) -> np.ndarray:
    """Return the odd number of taps of a low-pass whose gain falls over `transition_hz` around `cutoff_hz`."""
    n_taps = round(_HAMMING_LENGTH * sfreq / transition_hz)
    if n_taps % 2 == 0:
        n_taps += 1
    return signal.firwin(n_taps, cutoff_hz, fs=sfreq)


@cache
def fir_bandpass(low_hz: float, high_hz: float, sfreq: float) -> np.ndarray:
    """Design the symmetric FIR band-pass that MNE gives by default, as the difference of two low-passes.

    Each transition lies outside the band. It is a quarter of its edge's frequency wide but at least 2 Hz, as far as
    there is room. The taps, (n_taps,), are shared between callers, who must not change them.
    """
    low_transition = min(max(low_hz / 4, 2), low_hz)
    high_transition = min(max(high_hz / 4, 2), sfreq / 2 - high_hz)
    passed = _fir_lowpass(high_hz + high_transition / 2, high_transition, sfreq)
    removed = _fir_lowpass(low_hz - low_transition / 2, low_transition, sfreq)
    n_taps = max(len(passed), len(removed))
    return np.pad(passed, (n_taps - len(passed)) // 2) - np.pad(removed, (n_taps - len(removed)) // 2)


def convolve_centred(taps: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Filter (n_chans, n_times) once with an odd number of symmetric taps, in float64 and without delay.

    The signal is extended at both ends by turning it about its first and its last sample.
    """
    half = len(taps) // 2
    extended = np.pad(x.astype(np.float64), ((0, 0), (half, half)), "reflect", reflect_type="odd")
    return signal.fftconvolve(extended, taps[None], "valid", axes=-1)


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
