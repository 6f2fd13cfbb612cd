"""Time-frequency pictures of a signal."""

import numpy as np
from scipy import fft, signal


def morlet_spectra(centres_hz: np.ndarray, n_fft: int, sfreq: float, cycles: float = 7.0) -> np.ndarray:
    """(n_scales, n_fft) spectra of analytic Morlet wavelets, scaled so that a sine's coefficient is its amplitude."""
    hz = np.fft.fftfreq(n_fft, 1 / sfreq)
    spectra = 2 * np.exp(-0.5 * ((hz / centres_hz[:, None] - 1) * cycles) ** 2)
    return np.where(spectra > 1e-9, spectra, 0)  # the tails would be denormal in float32, and slow


def power_density(x: np.ndarray, sfreq: float, hop: int, n_fft: int) -> np.ndarray:
    """One-sided power per Hz of (..., n_times), shaped (..., n_times // hop, n_fft // 2 + 1); one frame per hop."""
    taper = signal.windows.hann(2 * hop, sym=False).astype(np.float32)
    padded = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(hop // 2, hop - hop // 2)], "reflect")
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop, axis=-1)[..., ::hop, :]
    spectrum = fft.rfft((frames - frames.mean(axis=-1, keepdims=True)) * taper, n_fft)
    return np.abs(spectrum) ** 2 * np.float32(2 / (sfreq * (taper**2).sum()))
