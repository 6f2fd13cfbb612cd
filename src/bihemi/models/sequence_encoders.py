"""SeqCLR's two encoders of a single channel.

Mohsenvand, Izadi and Maes (2020), https://proceedings.mlr.press/v136/mohsenvand20a.html. Both map (batch, 1, n_times)
to (batch, 4, n_times), for any length. Their widths are arguments here; the recipes take them from public
re-implementations.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

N_FEATURES = 4  # of the encoded channel, as in the paper


def at_three_rates(x: Tensor) -> list[Tensor]:
    """Return (batch, features, time) at full, half and quarter rate, each as (batch, time, features)."""
    half = functional.avg_pool1d(x, 2, ceil_mode=True)
    return [rate.transpose(1, 2) for rate in (x, half, functional.avg_pool1d(half, 2, ceil_mode=True))]


class RecurrentEncoder(nn.Module):
    """GRUs of the widths in `branches` read the channel at three rates, and residual GRUs refine what they found.

    There are `units` residual units, each a layer norm and a GRU of `width`.
    """

    def __init__(self, branches: Sequence[int], width: int, units: int) -> None:
        super().__init__()
        self.branches = nn.ModuleList(nn.GRU(1, size, batch_first=True) for size in branches)
        self.join = nn.Linear(sum(branches), width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(units))
        self.grus = nn.ModuleList(nn.GRU(width, width, batch_first=True) for _ in range(units))
        self.out = nn.Linear(width, N_FEATURES)

    def forward(self, x: Tensor) -> Tensor:
        rates = [gru(rate)[0].transpose(1, 2) for gru, rate in zip(self.branches, at_three_rates(x), strict=True)]
        # Back at the full rate and joined, they are (batch, the sum of the branches, n_times).
        x = self.join(torch.cat([functional.interpolate(rate, x.shape[-1]) for rate in rates], 1).transpose(1, 2))
        for norm, gru in zip(self.norms, self.grus, strict=True):
            x = x + gru(norm(x))[0]  # (batch, n_times, width)
        return self.out(x).transpose(1, 2)


class _ReflectedConv(nn.Conv1d):
    """A convolution that keeps the length, by reflecting its input at both ends."""

    def forward(self, x: Tensor) -> Tensor:
        left, right = (self.kernel_size[0] - 1) // 2, self.kernel_size[0] // 2
        while left or right:  # torch reflects only once, which an input shorter than the kernel outgrows
            reach = max(1, x.shape[-1] - 1)
            step = (min(left, reach), min(right, reach))
            x = functional.pad(x, step, "reflect" if x.shape[-1] > 1 else "replicate")
            left, right = left - step[0], right - step[1]
        return super().forward(x)


class ConvolutionalEncoder(nn.Module):
    """Three convolutions, with `branches` filters of the lengths in `kernels`, then `units` residual units.

    The residual units and the output use the middle one of the three kernels.
    """

    def __init__(self, branches: Sequence[int], kernels: Sequence[int], units: int) -> None:
        super().__init__()
        width = sum(branches)

        def block(n_out: int) -> list[nn.Module]:
            return [nn.ReLU(), nn.BatchNorm1d(width), _ReflectedConv(width, n_out, kernels[1])]

        self.branches = nn.ModuleList(_ReflectedConv(1, size, k) for size, k in zip(branches, kernels, strict=True))
        self.units = nn.ModuleList(nn.Sequential(nn.Conv1d(width, width, 1), *block(width)) for _ in range(units))
        self.out = nn.Sequential(*block(N_FEATURES))

    def forward(self, x: Tensor) -> Tensor:
        x = torch.cat([branch(x) for branch in self.branches], dim=1)  # (batch, the sum of the branches, n_times)
        for unit in self.units:
            x = x + unit(x)
        return self.out(x)
