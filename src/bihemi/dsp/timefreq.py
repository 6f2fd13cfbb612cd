"""Time-frequency pictures of a signal."""

from functools import cache

import numpy as np
from scipy import fft, signal


def morlet_spectra(centres_hz: np.ndarray, n_fft: int, sfreq: float, cycles: float = 7.0) -> np.ndarray:
    """Return the spectra of analytic Morlet wavelets, (n_scales, n_fft), one for each of `centres_hz`.

    They are scaled so that a sine's coefficient is its amplitude. More `cycles` resolve frequency better, and
    time worse.
    """
    hz = np.fft.fftfreq(n_fft, 1 / sfreq)
    spectra = 2 * np.exp(-0.5 * ((hz / centres_hz[:, None] - 1) * cycles) ** 2)
    return np.where(spectra > 1e-9, spectra, 0)  # the tails would be denormal in float32, and slow


@cache
def _tapers(n_times: int) -> np.ndarray:
    return signal.windows.dpss(n_times, 2, 3).astype(np.float32)


def frames(x: np.ndarray, hop: int) -> np.ndarray:
    """Return a view, (..., n_times // hop, 2 * hop), with a frame centred on each whole hop. The ends are mirrored."""
    padded = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(hop // 2, hop - hop // 2)], "reflect")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * hop, axis=-1)[..., ::hop, :]


def multitaper_power(x: np.ndarray, sfreq: float, n_fft: int, bins: slice) -> np.ndarray:
    """Estimate the two-sided power per hertz along the last axis, at the `bins` of an FFT of `n_fft` samples.

    It is the mean over three Slepian tapers of time-bandwidth 2, which reproduces the competition's spectrograms.
    """
    tapers, padded, powers = _tapers(x.shape[-1]), np.zeros((*x.shape[:-1], n_fft), x.dtype), []
    for taper in tapers:
        np.multiply(x, taper, out=padded[..., : len(taper)])
        spectrum = fft.rfft(padded)[..., bins]
        powers.append(spectrum.real**2 + spectrum.imag**2)
    return np.mean(powers, axis=0) / np.float32(sfreq)
