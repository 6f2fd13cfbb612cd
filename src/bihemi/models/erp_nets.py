"""Networks for single ERP trials: (batch, n_chans, 128 samples) to two logits."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn


def _initialise(network: nn.Module) -> None:
    """Glorot-uniform weights, in the memory layout that convolves fastest."""
    network.to(memory_format=torch.channels_last)
    for module in network.modules():
        if isinstance(module, nn.Conv2d | nn.Linear):
            nn.init.xavier_uniform_(module.weight)


def _separable(n_in: int, n_out: int, kernel: int, padding: int = 0) -> list[nn.Module]:
    depthwise = nn.Conv2d(n_in, n_in, (1, kernel), padding=(0, padding), groups=n_in, bias=False)
    return [depthwise, nn.Conv2d(n_in, n_out, 1, bias=False), nn.BatchNorm2d(n_out), nn.ELU()]


class PLNet(nn.Module):
    """Zang, Lin, Liu and Gao (2021). ERPs are locked to the stimulus, so each period has its own spatial filter.

    Without `permute` there is instead one spatial filter per temporal filter, the same at all times.
    The dropout is our addition: a session has few targets.
    """

    KERNEL, STRIDE, N_PERIODS, N_FILTERS = 32, 4, 25, 8

    def __init__(self, n_chans: int, permute: bool = True) -> None:
        super().__init__()
        self.permute = permute
        planes, width = self.N_PERIODS if permute else self.N_FILTERS, self.N_FILTERS
        self.temporal = nn.Sequential(
            nn.Conv2d(1, width, (1, self.KERNEL), (1, self.STRIDE), bias=False),
            nn.BatchNorm2d(width),
            nn.ELU(),
            nn.Dropout(0.25),
        )
        self.spatial = nn.Conv2d(planes, planes, (n_chans, 1), groups=planes, bias=False)
        self.classifier = nn.Sequential(
            nn.BatchNorm2d(width),
            nn.ELU(),
            nn.Dropout(0.25),
            *_separable(width, 2 * width, 9),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(2 * width, 2),
        )
        _initialise(self)

    def forward(self, x: Tensor) -> Tensor:
        x = self.temporal(x.unsqueeze(1))  # (batch, filters, n_chans, periods)
        x = self.spatial(x.transpose(1, 3)).transpose(1, 3) if self.permute else self.spatial(x)
        return self.classifier(x)


class EEGNet(nn.Sequential):
    """Lawhern and others (2018), in its 8,2 size, without the max-norm constraints."""

    def __init__(self, n_chans: int) -> None:
        super().__init__(
            nn.Unflatten(1, (1, n_chans)),
            nn.Conv2d(1, 8, (1, 64), padding=(0, 32), bias=False),
            nn.BatchNorm2d(8),
            *(nn.Conv2d(8, 16, (n_chans, 1), groups=8, bias=False), nn.BatchNorm2d(16), nn.ELU()),
            *(nn.AvgPool2d((1, 4)), nn.Dropout(0.5)),
            *_separable(16, 16, 16, padding=8),
            *(nn.AvgPool2d((1, 8)), nn.Dropout(0.5)),
            nn.Flatten(),
            nn.Linear(16 * 4, 2),
        )
        _initialise(self)


class DeepConvNet(nn.Sequential):
    """Schirrmeister and others (2017), with the shorter kernels and pools that suit 128 Hz."""

    def __init__(self, n_chans: int) -> None:
        layers: list[nn.Module] = [nn.Unflatten(1, (1, n_chans)), nn.Conv2d(1, 25, (1, 5))]
        for n_in, n_out, kernel in ((25, 25, (n_chans, 1)), (25, 50, (1, 5)), (50, 100, (1, 5)), (100, 200, (1, 5))):
            layers += [nn.Conv2d(n_in, n_out, kernel, bias=False), nn.BatchNorm2d(n_out), nn.ELU()]
            layers += [nn.MaxPool2d((1, 2)), nn.Dropout(0.5)]
        super().__init__(*layers, nn.Flatten(), nn.Linear(200 * 4, 2))
        _initialise(self)


ERP_NETS: dict[str, Callable[[int], nn.Module]] = {
    "plnet": PLNet,
    "plnet-no-permute": partial(PLNet, permute=False),
    "eegnet": EEGNet,
    "deepconvnet": DeepConvNet,
}
