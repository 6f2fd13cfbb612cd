"""SeqCLR's six augmentations. Each takes (batch, n_times) in microvolts and draws its own strength for every row.

Lengths are the paper's at 200 Hz, and the same durations at any other rate.
"""

import torch
from torch import Tensor


def _uniform(x: Tensor, low: float, high: float) -> Tensor:
    return torch.empty(len(x), 1, device=x.device).uniform_(low, high)


def _whole(x: Tensor, low: int, high: int) -> Tensor:
    return torch.randint(low, high + 1, (len(x), 1), device=x.device)


def amplitude_scale(x: Tensor, sfreq: float) -> Tensor:
    return x * _uniform(x, 0.5, 2)


def time_shift(x: Tensor, sfreq: float) -> Tensor:
    """Samples that would come from beyond an end repeat that end."""
    most = round(0.25 * sfreq)
    source = torch.arange(x.shape[1], device=x.device) - _whole(x, -most, most)
    return x.gather(1, source.clamp(0, x.shape[1] - 1))


def dc_shift(x: Tensor, sfreq: float) -> Tensor:
    return x + _uniform(x, -10, 10)


def zero_mask(x: Tensor, sfreq: float) -> Tensor:
    length = _whole(x, 0, min(round(0.75 * sfreq), x.shape[1]))
    start = (_uniform(x, 0, 1) * (x.shape[1] - length + 1)).long()
    time = torch.arange(x.shape[1], device=x.device)
    return x.masked_fill((time >= start) & (time < start + length), 0)


def gaussian_noise(x: Tensor, sfreq: float) -> Tensor:
    return x + torch.randn_like(x) * _uniform(x, 0, 0.2)


def band_stop(x: Tensor, sfreq: float) -> Tensor:
    """Remove 5 Hz around a random centre, with the whole band below the Nyquist frequency."""
    centre = _uniform(x, 2.8, min(82.5, sfreq / 2 - 2.5))
    hz = torch.fft.rfftfreq(x.shape[1], 1 / sfreq, device=x.device)
    return torch.fft.irfft(torch.fft.rfft(x) * ((hz - centre).abs() > 2.5), x.shape[1])


AUGMENTATIONS = (amplitude_scale, time_shift, dc_shift, zero_mask, gaussian_noise, band_stop)


def random_view(x: Tensor, sfreq: float) -> Tensor:
    """Two different augmentations for each row."""
    chosen = torch.rand(len(x), len(AUGMENTATIONS), device=x.device).argsort(dim=1) < 2
    for index, augment in enumerate(AUGMENTATIONS):
        x = torch.where(chosen[:, index, None], augment(x, sfreq), x)
    return x
