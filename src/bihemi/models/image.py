"""A front end draws each derivation as a tile; the tiles form an image; a timm trunk reads it."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import timm
import torch
from timm.layers import BatchNormAct2d
from timm.models import EfficientNet, MobileNetV3, adapt_input_conv
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from bihemi.errors import BihemiError, require
from bihemi.models.head import HeadConfig, SymmetricHead
from bihemi.models.layouts import Layout, column
from bihemi.models.network import WindowNetwork, Windows, central_span, full_precision


@dataclass(frozen=True)
class ImageConfig(HeadConfig):
    trunk: str = "efficientnet_b0"
    # The channel quality mask: extra image planes, joined to the trunk's features, or left out.
    cqm: Literal["planes", "features", "none"] = "planes"
    # True: each hemisphere passes through the trunk alone. False: the whole head is one image, left above right.
    shared_trunk: bool = True
    gradient_checkpointing: bool = False

    def __post_init__(self) -> None:
        require(timm.is_model(self.trunk), f"model.trunk: timm has no model {self.trunk!r}")
        try:
            about = timm.get_pretrained_cfg(self.trunk)
        except RuntimeError:
            about = None
        require(about, f"model.trunk: {self.trunk!r} has an unknown tag or is an old name; see timm.list_pretrained()")
        convolutional = about and about.pool_size and isinstance(about.first_conv, str) and not about.fixed_input_size
        require(convolutional, f"model.trunk {self.trunk} is not a convolutional trunk for images of any size")


def _build_trunk(name: str, in_chans: int) -> Any:
    trunk = timm.create_model(name, in_chans=in_chans, num_classes=0)
    for layer in ("conv_head", "norm_head") if isinstance(trunk, MobileNetV3) else ():
        setattr(trunk, layer, nn.Identity())  # these follow the pooling, which the symmetric head replaces
    return trunk


class ImageNetwork(WindowNetwork):
    def __init__(self, config: ImageConfig, layout: Layout, tile: tuple[int, int]) -> None:
        super().__init__()
        self.config, self.layout = config, layout
        blank = torch.zeros(10, *tile)
        planes, height, width = layout(blank, blank).shape
        in_chans = planes * (2 if config.cqm == "planes" else 1)
        self.trunk: Any = _build_trunk(config.trunk, in_chans)
        if config.gradient_checkpointing:
            try:
                self.trunk.set_grad_checkpointing()
            except (AssertionError, AttributeError):
                raise BihemiError(f"{config.trunk} cannot checkpoint; set model.gradient_checkpointing=false") from None
        self.trunk.to(memory_format=torch.channels_last)
        self.head = SymmetricHead(self.trunk.num_features + (planes if config.cqm == "features" else 0), config)
        self.largest_activation = 2 * height * width * 8

    def tiles(self, windows: Windows) -> Tensor:
        """(batch, 2, 10 derivations, height, width), about standardised."""
        raise NotImplementedError

    def tiles_and_quality(self, windows: Windows) -> tuple[Tensor, Tensor]:
        tiles = self.tiles(windows)
        quality = functional.adaptive_avg_pool1d(windows.quality.flatten(0, 1), tiles.shape[-1])
        return tiles, quality.unflatten(0, (-1, 2)).unsqueeze(-2).expand_as(tiles)

    def images(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """The picture and its quality mask, each (batch, 2, planes, height, width)."""
        with full_precision(windows.signal):
            tiles, quality = self.tiles_and_quality(windows)
            even = quality.new_ones(()).expand_as(quality)
            return self.layout(tiles, quality), self.layout(quality, even)

    def features(self, windows: Windows) -> Tensor:
        image, mask = self.images(windows)
        if self.config.cqm == "planes":
            image = torch.cat([image, mask], dim=2)
        if self.config.shared_trunk:
            features = self._trunk_features(image.flatten(0, 1)).unflatten(0, (-1, 2))
        else:
            both = self._trunk_features(torch.cat(image.unbind(1), dim=-2))
            rows = (both.shape[-2] + 1) // 2
            features = torch.stack([both[..., :rows, :], both[..., -rows:, :]], dim=1)
        if self.config.cqm == "features":
            pooled = functional.adaptive_avg_pool2d(mask.flatten(0, 1), (features.shape[-2], features.shape[-1]))
            features = torch.cat([features, pooled.unflatten(0, (-1, 2))], dim=2)
        return features

    def _trunk_features(self, image: Tensor) -> Tensor:
        return self.trunk.forward_features(image.contiguous(memory_format=torch.channels_last))

    def load_trunk(self, weights: dict[str, Tensor]) -> None:
        """Take RGB weights whose tensors have the trunk's names or, under other names, its order and shapes."""
        own = {name: tensor for name, tensor in self.trunk.state_dict().items() if "num_batches" not in name}
        given = {name: tensor for name, tensor in weights.items() if "num_batches" not in name}
        if not own.keys() <= given.keys():
            require(len(given) >= len(own), f"it has {len(given)} tensors where {self.config.trunk} has {len(own)}")
            given = dict(zip(own, given.values(), strict=False))
        first = self.trunk.pretrained_cfg["first_conv"] + ".weight"
        if given[first].ndim == 4 and given[first].shape[1] == 3:
            given[first] = adapt_input_conv(own[first].shape[1], given[first])
        for name, tensor in own.items():
            shapes = f"{tuple(given[name].shape)} where {self.config.trunk} has {tuple(tensor.shape)}"
            require(given[name].shape == tensor.shape, f"{name} is {shapes}")
        self.trunk.load_state_dict({name: given[name] for name in own}, strict=False)

    def fold_batch_norm(self) -> None:
        # In these families a batch norm always follows the convolution registered just before it.
        if not isinstance(self.trunk, EfficientNet | MobileNetV3):
            return
        for module in list(self.trunk.modules()):
            for (conv_name, conv), (norm_name, norm) in pairwise(list(module.named_children())):
                if isinstance(conv, nn.Conv2d) and isinstance(norm, BatchNormAct2d):
                    setattr(module, conv_name, fuse_conv_bn_eval(conv, norm))
                    setattr(module, norm_name, norm.act)


@dataclass(frozen=True)
class WideConfig(ImageConfig):
    seconds: int = 50  # how much of the window's middle is read
    rows: int = 10  # of each derivation's tile
    stride: int = 10  # samples per column

    def __post_init__(self) -> None:
        super().__post_init__()
        require(1 <= self.seconds <= 50, "model.seconds must lie between 1 and 50")
        require(self.rows > 0, "model.rows must be above 0")
        require(self.stride > 0 and 200 % self.stride == 0, "model.stride must divide 200")


class WideNetwork(ImageNetwork):
    """Tiles from the 200 Hz stream, one above another."""

    stream = "wide"

    def __init__(self, config: WideConfig) -> None:
        super().__init__(config, column, (config.rows, config.seconds * 200 // config.stride))
        self.span = central_span(config.seconds)
