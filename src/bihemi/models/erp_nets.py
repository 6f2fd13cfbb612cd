"""Networks that tell a target from a non-target in a single ERP trial.

Each takes (batch, n_chans, 128 samples), which is about one second from the stimulus, and returns (batch, 2) logits.

- PLNet: Zang, Lin, Liu and Gao (2021), https://doi.org/10.1088/1741-2552/ac1610
- EEGNet: Lawhern and others (2018), https://arxiv.org/abs/1611.08024
- DeepConvNet: Schirrmeister and others (2017), https://arxiv.org/abs/1703.05051

Each class says how it differs from its paper, and gives its shapes without the batch axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from bihemi.models.quick_layers import QuickDropout, QuickElu


def _initialise(network: nn.Module) -> None:
    """Draw Glorot-uniform weights, in the memory layout that convolves fastest."""
    network.to(memory_format=torch.channels_last)
    for module in network.modules():
        if isinstance(module, nn.Conv2d | nn.Linear):
            nn.init.xavier_uniform_(module.weight)


def _separable(n_in: int, n_out: int, kernel: int, padding: int = 0) -> list[nn.Module]:
    depthwise = nn.Conv2d(n_in, n_in, (1, kernel), padding=(0, padding), groups=n_in, bias=False)
    return [depthwise, nn.Conv2d(n_in, n_out, 1, bias=False), nn.BatchNorm2d(n_out), QuickElu()]


class PLNet(nn.Module):
    """ERPs are locked to the stimulus, so PLNet gives each period of the trial a spatial filter of its own.

        temporal filters, 256 ms long and 31 ms apart   (8 filters, n_chans, 25 periods)
        a spatial filter for each period                (8, 1, 25)
        separable convolution over the periods          (16, 1, 17)
        mean, linear                                    (2,)

    Without `permute` there is instead one spatial filter for each temporal filter, the same at all times, as in the
    paper's ablation. The dropout is our addition, because a session has few targets.
    """

    KERNEL, STRIDE, N_PERIODS, N_FILTERS = 32, 4, 25, 8

    def __init__(self, n_chans: int, permute: bool = True) -> None:
        super().__init__()
        self.permute = permute
        planes, width = self.N_PERIODS if permute else self.N_FILTERS, self.N_FILTERS
        self.temporal = nn.Sequential(
            nn.Conv2d(1, width, (1, self.KERNEL), (1, self.STRIDE), bias=False),
            nn.BatchNorm2d(width),
            QuickElu(),
            QuickDropout(0.25),
        )
        self.spatial = nn.Conv2d(planes, planes, (n_chans, 1), groups=planes, bias=False)
        self.classifier = nn.Sequential(
            nn.BatchNorm2d(width),
            QuickElu(),
            QuickDropout(0.25),
            *_separable(width, 2 * width, 9),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(2 * width, 2),
        )
        _initialise(self)

    def forward(self, x: Tensor) -> Tensor:
        x = self.temporal(x.unsqueeze(1))  # (batch, filters, n_chans, periods)
        x = self.spatial(x.transpose(1, 3)).transpose(1, 3) if self.permute else self.spatial(x)
        return self.classifier(x)  # from (batch, filters, 1, periods)


class EEGNet(nn.Sequential):
    """EEGNet in its 8,2 size: eight temporal filters, each with two spatial filters.

        temporal filters of half a second      (8, n_chans, 129)
        spatial filters, mean of 4 samples     (16, 1, 32)
        separable convolution, mean of 8       (16, 1, 4)
        linear                                 (2,)

    Ours leaves out the paper's max-norm constraints.
    """

    def __init__(self, n_chans: int) -> None:
        super().__init__(
            nn.Unflatten(1, (1, n_chans)),
            nn.Conv2d(1, 8, (1, 64), padding=(0, 32), bias=False),
            nn.BatchNorm2d(8),
            *(nn.Conv2d(8, 16, (n_chans, 1), groups=8, bias=False), nn.BatchNorm2d(16), QuickElu()),
            *(nn.AvgPool2d((1, 4)), QuickDropout(0.5)),
            *_separable(16, 16, 16, padding=8),
            *(nn.AvgPool2d((1, 8)), QuickDropout(0.5)),
            nn.Flatten(),
            nn.Linear(16 * 4, 2),
        )
        _initialise(self)

    def forward(self, x: Tensor) -> Tensor:
        """The first three layers are linear, so the electrodes are mixed first, and 16 signals are left to filter.

        The second batch norm undoes whatever the first one does to a batch, so that one gathers no statistics.
        """
        _, temporal, norm, spatial, *rest = cast(list[Any], self)
        mixing = spatial.weight[:, 0, :, 0]  # (16, n_chans)
        # The first batch norm goes into the kernels and offsets. Each temporal filter serves two spatial ones.
        gain = norm.weight * (norm.running_var + norm.eps).rsqrt()
        kernels = (temporal.weight[:, 0, 0] * gain[:, None]).repeat_interleave(2, dim=0)
        offsets = (norm.bias - gain * norm.running_mean).repeat_interleave(2) * mixing.sum(dim=1)
        # With a kernel half as long as the trial, a banded matrix is quicker than a depthwise convolution.
        reach = x.shape[-1] - temporal.padding[1]
        banded = functional.pad(kernels, (reach, reach)).unfold(1, x.shape[-1], 1).flip(1)  # (16, 129, 128)
        x = torch.einsum("nft,fst->nfs", mixing @ x, banded) + offsets[:, None]  # (batch, 16, 129)
        return nn.Sequential(*rest)(x.unsqueeze(2).contiguous(memory_format=torch.channels_last))


class DeepConvNet(nn.Sequential):
    """Four rounds of convolution and max pooling, of which the first also mixes the electrodes.

        temporal and spatial filters, pooling   (25, 1, 62)
        convolution and pooling, three times    (50, 1, 29), (100, 1, 12), (200, 1, 4)
        linear                                  (2,)

    Ours has shorter kernels and pools than the paper's, to suit 128 Hz.
    """

    def __init__(self, n_chans: int) -> None:
        layers: list[nn.Module] = [nn.Unflatten(1, (1, n_chans)), nn.Conv2d(1, 25, (1, 5))]
        for n_in, n_out, kernel in ((25, 25, (n_chans, 1)), (25, 50, (1, 5)), (50, 100, (1, 5)), (100, 200, (1, 5))):
            layers += [nn.Conv2d(n_in, n_out, kernel, bias=False), nn.BatchNorm2d(n_out), QuickElu()]
            layers += [nn.MaxPool2d((1, 2)), QuickDropout(0.5)]
        super().__init__(*layers, nn.Flatten(), nn.Linear(200 * 4, 2))
        _initialise(self)

    def forward(self, x: Tensor) -> Tensor:
        """Nothing stands between the temporal and the spatial convolution, so their product runs as one."""
        _, temporal, spatial, *rest = cast(list[Any], self)
        mixing = spatial.weight[..., 0]  # (25 outputs, 25 temporal filters, n_chans)
        kernels = torch.einsum("ofc,ft->oct", mixing, temporal.weight[:, 0, 0])  # (25, n_chans, 5)
        x = functional.conv2d(x.unsqueeze(2), kernels.unsqueeze(2), mixing.sum(dim=2) @ temporal.bias)
        return nn.Sequential(*rest)(x.contiguous(memory_format=torch.channels_last))


ERP_NETS: dict[str, Callable[[int], nn.Module]] = {
    "plnet": PLNet,
    "plnet-no-permute": partial(PLNet, permute=False),
    "eegnet": EEGNet,
    "deepconvnet": DeepConvNet,
}
