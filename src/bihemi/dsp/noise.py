"""Noise for simulations."""

import numpy as np
from scipy import fft


def hertz(n_times: int, sfreq: float, highest: float = 45) -> np.ndarray:
    """Return the frequencies, up to `highest`, at which `coloured` takes its gains for `n_times` samples."""
    hz = fft.rfftfreq(fft.next_fast_len(n_times, real=True), 1 / sfreq)
    return hz[hz <= highest]


def coloured(rng: np.random.Generator, gains: np.ndarray, n_sources: int, n_times: int) -> np.ndarray:
    """Draw (n_sources, n_times) of unit-variance noise whose amplitude spectrum is `gains`, and 0 above those."""
    n_fft = fft.next_fast_len(n_times, real=True)
    spectrum = rng.standard_normal((n_sources, 2 * len(gains)), np.float32).view(np.complex64)
    return fft.irfft(spectrum * (gains * n_fft / (2 * np.linalg.norm(gains))).astype(np.float32), n_fft)[:, :n_times]


def pink(rng: np.random.Generator, n_sources: int, n_times: int, sfreq: float) -> np.ndarray:
    """Draw (n_sources, n_times) of unit-variance noise whose power falls as 1 / f above 1 Hz, as EEG's roughly does."""
    return coloured(rng, 1 / np.sqrt(1 + hertz(n_times, sfreq, sfreq / 2)), n_sources, n_times)
