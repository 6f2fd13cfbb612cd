"""The model of bilzard's ablation study: spectrograms, a feature pyramid, and classes as a pattern plus a side.

Source: his part of the fourth-place solution, https://github.com/bilzard/kaggle-hms-public. The defaults are the
study's best cell. Where his write-up and his code differ, we follow the code, and the network is the same as there.

    derivations, weighted by their quality           (batch, 2 hemispheres, 10 derivations, 2048 frames)
    a mel spectrogram of each                        (batch, 2, 10, 128 bands, 128 columns)
    on a canvas, with a quality plane, twice as wide (batch, 2, 2 planes, 640, 512)
    EfficientNet-B0's maps at strides 4 to 32        (batch x 2, 24, 160, 128) to (batch x 2, 320, 20, 16)
    feature pyramid                                  (batch, 2, 256, 20, 16)
    minimum, maximum and similarity of the sides     (batch, 576, 20, 16)
    1x1 convolution, generalised mean                (batch, 32)
    four patterns and one laterality                 (batch, 1 head, 6 classes)
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from bihemi.dsp.conditioning import PADDED_FRAMES
from bihemi.dsp.montage import CENTRAL, LATERAL, PARASAGITTAL
from bihemi.errors import require
from bihemi.models.head import MAPPINGS, GeneralisedMean, Similarity
from bihemi.models.layouts import canvas, column
from bihemi.models.mel import floored
from bihemi.models.network import Windows, full_precision
from bihemi.models.tiles import DEPTH_DECIBELS, TileConfig, quality_mask, standardised, tile_decibels
from bihemi.models.trunk import TrunkNetwork

_CHAINS = (LATERAL, PARASAGITTAL, CENTRAL)
_MASK_FRAMES = 256  # the original averages the quality over the FFT's length here, and not over the taper's
_LEVELS = (-4, -3, -2, -1)  # the trunk's maps at strides 4 to 32


@dataclass(frozen=True)
class Config(TileConfig):
    """The [model] keys. `layout`, `cqm`, `similarity` and `mapping` are the ones that the study varies."""

    layout: Literal["mean-stacking", "mean-tiling", "canvas"] = "canvas"
    cqm: Literal["planes", "none"] = "planes"  # without its planes, quality still weighs the signals and the means
    stretch: int = 2  # of the image's width
    width: int = 64  # of each level of the pyramid

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.stretch > 0 and self.width > 0, "model.stretch and model.width must be above 0")


def _unit(n_in: int, n_out: int, kernel: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(n_in, n_out, kernel, padding=kernel // 2), nn.BatchNorm2d(n_out), nn.PReLU())


class Pyramid(nn.Module):
    """Merge a trunk's maps, which have `n_features` each, into one of the coarsest size.

    Each map is first brought to `width` features. In each round, every map that is not yet the coarsest size is halved
    and added to the next one.
    """

    def __init__(self, n_features: list[int], width: int) -> None:
        super().__init__()
        self.mappers = nn.ModuleList(_unit(n, width, 1) for n in n_features)
        self.rounds = nn.ModuleList(
            nn.ModuleList(_unit(width, width, 3) for _ in range(n)) for n in range(len(n_features) - 1, 0, -1)
        )

    def forward(self, maps: list[Tensor]) -> Tensor:
        """Turn the maps, the finest first, into (batch, maps x width, rows, columns)."""
        maps = [mapper(each) for mapper, each in zip(self.mappers, maps, strict=True)]
        for units in self.rounds:
            for level, (unit, (fine, coarse)) in enumerate(zip(units.children(), pairwise(maps[:]), strict=False)):
                maps[level] = unit(functional.avg_pool2d(fine, 2, ceil_mode=True) + coarse)
        return torch.cat(maps, dim=1)


class PatternHead(nn.Module):
    """Score four patterns and one laterality, and make the six classes from those.

    LPD and GPD are the periodic pattern's score plus and minus the laterality, and LRDA and GRDA the rhythmic one's.
    """

    def __init__(self, n_features: int, config: Config) -> None:
        super().__init__()
        self.mapping, self.similarity = config.mapping, Similarity() if config.similarity else None
        n_joined = 2 * n_features + config.similarity * Similarity.width
        self.feat = nn.Sequential(nn.Conv2d(n_joined, 32, 1), nn.BatchNorm2d(32), nn.ReLU())
        self.pool, self.pattern, self.laterality = GeneralisedMean(), nn.Conv2d(32, 4, 1), nn.Conv2d(32, 1, 1)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        """Turn two (batch, features, rows, columns) into logits, (batch, 1 head, classes)."""
        parts = [*MAPPINGS[self.mapping](left, right), *([self.similarity.of(left, right)] if self.similarity else [])]
        pooled = self.pool(self.feat(torch.cat(parts, dim=1)))[..., None, None]  # (batch, 32, 1, 1)
        seizure, periodic, rhythmic, other = self.pattern(pooled).flatten(1).unbind(1)
        side = self.laterality(pooled).flatten()
        classes = (seizure, periodic + side, periodic - side, rhythmic + side, rhythmic - side, other)
        return torch.stack(classes, dim=1).unsqueeze(1)


class Network(TrunkNetwork):
    stream = "repaired"
    span = (0, PADDED_FRAMES)
    usual_checkpointed_blocks = 5
    renames = (
        (r"^feature_extractor\.(?:wave2spec\.)+(spectrogram\.window|mel_scale\.fb)$", r"decibels.\1"),
        (r"^feature_extractor\..*", ""),
        (r"^encoder\.model", "trunk"),
        (r"^decoder\.mappers\.(\d)\.cbn", r"pyramid.mappers.\1"),
        (r"^decoder\.mixers\.(\d)\.mixers\.(\d)\.cbn\.cbn", r"pyramid.rounds.\1.\2"),
        (r"^similarity_encoder", "head.similarity"),
        (r"^head\.pool\.p", "head.pool.exponent"),
        (r"^head\.seizure_type", "head.pattern"),
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.config, self.decibels = config, tile_decibels(config)
        planes = (3 if config.layout == "mean-stacking" else 1) * (2 if config.cqm == "planes" else 1)
        self.build_trunk(config.trunk, planes, config.gradient_checkpointing, features_only=True, out_indices=_LEVELS)
        self.pyramid = Pyramid(self.trunk.feature_info.channels(), config.width)
        self.head = PatternHead(len(_LEVELS) * config.width, config)
        tiles = {"mean-stacking": 1, "mean-tiling": 3, "canvas": 10}[config.layout]
        # Two hemispheres. A usual trunk starts with 32 features at half the height and width: 8 values a pixel.
        self.largest_activation = 2 * tiles * (config.n_fft // 2) * (PADDED_FRAMES // config.hop) * config.stretch * 8

    def _planes(self, tiles: Tensor, quality: Tensor) -> list[Tensor]:
        """Lay out the tiles and their quality, each as (batch, 2, planes, height, width)."""
        if self.config.layout == "canvas":
            return [canvas(tiles, quality), canvas(quality, quality)]
        weighted = quality * tiles
        # The original's 1e-4 makes a chain without any quality 0.
        means = [weighted[:, :, chain].sum(dim=2) / (quality[:, :, chain].sum(dim=2) + 1e-4) for chain in _CHAINS]
        stacks = [torch.stack(means, dim=2), torch.stack([quality[:, :, chain].mean(dim=2) for chain in _CHAINS], 2)]
        return stacks if self.config.layout == "mean-stacking" else [column(stack, stack) for stack in stacks]

    def images(self, windows: Windows) -> Tensor:
        """Return (batch, 2 hemispheres, the spectrogram's planes and then the quality's, height, width)."""
        with full_precision(windows.signal):
            decibels = self.decibels(windows.signal)  # (batch, 2, 10, bands, columns)
            chains = [floored(decibels[:, :, chain], DEPTH_DECIBELS, (2, 3, 4)) for chain in _CHAINS]
            tiles = standardised(torch.cat(chains, dim=2))
            planes = self._planes(tiles, quality_mask(windows.quality, _MASK_FRAMES, self.config.hop).expand_as(tiles))
            image = (torch.cat(planes, dim=2) if self.config.cqm == "planes" else planes[0]).flatten(0, 1)
            size = (image.shape[-2], image.shape[-1] * self.config.stretch)
            return functional.interpolate(image, size, mode="bilinear").unflatten(0, (-1, 2))

    def features(self, windows: Windows) -> Tensor:
        return self.pyramid(self.trunk_maps(self.images(windows).flatten(0, 1))).unflatten(0, (-1, 2))
