"""Mel spectrograms as two small matrix products.

These models pad a short taper into a long transform and keep the lowest bands, so an FFT would spend nearly all of
its work on zeros and on frequencies that are thrown away.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


def mel_filters(n_fft: int, sfreq: float, band_hz: tuple[float, float], n_mels: int) -> np.ndarray:
    """Return the weights that turn a power spectrum into mel bands, (n_fft // 2 + 1, n_mels).

    They are triangles of peak 1, linear in hertz, whose corners span `band_hz` evenly on the mel scale. That scale is
    log(1 + hertz / 700), which is all but linear at the frequencies of EEG.
    """
    lowest, highest = np.log1p(np.array(band_hz) / 700)
    corners = 700 * np.expm1(np.linspace(lowest, highest, n_mels + 2))
    hz = np.fft.rfftfreq(n_fft, 1 / sfreq)
    return np.column_stack([np.interp(hz, corners[mel : mel + 3], (0, 1, 0)) for mel in range(n_mels)])


class MelDecibels(nn.Module):
    """A mel spectrogram in decibels, from unnormalised power under a periodic Hann taper.

    `filters` come from `mel_filters`. The taper is `window` samples long and moves by `hop`, over a signal that is
    reflected by `padding` samples at each end. Power under `least_power` is raised to it, to keep the logarithm finite.
    """

    basis: Tensor
    filters: Tensor

    def __init__(self, filters: np.ndarray, window: int, hop: int, padding: int, least_power: float) -> None:
        super().__init__()
        self.window, self.hop, self.padding, self.least_power = window, hop, padding, least_power
        # Only the frequencies that some band reads are computed.
        self.n_fft, self.bins, time = 2 * (len(filters) - 1), np.flatnonzero(filters.any(axis=1)), np.arange(window)
        angles = 2 * np.pi * np.outer(time, self.bins) / self.n_fft
        self.taper, self.filter_bank = np.sin(np.pi * time / window) ** 2, filters
        # The taper times the cosines and sines of the Fourier transform: (window, 2 x bins).
        basis = self.taper[:, None] * np.hstack([np.cos(angles), np.sin(angles)])
        self.register_buffer("basis", torch.tensor(basis, dtype=torch.float32), persistent=False)
        self.register_buffer("filters", torch.tensor(filters[self.bins], dtype=torch.float32), persistent=False)

    def power(self, rows: Tensor) -> Tensor:
        """Turn (rows, samples) into the power of each band, (rows, mels, columns)."""
        frames = functional.pad(rows, (self.padding, self.padding), "reflect").unfold(-1, self.window, self.hop)
        real, imaginary = (frames.contiguous() @ self.basis).chunk(2, dim=-1)  # each (rows, columns, bins)
        return (torch.addcmul(real.square(), imaginary, imaginary) @ self.filters).transpose(-2, -1)

    def forward(self, signal: Tensor) -> Tensor:
        """Turn (..., samples) into (..., mels, columns), with the lowest band first."""
        decibels = 10 * self.power(signal.flatten(0, -2)).clamp(min=self.least_power).log10()
        return decibels.unflatten(0, signal.shape[:-1])


def floored(decibels: Tensor, depth: float, axes: tuple[int, ...]) -> Tensor:
    """Raise whatever lies more than `depth` decibels under the maximum over `axes` to that level."""
    return torch.maximum(decibels, decibels.amax(axes, keepdim=True) - depth)
