"""Forms of common layers that compute the same, but read and write fewer bytes in a training step.

On a GPU these networks wait for memory and not for arithmetic. `python -m benchmarks.recipe_costs` counts the bytes.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


def is_eager_training(layer: nn.Module) -> bool:
    """Whether a tuned form should run. Prediction has no backward pass, and a compiler fuses layers by itself."""
    return layer.training and torch.is_grad_enabled() and not torch.compiler.is_compiling()


class _Silu(nn.SiLU):
    def forward(self, x: Tensor) -> Tensor:
        return functional.silu(x, inplace=not x.requires_grad)


def avoid_silu_copies(network: nn.Module) -> bool:
    """Make SiLUs work in place only where no gradient is needed, and return whether there were any.

    The gradient needs the input, so an in-place SiLU first copies it.
    """
    layers = [layer for layer in network.modules() if type(layer) is nn.SiLU and layer.inplace]
    for layer in layers:
        layer.__class__ = _Silu
    return bool(layers)


class _SpatialMean(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        context.shape = x.shape
        return x.mean((2, 3), keepdim=True)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return (gradient / context.shape[2:].numel()).expand(context.shape)


def spatial_mean(x: Tensor) -> Tensor:
    """Return `x.mean((2, 3), keepdim=True)`. Its gradient is a view, where torch's is a tensor as large as `x`."""
    return _SpatialMean.apply(x)


def gated_projection(x: Tensor, gate: Tensor, weight: Tensor) -> Tensor:
    """Return the 1x1 convolution of `x * gate` with `weight`, (outputs, inputs), in the memory layout of `x`.

    `gate` is (batch, inputs, 1, 1). Where the map is large, each sample gets its own gated copy of the weights instead.
    The gated map and its gradient are then never written.
    """
    height, width = x.shape[2:]
    if height * width < 2 * len(weight):  # the copies of the weights would cost about as much as they save
        return functional.conv2d(x * gate, weight[..., None, None])
    gated = weight.to(gate.dtype) * gate.flatten(1).unsqueeze(1)  # (batch, outputs, inputs)
    if x.is_contiguous():
        return torch.bmm(gated, x.flatten(2)).unflatten(2, (height, width))
    by_position = torch.bmm(x.permute(0, 2, 3, 1).flatten(1, 2), gated.mT)  # (batch, positions, outputs)
    return by_position.unflatten(1, (height, width)).permute(0, 3, 1, 2)


class _PooledRelu(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, size: int) -> Tensor:
        rectified = x.relu()
        context.size = size
        context.save_for_backward(rectified)
        return functional.avg_pool2d(rectified, (1, size))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (rectified,), used = context.saved_tensors, gradient.shape[-1] * context.size

        def by_pool(x: Tensor) -> Tensor:
            return x[..., :used].unflatten(-1, (-1, context.size))

        result, each = torch.empty_like(rectified), (gradient / context.size).unsqueeze(-1)
        result[..., used:].zero_()  # the pooling leaves out what does not fill a pool
        torch.ops.aten.threshold_backward(each, by_pool(rectified), 0, grad_input=by_pool(result))
        return result, None


def pooled_relu(x: Tensor, size: int) -> Tensor:
    """Return the ReLU of `x`, averaged over each `size` columns.

    The pooling's gradient repeats each value `size` times. Here ReLU's gradient reads it before it is repeated.
    """
    return _PooledRelu.apply(x, size)
