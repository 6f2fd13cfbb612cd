"""SeqCLR's six augmentations, which make two views of a channel for contrastive pretraining.

Mohsenvand, Izadi and Maes (2020), https://proceedings.mlr.press/v136/mohsenvand20a.html. Each takes (batch, n_times) in
microvolts and its sampling rate, draws a strength for every row, and returns the same shape. All ranges are the
paper's. It gives lengths in samples at 200 Hz, and ours are the same durations at any rate.
"""

import torch
from torch import Tensor


def _uniform(x: Tensor, low: float, high: float) -> Tensor:
    return torch.empty(len(x), 1, device=x.device).uniform_(low, high)


def _whole(x: Tensor, low: int, high: int) -> Tensor:
    return torch.randint(low, high + 1, (len(x), 1), device=x.device)


def amplitude_scale(x: Tensor, sfreq: float) -> Tensor:
    """Multiply each row by a factor from 0.5 to 2."""
    return x * _uniform(x, 0.5, 2)


def time_shift(x: Tensor, sfreq: float) -> Tensor:
    """Move each row by up to 0.25 s either way. Samples that would come from beyond an end repeat that end."""
    most = round(0.25 * sfreq)
    source = torch.arange(x.shape[1], device=x.device) - _whole(x, -most, most)
    return x.gather(1, source.clamp(0, x.shape[1] - 1))


def dc_shift(x: Tensor, sfreq: float) -> Tensor:
    """Add an offset of up to 10 microvolts, of either sign, to each row."""
    return x + _uniform(x, -10, 10)


def zero_mask(x: Tensor, sfreq: float) -> Tensor:
    """Zero one stretch of up to 0.75 s in each row."""
    length = _whole(x, 0, min(round(0.75 * sfreq), x.shape[1]))
    start = (_uniform(x, 0, 1) * (x.shape[1] - length + 1)).long()
    time = torch.arange(x.shape[1], device=x.device)
    return x.masked_fill((time >= start) & (time < start + length), 0)


def gaussian_noise(x: Tensor, sfreq: float) -> Tensor:
    """Add white noise with a standard deviation of up to 0.2 microvolts."""
    return x + torch.randn_like(x) * _uniform(x, 0, 0.2)


def band_stop(x: Tensor, sfreq: float) -> Tensor:
    """Remove 5 Hz around a random centre, with the whole band below the Nyquist frequency."""
    centre = _uniform(x, 2.8, min(82.5, sfreq / 2 - 2.5))
    hz = torch.fft.rfftfreq(x.shape[1], 1 / sfreq, device=x.device)
    return torch.fft.irfft(torch.fft.rfft(x) * ((hz - centre).abs() > 2.5), x.shape[1])


AUGMENTATIONS = (amplitude_scale, time_shift, dc_shift, zero_mask, gaussian_noise, band_stop)


def random_view(x: Tensor, sfreq: float) -> Tensor:
    """Apply two different augmentations, drawn at random, to each row."""
    # In a random permutation of 0 to 5, two places hold a number under 2.
    chosen = torch.rand(len(x), len(AUGMENTATIONS), device=x.device).argsort(dim=1) < 2
    for index, augment in enumerate(AUGMENTATIONS):
        x = torch.where(chosen[:, index, None], augment(x, sfreq), x)
    return x
