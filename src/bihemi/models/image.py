"""The base of our own image models: `spectrogram`, `raw_image`, `filter_bank` and `scalogram`.

They differ in their front end, which draws each derivation as a small picture, a tile. The rest follows bilzard's 2D
models (https://github.com/bilzard/kaggle-hms-public), with any convolutional timm model as the trunk.

    tiles, and the quality of each of their columns    (batch, 2 hemispheres, 10 derivations, tile height, tile width)
    laid out as one image, with the quality's planes   (batch, 2, planes, height, width)
    trunk, which both hemispheres share                (batch, 2, features, height / 32, width / 32)
    symmetric head                                     (batch, 2 heads, 6 classes)
"""

from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from bihemi.dsp.conditioning import SFREQ
from bihemi.errors import require
from bihemi.models._tunable import MemoryLayout, Switch, TunableConfig
from bihemi.models.head import HeadConfig, SymmetricHead
from bihemi.models.layouts import Layout, column
from bihemi.models.network import Windows, central_span, full_precision
from bihemi.models.trunk import TrunkNetwork, check_trunk


@dataclass(frozen=True)
class ImageConfig(HeadConfig, TunableConfig):
    """The [model] keys that our image models share."""

    trunk: str = "efficientnet_b0"
    # The channel quality mask: extra image planes, joined to the trunk's features, or left out.
    cqm: Literal["planes", "features", "none"] = "planes"
    # True: each hemisphere passes through the trunk alone. False: the whole head is one image, left above right.
    shared_trunk: bool = True
    gradient_checkpointing: Switch = "auto"
    memory_layout: MemoryLayout = field(default="auto", kw_only=True)  # auto: channels-last

    def __post_init__(self) -> None:
        super().__post_init__()
        check_trunk(self.trunk)


class ImageNetwork(TrunkNetwork):
    """A subclass gives `tiles`, their size as `tile` (height, width), and the `layout` that arranges them."""

    def __init__(self, config: ImageConfig, layout: Layout, tile: tuple[int, int]) -> None:
        super().__init__(config)
        self.config, self.layout = config, layout
        blank = torch.zeros(10, *tile)
        planes, height, width = layout(blank, blank).shape
        in_chans = planes * (2 if config.cqm == "planes" else 1)
        self.build_trunk(config.trunk, in_chans, config.gradient_checkpointing)
        self.head = SymmetricHead(self.trunk.num_features + (planes if config.cqm == "features" else 0), config)
        # Two hemispheres. A usual trunk starts with 32 features at half the height and width: 8 values a pixel.
        self.largest_activation = 2 * height * width * 8

    def tiles(self, windows: Windows) -> Tensor:
        """Draw each derivation, as (batch, 2, 10 derivations, height, width) with about zero mean and unit spread."""
        raise NotImplementedError

    def tiles_and_quality(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """Return the tiles, and in the same shape the mean quality of the frames under each column."""
        tiles = self.tiles(windows)
        quality = functional.adaptive_avg_pool1d(windows.quality.flatten(0, 1), tiles.shape[-1])
        return tiles, quality.unflatten(0, (-1, 2)).unsqueeze(-2).expand_as(tiles)

    def images(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """Return the picture and its quality mask, each (batch, 2, planes, height, width)."""
        with full_precision(windows.signal):
            tiles, quality = self.tiles_and_quality(windows)
            even = quality.new_ones(()).expand_as(quality)  # where a layout averages, the mask gets the plain mean
            return self.layout(tiles, quality), self.layout(quality, even)

    def features(self, windows: Windows) -> Tensor:
        image, mask = self.images(windows)
        if self.config.cqm == "planes":
            image = torch.cat([image, mask], dim=2)  # (batch, 2, twice the planes, height, width)
        if self.config.shared_trunk:
            features = self.trunk_features(image.flatten(0, 1)).unflatten(0, (-1, 2))
        else:
            both = self.trunk_features(torch.cat(image.unbind(1), dim=-2))  # (batch, features, rows, columns)
            rows = (both.shape[-2] + 1) // 2  # an odd middle row goes to both hemispheres
            features = torch.stack([both[..., :rows, :], both[..., -rows:, :]], dim=1)
        if self.config.cqm == "features":
            pooled = functional.adaptive_avg_pool2d(mask.flatten(0, 1), (features.shape[-2], features.shape[-1]))
            features = torch.cat([features, pooled.unflatten(0, (-1, 2))], dim=2)
        return features  # (batch, 2, features, rows, columns)


@dataclass(frozen=True)
class WideConfig(ImageConfig):
    """The [model] keys of an image model that reads the 200 Hz stream."""

    seconds: int = 50  # how much of the window's middle is read
    rows: int = 10  # of each derivation's tile
    stride: int = 10  # samples per column

    def __post_init__(self) -> None:
        super().__post_init__()
        require(1 <= self.seconds <= 50, "model.seconds must lie between 1 and 50")
        require(self.rows > 0, "model.rows must be above 0")
        require(self.stride > 0 and SFREQ % self.stride == 0, "model.stride must divide 200")


class WideNetwork(ImageNetwork):
    """An image model whose tiles come from the 200 Hz stream and stand one above another."""

    stream = "wide"

    def __init__(self, config: WideConfig) -> None:
        super().__init__(config, column, (config.rows, config.seconds * SFREQ // config.stride))
        self.span = central_span(config.seconds)
