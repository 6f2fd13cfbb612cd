"""Gradient checkpointing for the first so many blocks of a network.

A checkpointed block keeps only its input, and runs a second time in the backward pass. The first blocks have the
largest maps, so they free the most memory. The second run must not count towards batch norm's running statistics,
which torch's and timm's checkpointing both let it do.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint


@dataclass
class Extent:
    """How many of a network's blocks are checkpointed. Its blocks all hold the same one of these."""

    mixed: int = 0  # under mixed precision
    full: int = 0  # in float32, where every map is twice as large


class _FrozenStatistics:
    """While this is entered, a block's batch norms use each batch's statistics without remembering or counting them.

    Each backward pass through a graph enters it anew, which a generator would not allow.
    """

    def __init__(self, block: nn.Module) -> None:
        self.norms: list[Any] = [layer for layer in block.modules() if getattr(layer, "track_running_stats", False)]

    def __enter__(self) -> None:
        self.before = [(norm.momentum, norm.num_batches_tracked) for norm in self.norms]
        for norm in self.norms:
            norm.momentum, norm.num_batches_tracked = 0.0, None

    def __exit__(self, *_: object) -> None:
        for norm, (momentum, count) in zip(self.norms, self.before, strict=True):
            norm.momentum, norm.num_batches_tracked = momentum, count


class _Checkpointable(nn.Module):
    extent: Extent
    position: int

    def forward(self, *inputs: Any) -> Any:
        mixed = torch.is_autocast_enabled("cuda") or torch.is_autocast_enabled("cpu")
        if not torch.is_grad_enabled() or self.position >= (self.extent.mixed if mixed else self.extent.full):
            return super().forward(*inputs)
        if torch.compiler.is_compiling():  # a compiled graph recomputes the maps alone, and not the statistics
            return checkpoint(super().forward, *inputs, use_reentrant=False)
        first_and_second_run = nullcontext(), _FrozenStatistics(self)
        return checkpoint(super().forward, *inputs, use_reentrant=False, context_fn=lambda: first_and_second_run)


@cache
def _checkpointable(cls: type) -> type:
    return type(cls.__name__, (_Checkpointable, cls), {})


def make_checkpointable(blocks: list[Any], extent: Extent) -> None:
    """Make these blocks, given in the order in which they run, follow `extent`.

    Each becomes an instance of a subclass of its class. A wrapper would change its tensors' names.
    """
    for position, block in enumerate(blocks):
        if not isinstance(block, _Checkpointable):
            block.__class__ = _checkpointable(block.__class__)
        block.extent, block.position = extent, position
