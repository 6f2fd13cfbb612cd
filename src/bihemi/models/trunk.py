"""Networks around a trunk: an image model from timm without its pooling and classifier.

This module builds the trunk, starts it from ImageNet weights, and makes it quick to run.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import timm
import torch
from timm.layers import BatchNormAct2d, MixedConv2d
from timm.models import EfficientNet, MobileNetV3, adapt_input_conv
from timm.models.efficientnet import EfficientNetFeatures
from torch import Tensor, nn

from bihemi.errors import BihemiError, require
from bihemi.models._tunable import MemoryLayout, Switch, TunableConfig, TunableNetwork
from bihemi.models._tuned_blocks import tune_blocks
from bihemi.models.convolution import QuickConv2d, fold_into


def check_trunk(name: str) -> None:
    """Raise ValueError unless timm has a convolutional model of this name that takes images of any size."""
    require(timm.is_model(name), f"model.trunk: timm has no model {name!r}")
    try:
        about = timm.get_pretrained_cfg(name)
    except RuntimeError:
        about = None
    require(about, f"model.trunk: {name!r} has an unknown tag or is an old name; see timm.list_pretrained()")
    convolutional = about and about.pool_size and isinstance(about.first_conv, str) and not about.fixed_input_size
    require(convolutional, f"model.trunk {name} is not a convolutional trunk for images of any size")


@dataclass(frozen=True)
class TrunkConfig(TunableConfig):
    """The [model] keys of a network with a timm trunk."""

    trunk: str = "efficientnet_b0"
    gradient_checkpointing: Switch = "auto"
    memory_layout: MemoryLayout = field(default="auto", kw_only=True)  # auto: channels-last

    def __post_init__(self) -> None:
        super().__post_init__()
        check_trunk(self.trunk)


def _flat(name: str) -> str:
    """Spell a tensor's name without dots, since a trunk built with `features_only` has `stages_0` for `stages.0`."""
    return name.removeprefix("module.").replace(".", "_")


def _blocks(module: nn.Module) -> list[nn.Module]:
    """List the parts of a trunk that hold several layers, a convolution among them. Plain sequences are opened."""
    found = []
    for child in module.children():
        if type(child) in (nn.Sequential, nn.ModuleList):
            found += _blocks(child)
        elif any(isinstance(layer, nn.Conv2d) and layer is not child for layer in child.modules()):
            found.append(child)
    return found


def _can_checkpoint(trunk: Any) -> bool:
    """timm knows which of its models allow it. Its own checkpointing stays off, since that takes all blocks or none."""
    try:
        trunk.set_grad_checkpointing(True)
    except (AssertionError, AttributeError):
        return False
    trunk.set_grad_checkpointing(False)
    return bool(_blocks(trunk))


class TrunkNetwork(TunableNetwork):
    """A network that draws its input as an image for a timm trunk. Its constructor calls `build_trunk`."""

    trunk: Any
    fresh_stem = False  # the first convolution starts from PyTorch's random weights, whatever the others start from

    def build_trunk(self, name: str, in_chans: int, checkpointing: Switch, **options: Any) -> None:
        """Create `self.trunk` with random weights, for images of `in_chans` planes. `options` go to timm."""
        try:
            self.trunk_name, self.trunk = name, timm.create_model(name, in_chans=in_chans, num_classes=0, **options)
        except TypeError:
            raise BihemiError(f"{name} does not take {', '.join(options)}; choose another model.trunk") from None
        for layer in ("conv_head", "norm_head") if isinstance(self.trunk, MobileNetV3) else ():
            setattr(self.trunk, layer, nn.Identity())  # these follow the pooling, which our heads replace
        self.has_tuned_blocks = self.tuned and tune_blocks(self.trunk)
        if _can_checkpoint(self.trunk):
            self.set_blocks(_blocks(self.trunk), checkpointing)
        elif checkpointing is True or self._choices.get("checkpointed_blocks", 0) not in ("auto", 0):
            raise BihemiError(f"{name} cannot checkpoint; set model.gradient_checkpointing=false")
        if self.fresh_stem:
            self.trunk.get_submodule(self.trunk.pretrained_cfg["first_conv"]).reset_parameters()
        self.trunk.to(memory_format=self.memory_format(torch.get_default_device()))

    def trunk_features(self, image: Tensor) -> Tensor:
        """Turn (batch, planes, height, width) into the trunk's last map, (batch, features, rows, columns)."""
        return self.trunk.forward_features(image.contiguous(memory_format=self.memory_format(image.device)))

    def trunk_maps(self, image: Tensor) -> list[Tensor]:
        """Return the maps of a trunk that was built with `features_only`, the finest first."""
        return self.trunk(image.contiguous(memory_format=self.memory_format(image.device)))

    def named_as_trunk(self, weights: dict[str, Tensor]) -> dict[str, Tensor] | None:
        """Return those of `weights` that the trunk has, under its names, or None unless they are all there."""
        given = {_flat(name): tensor for name, tensor in weights.items()}
        own = [name for name in self.trunk.state_dict() if "num_batches" not in name]
        return {name: given[_flat(name)] for name in own} if all(_flat(name) in given for name in own) else None

    def fitted_to_trunk(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return weights that were trained on colour images under the trunk's names and in its shapes.

        Their tensors must have timm's names or, under other names, the trunk's order and shapes. Otherwise this raises
        ValueError. The first convolution is adapted to the number of planes in the way that timm does it.
        """
        own = {name: tensor for name, tensor in self.trunk.state_dict().items() if "num_batches" not in name}
        given = self.named_as_trunk(weights)
        if given is None:
            tensors = [tensor for name, tensor in weights.items() if "num_batches" not in name]
            require(len(tensors) >= len(own), f"it has {len(tensors)} tensors where {self.trunk_name} has {len(own)}")
            given = dict(zip(own, tensors, strict=False))
        first = {_flat(name): name for name in own}[_flat(self.trunk.pretrained_cfg["first_conv"] + ".weight")]
        if self.fresh_stem:
            given[first] = own[first]
        elif given[first].ndim == 4 and given[first].shape[1] == 3:
            given[first] = adapt_input_conv(own[first].shape[1], given[first])
        for name, tensor in own.items():
            shapes = f"{tuple(given[name].shape)} where {self.trunk_name} has {tuple(tensor.shape)}"
            require(given[name].shape == tensor.shape, f"{name} is {shapes}")
        return {name: given[name] for name in own}

    def load_trunk(self, weights: dict[str, Tensor]) -> None:
        """Start the trunk from these weights. It raises ValueError unless `fitted_to_trunk` takes them."""
        self.trunk.load_state_dict(self.fitted_to_trunk(weights), strict=False)

    def fold_batch_norm(self) -> None:
        # In these families a batch norm always follows the convolution registered just before it.
        if not isinstance(self.trunk, EfficientNet | EfficientNetFeatures | MobileNetV3):
            return
        for module in list(self.trunk.modules()):
            if type(module) is nn.Conv2d:
                module.__class__ = QuickConv2d
            for (_, conv), (name, norm) in pairwise(list(module.named_children())):
                if isinstance(conv, nn.Conv2d | MixedConv2d) and isinstance(norm, BatchNormAct2d):
                    fold_into(list(conv.values()) if isinstance(conv, MixedConv2d) else [conv], norm)
                    setattr(module, name, norm.act)
