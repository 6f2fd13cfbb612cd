"""The third place's best 2D model: mel spectrograms, zoomed in around the label, through MixNet.

Source: configuration cfg_5a of the team that came third in the competition,
https://www.kaggle.com/competitions/hms-harmful-brain-activity-classification. The trunk is MixNet-XL (Tan and Le, 2019,
https://arxiv.org/abs/1907.09595). The sizes and bands in this file are that team's, and their checkpoints load into it.
The keys of `Config` also give their six other 2D configurations, of which some have no zoom or only the first plane.

Ours differs in one way. The original floors the decibels under the maximum of its whole batch, so that a prediction
depends on the other windows in it. We use each window's own maximum. The shapes here are those of cfg_5a.

    bipolar derivations                           (batch, 2 sides, 8 derivations, 10000 samples)
    a spectrogram of the whole 50 s               (batch, 8, 2, 64 mels, 313 columns)
    a finer one, the zoom, of 12 s at the label   (batch, 8, 2, 64, 601)
    the zoom in place of 62 of the 313 columns    (batch, 8, 2, 64, 852)
    stacked, with two planes of differences       (batch, 3 planes, 1024, 852)
    trunk                                         (batch, 1536, 32, 27)
    dropout, generalised mean, linear             (batch, 1 head, 6 classes)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from bihemi.dsp.conditioning import SFREQ, WINDOW_FRAMES, WINDOW_SECONDS
from bihemi.errors import require
from bihemi.models.head import N_CLASSES, GeneralisedMean
from bihemi.models.mel import MelDecibels, floored, mel_filters
from bihemi.models.network import TYPICAL_MILLIVOLTS, BipolarWindows, full_precision, largest_trunk_output
from bihemi.models.trunk import TrunkConfig, TrunkNetwork

_SAMPLES = WINDOW_SECONDS * SFREQ
_LOWEST_HZ = 0.53
_WINDOW, _ZOOM_N_FFT = 128, 2048  # in samples; the same in every configuration
_DEPTH_DECIBELS = 100  # shown under the window's peak


@dataclass(frozen=True)
class Config(TrunkConfig):
    """The [model] keys. The defaults are those of cfg_5a, and lengths are in samples unless they say otherwise."""

    trunk: str = "mixnet_xl.ra_in1k"
    drop_path: float = 0.2
    dropout: float = 0.2
    mels: int = 64
    hop: int = 32
    zoom_window: int = 16
    zoom_hop: int = 4
    zoom_seconds: int = 12  # the labelled 10 s and some on each side; 0 leaves the zoom out
    n_fft: int = 512  # of the whole window's spectrogram
    highest_hz: float = 30.0  # where the last mel band ends
    floor: bool = True  # raise the decibels to 100 under the window's peak
    differences: bool = True  # add the two planes of differences between derivations
    tile_order: Literal["alternating", "by-side"] = "alternating"  # left and right in turn, or the left side first
    fresh_stem: bool = True  # the first convolution starts from random weights, and not from ImageNet's

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.drop_path < 1 and 0 <= self.dropout < 1, "model.drop_path and dropout must lie in [0, 1)")
        require(0 < self.mels <= 128 and 0 < self.hop <= 500, "model.mels must be 1 to 128, and model.hop 1 to 500")
        require(0 < self.zoom_hop <= 500, "model.zoom_hop must lie between 1 and 500")
        require(self.zoom_window in range(2, 1025, 2), "model.zoom_window must be even, from 2 to 1024")
        zoom_fits = self.zoom_seconds == 0 or 10 <= self.zoom_seconds <= WINDOW_SECONDS
        require(zoom_fits, "model.zoom_seconds must be 10 to 50, or 0 for no zoom")
        require(self.n_fft in (128, 256, 512, 1024, 2048), "model.n_fft must be 128, 256, 512, 1024 or 2048")
        require(1 <= self.highest_hz <= SFREQ / 2, "model.highest_hz must lie between 1 and 100")
        every_band_is_fed = _filters(self, self.n_fft).any(axis=0).all()
        require(every_band_is_fed, "some mel bands would be empty; lower model.mels, or raise model.n_fft")


def _filters(config: Config, n_fft: int) -> np.ndarray:
    return mel_filters(n_fft, SFREQ, (_LOWEST_HZ, config.highest_hz), config.mels)


def _decibels(config: Config, n_fft: int, window: int, hop: int) -> MelDecibels:
    # Half a taper of padding centres each column on its hop. The least power is -100 dB.
    return MelDecibels(_filters(config, n_fft), window, hop, window // 2, 1e-10)


def _ring_mean(tiles: Tensor) -> Tensor:
    """Average each derivation's two neighbours. Axis 1 of `tiles` is a side's eight derivations.

    They form a ring, which runs down the lateral chain and back up the parasagittal one.
    """

    def along_ring(x: Tensor) -> Tensor:  # its own inverse
        return torch.cat([x[:, :4], x[:, 4:].flip(1)], dim=1)

    ring = along_ring(tiles)
    return along_ring(ring.roll(1, 1) + ring.roll(-1, 1)) / 2


def _n_replaced(n_whole: int) -> int:
    """Return how many of the whole window's columns give way to the zoom: the labelled fifth, as an even number."""
    return 2 * (n_whole // 10)


def _splice(whole: Tensor, zoom: Tensor, centre: Tensor) -> Tensor:
    """Replace the fifth of `whole` around each window's `centre` sample by all of `zoom`.

    Both are (batch, 8, 2, mels, columns). A result is whole[:start], then the zoom, then whole[start + n_replaced:].
    Each window has its own start, so slicing would need a loop over the batch. Instead the two are set side by side,
    and each column of the result is picked from there.
    """
    n_whole, n_zoom = whole.shape[-1], zoom.shape[-1]
    n_replaced = _n_replaced(n_whole)
    centre_column = n_whole * centre.view(-1, 1, 1, 1, 1) // _SAMPLES
    start = (centre_column - n_replaced // 2).clamp(0, n_whole - n_replaced - 1)

    column = torch.arange(n_whole - n_replaced + n_zoom, device=whole.device)
    in_zoom, after_zoom = n_whole + (column - start), column - n_zoom + n_replaced  # where it lies in the joined two
    source = torch.where(column < start, column, torch.where(column < start + n_zoom, in_zoom, after_zoom))
    return torch.cat([whole, zoom], dim=-1).take_along_dim(source, dim=-1)


class Network(TrunkNetwork):
    stream = "bipolar"
    span = (0, WINDOW_FRAMES)
    renames = (
        (r"^preprocessing\.0\.(spectrogram\.window|mel_scale\.fb)$", r"whole.\1"),
        (r"^preprocessing2\.0\.(spectrogram\.window|mel_scale\.fb)$", r"zoom.\1"),
        (r"^preprocessing2?\..*", ""),
        (r"^backbone", "trunk"),
        (r"^global_pool\.p", "pool.exponent"),
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.config, self.fresh_stem = config, config.fresh_stem
        self.whole = _decibels(config, config.n_fft, _WINDOW, config.hop)
        self.zoom = _decibels(config, _ZOOM_N_FFT, config.zoom_window, config.zoom_hop) if config.zoom_seconds else None
        # By count, mixnet-light's batch fits in 15 GB without checkpointing, and the larger configurations' with six.
        is_light = config.trunk.partition(".")[0] == "mixnet_l" and not config.zoom_seconds
        self.usual_checkpointed_blocks = 0 if is_light else 6
        self.n_planes = 3 if config.differences else 1
        self.build_trunk(config.trunk, self.n_planes, config.gradient_checkpointing, drop_path_rate=config.drop_path)
        self.dropout, self.pool = nn.Dropout(config.dropout), GeneralisedMean(floor=1e-6)
        self.head = nn.Linear(self.trunk.num_features, N_CLASSES)

    @cached_property
    def largest_activation(self) -> int:
        config = self.config
        n_columns = _SAMPLES // config.hop + 1
        if config.zoom_seconds:
            n_zoom = config.zoom_seconds * SFREQ // config.zoom_hop + 1
            n_columns += n_zoom - _n_replaced(n_columns)
        return largest_trunk_output(self.trunk, self.n_planes, 16 * config.mels * n_columns)

    def _floored(self, decibels: Tensor) -> Tensor:
        return floored(decibels, _DEPTH_DECIBELS, axes=(1, 2, 3, 4)) if self.config.floor else decibels

    def tiles(self, windows: BipolarWindows) -> Tensor:
        """Return each derivation's spectrogram with its zoom, as (batch, 8 derivations, 2 sides, mels, columns)."""
        signal = windows.signal.transpose(1, 2) / TYPICAL_MILLIVOLTS  # (batch, 8, 2, samples)
        whole = self._floored(self.whole(signal))
        if self.zoom is None:
            return whole
        length = self.config.zoom_seconds * SFREQ
        first = (windows.centre.view(-1, 1, 1, 1) - length // 2).clamp(0, _SAMPLES - length)
        near_label = signal.take_along_dim(first + torch.arange(length, device=signal.device), dim=-1)
        return _splice(whole, self._floored(self.zoom(near_label)), windows.centre)

    def images(self, windows: BipolarWindows) -> Tensor:
        """Return the image, (batch, 3 planes or 1, 16 x mels, columns).

        The planes are the tiles, their differences from the mean of the other 15, and those from their two neighbours.
        """
        with full_precision(windows.signal):
            tiles = self.tiles(windows)
            planes = [tiles]
            if self.config.differences:
                others = (tiles.sum((1, 2), keepdim=True) - tiles) / 15
                planes += [tiles - others, tiles - _ring_mean(tiles)]
            # (batch, 8, 2, mels, columns, planes): the planes come last in memory
            image = torch.stack(planes, dim=-1) * windows.kept.transpose(1, 2)[..., None, None]
            if self.config.tile_order == "by-side":
                image = image.transpose(1, 2)
            return image.flatten(1, 3).permute(0, 3, 1, 2)

    def forward(self, windows: BipolarWindows) -> Tensor:
        image = self.images(windows)
        if self.memory_format(image.device) == torch.contiguous_format:
            # A single plane counts as contiguous already, yet convolutions would take its strides for channels-last.
            image = image.clone(memory_format=torch.contiguous_format)
        features = self.trunk_features(image)  # (batch, features, rows, columns)
        with full_precision(features):
            return self.head(self.pool(self.dropout(features.float()))).unsqueeze(1)
