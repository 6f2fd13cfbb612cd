"""Two ways to make convolutions quicker without changing what they compute."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

_HAS_ONEDNN = torch.backends.mkldnn.is_available()


class QuickConv2d(nn.Conv2d):
    """A convolution that always uses oneDNN for float32 on a CPU.

    Torch often gives 1x1 convolutions to a generic routine, though oneDNN's is about twice as fast.
    """

    def forward(self, x: Tensor) -> Tensor:
        plain = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu") and not torch.compiler.is_compiling()
        if x.is_cpu and plain and _HAS_ONEDNN and not isinstance(self.padding, str):
            options = self.padding, self.stride, self.dilation, self.groups
            return torch.mkldnn_convolution(x, self.weight, self.bias, *options)
        return super().forward(x)


def fold_into(convolutions: list[Any], norm: Any) -> None:
    """Merge a batch norm, in place, into the convolutions whose outputs, joined in order, it reads.

    They then compute what the norm did in evaluation mode, and the caller must take the norm out.
    """
    sizes = [conv.out_channels for conv in convolutions]
    statistics = (each.split(sizes) for each in (norm.running_mean, norm.running_var, norm.weight, norm.bias))
    for conv, mean, variance, scale, shift in zip(convolutions, *statistics, strict=True):
        conv.weight, conv.bias = fuse_conv_bn_weights(conv.weight, conv.bias, mean, variance, norm.eps, scale, shift)


def fold_sequences(network: nn.Module) -> None:
    """Merge each batch norm in the network's `nn.Sequential`s into the layer before it, which must be a convolution."""
    for layers in [module for module in network.modules() if isinstance(module, nn.Sequential)]:
        for index, (conv, norm) in enumerate(pairwise(list(layers)), 1):
            if isinstance(norm, nn.BatchNorm1d | nn.BatchNorm2d):
                fold_into([conv], norm)
                layers[index] = nn.Identity()
