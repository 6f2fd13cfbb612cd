"""A form of timm's inverted residual block, that of EfficientNet and MixNet, which moves fewer bytes in training.

The block expands its input with a 1x1 convolution, filters each channel, gates the channels (squeeze-and-excite), and
projects them back with another 1x1 convolution. Nearly all of its bytes are in the expanded maps.

MixNet filters the channels in up to five parts, each with its own kernel size, and its 1x1 convolutions have two parts.
timm splits the map before each such layer and joins it afterwards, and both are copies. Here a part stays a tensor of
its own from the expansion to the projection. The tensors and their names remain timm's.
"""

from typing import Any

import torch
from timm.layers import BatchNormAct2d, MixedConv2d
from timm.models._efficientnet_blocks import DepthwiseSeparableConv, InvertedResidual, SqueezeExcite
from torch import Tensor, nn
from torch.nn import functional

from bihemi.models._tuned_layers import avoid_silu_copies, gated_projection, is_eager_training, spatial_mean


def _parts(conv: Any) -> list[Any]:
    return list(conv.values()) if isinstance(conv, MixedConv2d) else [conv]


def _matrix(pointwise: nn.Module) -> Tensor:
    """Return a 1x1 convolution's weights as (outputs, inputs). Those of one in parts lie along the diagonal."""
    weights = [part.weight.flatten(1) for part in _parts(pointwise)]
    return torch.block_diag(*weights) if len(weights) > 1 else weights[0]


def _normalised(norm: Any, maps: list[Tensor]) -> list[Tensor]:
    """Apply a batch norm and its activation to maps that, joined in order, would be its input."""
    if len(maps) == 1:
        return [norm(maps[0])]
    if norm.training and norm.num_batches_tracked is not None:
        norm.num_batches_tracked.add_(1)
    momentum = 1 / float(norm.num_batches_tracked) if norm.momentum is None else norm.momentum
    sizes = [each.shape[1] for each in maps]
    tensors = (each.split(sizes) for each in (norm.running_mean, norm.running_var, norm.weight, norm.bias))
    return [
        norm.act(functional.batch_norm(x, mean, variance, scale, shift, norm.training, momentum, norm.eps))
        for x, mean, variance, scale, shift in zip(maps, *tensors, strict=True)
    ]


def _projected(maps: list[Tensor], excite: Any, pointwise: nn.Module) -> Tensor:
    """Gate the maps, if the block has a squeeze-and-excite layer, and add up their projections."""
    sizes = [each.shape[1] for each in maps]
    weights = _matrix(pointwise).split(sizes, dim=1) if len(maps) > 1 else [_matrix(pointwise)]
    if isinstance(excite, nn.Identity):
        terms = (functional.conv2d(x, weight[..., None, None]) for x, weight in zip(maps, weights, strict=True))
    else:
        means = torch.cat([spatial_mean(x) for x in maps], dim=1)
        gates = excite.gate(excite.conv_expand(excite.act1(excite.conv_reduce(means)))).split(sizes, dim=1)
        terms = (gated_projection(*each) for each in zip(maps, gates, weights, strict=True))
    return sum(terms, next(terms))


class _TunedInvertedResidual(InvertedResidual):
    def forward(self, x: Tensor) -> Tensor:
        if not is_eager_training(self):
            return super().forward(x)
        filters = _parts(self.conv_dw)
        rows = _matrix(self.conv_pw).split([part.in_channels for part in filters])
        maps = _normalised(self.bn1, [functional.conv2d(x, weight[..., None, None]) for weight in rows])
        maps = _normalised(self.bn2, [part(each) for part, each in zip(filters, maps, strict=True)])
        y = self.bn3(_projected(maps, self.se, self.conv_pwl))
        return self.drop_path(y) + x if self.has_skip else y


class _TunedDepthwiseSeparable(DepthwiseSeparableConv):
    """The same block without the expansion."""

    def forward(self, x: Tensor) -> Tensor:
        if not is_eager_training(self):
            return super().forward(x)
        y = self.bn2(_projected([self.bn1(self.conv_dw(x))], self.se, self.conv_pw))
        return self.drop_path(y) + x if self.has_skip else y


def _is_usual(block: Any) -> bool:
    """Whether a block has only the layers that the tuned forms know. timm has options for many others."""
    pointwise = [
        part for name in ("conv_pw", "conv_pwl") if hasattr(block, name) for part in _parts(getattr(block, name))
    ]
    return (
        all(type(c) is nn.Conv2d and c.kernel_size == (1, 1) and c.groups == 1 and c.bias is None for c in pointwise)
        and type(block.bn1) is BatchNormAct2d
        and type(block.se) in (SqueezeExcite, nn.Identity)
        and type(block.aa) is nn.Identity
        and block.conv_s2d is None
    )


def tune_blocks(trunk: nn.Module) -> bool:
    """Give a trunk's blocks their tuned forms, in place, and return whether any of them has one."""
    forms = {InvertedResidual: _TunedInvertedResidual, DepthwiseSeparableConv: _TunedDepthwiseSeparable}
    blocks: list[Any] = [block for block in trunk.modules() if type(block) in forms and _is_usual(block)]
    for block in blocks:
        block.__class__ = forms[type(block)]
    return avoid_silu_copies(trunk) or bool(blocks)
