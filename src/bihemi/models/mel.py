"""Mel spectrograms as two small matrix products.

These models pad a short taper into a long transform and keep the lowest bands, so an FFT would spend nearly all of
its work on zeros and on frequencies that are thrown away.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


def mel_filters(n_fft: int, sfreq: float, band_hz: tuple[float, float], n_mels: int) -> np.ndarray:
    """(n_fft // 2 + 1, n_mels): triangles of peak 1, linear in hertz, with corners evenly spaced in mels."""
    lowest, highest = np.log1p(np.array(band_hz) / 700)
    corners = 700 * np.expm1(np.linspace(lowest, highest, n_mels + 2))
    hz = np.fft.rfftfreq(n_fft, 1 / sfreq)
    return np.column_stack([np.interp(hz, corners[mel : mel + 3], (0, 1, 0)) for mel in range(n_mels)])


class MelDecibels(nn.Module):
    """A periodic Hann taper of `window` samples, unnormalised power, and the signal reflected by `padding`."""

    basis: Tensor
    filters: Tensor

    def __init__(self, filters: np.ndarray, window: int, hop: int, padding: int, least_power: float) -> None:
        super().__init__()
        self.window, self.hop, self.padding, self.least_power = window, hop, padding, least_power
        self.n_fft, self.bins, time = 2 * (len(filters) - 1), np.flatnonzero(filters.any(axis=1)), np.arange(window)
        angles = 2 * np.pi * np.outer(time, self.bins) / self.n_fft
        basis = np.sin(np.pi * time / window)[:, None] ** 2 * np.hstack([np.cos(angles), np.sin(angles)])
        self.register_buffer("basis", torch.tensor(basis, dtype=torch.float32), persistent=False)
        self.register_buffer("filters", torch.tensor(filters[self.bins], dtype=torch.float32), persistent=False)

    def power(self, rows: Tensor) -> Tensor:
        frames = functional.pad(rows, (self.padding, self.padding), "reflect").unfold(-1, self.window, self.hop)
        real, imaginary = (frames.contiguous() @ self.basis).chunk(2, dim=-1)
        return (torch.addcmul(real.square(), imaginary, imaginary) @ self.filters).transpose(-2, -1)

    def forward(self, signal: Tensor) -> Tensor:
        """(..., samples) to (..., mels, columns), lowest band first."""
        decibels = 10 * self.power(signal.flatten(0, -2)).clamp(min=self.least_power).log10()
        return decibels.unflatten(0, signal.shape[:-1])


def floored(decibels: Tensor, depth: float, axes: tuple[int, ...]) -> Tensor:
    """Nothing lies more than `depth` under the maximum over those axes."""
    return torch.maximum(decibels, decibels.amax(axes, keepdim=True) - depth)
