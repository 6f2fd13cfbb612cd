"""The third place's best 2D model: mel spectrograms, zoomed in around the label, through MixNet."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from bihemi.dsp.conditioning import SFREQ, WINDOW_FRAMES, WINDOW_SECONDS
from bihemi.errors import require
from bihemi.models.head import N_CLASSES, GeneralisedMean
from bihemi.models.mel import MelDecibels, floored, mel_filters
from bihemi.models.network import TYPICAL_MILLIVOLTS, BipolarWindows, full_precision
from bihemi.models.trunk import TrunkConfig, TrunkNetwork

_SAMPLES, _ZOOM_SAMPLES = WINDOW_SECONDS * SFREQ, 2400
_BAND_HZ = (0.53, 30)
_DEPTH_DECIBELS = 100


@dataclass(frozen=True)
class Config(TrunkConfig):
    trunk: str = "mixnet_xl.ra_in1k"
    drop_path: float = 0.2
    dropout: float = 0.2
    mels: int = 64
    hop: int = 32
    zoom_window: int = 16
    zoom_hop: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.drop_path < 1 and 0 <= self.dropout < 1, "model.drop_path and dropout must lie in [0, 1)")
        require(0 < self.mels <= 64 and 0 < self.hop <= 500, "model.mels must be 1 to 64, and model.hop 1 to 500")
        require(0 < self.zoom_hop <= 500, "model.zoom_hop must lie between 1 and 500")
        require(self.zoom_window in range(2, 1025, 2), "model.zoom_window must be even, from 2 to 1024")


def _decibels(n_fft: int, window: int, hop: int, n_mels: int) -> MelDecibels:
    return MelDecibels(mel_filters(n_fft, SFREQ, _BAND_HZ, n_mels), window, hop, window // 2, 1e-10)


def _ring_mean(tiles: Tensor) -> Tensor:
    """Of each derivation's two neighbours on its side's loop: down the lateral chain and back up the parasagittal."""

    def along_ring(x: Tensor) -> Tensor:  # its own inverse
        return torch.cat([x[:, :4], x[:, 4:].flip(1)], dim=1)

    ring = along_ring(tiles)
    return along_ring(ring.roll(1, 1) + ring.roll(-1, 1)) / 2


class Network(TrunkNetwork):
    stream = "bipolar"
    span = (0, WINDOW_FRAMES)
    fresh_stem = True
    renames = ((r"^preprocessing2?\..*", ""), (r"^backbone", "trunk"), (r"^global_pool\.p", "pool.exponent"))

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.whole = _decibels(512, 128, config.hop, config.mels)
        self.zoom = _decibels(2048, config.zoom_window, config.zoom_hop, config.mels)
        self.build_trunk(config.trunk, 3, config.gradient_checkpointing, drop_path_rate=config.drop_path)
        self.dropout, self.pool = nn.Dropout(config.dropout), GeneralisedMean(1e-6)
        self.head = nn.Linear(self.trunk.num_features, N_CLASSES)
        self.largest_activation = 16 * config.mels * (_SAMPLES // config.hop + _ZOOM_SAMPLES // config.zoom_hop) * 32

    def tiles(self, windows: BipolarWindows) -> Tensor:
        """(batch, 8 derivations, 2 sides, mels, columns): the zoom takes the place of the fifth around the label."""
        signal, centre = windows.signal.transpose(1, 2) / TYPICAL_MILLIVOLTS, windows.centre.view(-1, 1, 1, 1)
        first = (centre - _ZOOM_SAMPLES // 2).clamp(0, _SAMPLES - _ZOOM_SAMPLES)
        near = signal.take_along_dim(first + torch.arange(_ZOOM_SAMPLES, device=signal.device), dim=-1)
        # The original floors at its batch's maximum. Each window's own keeps a prediction apart from its batch.
        whole, zoom = (floored(each, _DEPTH_DECIBELS, (1, 2, 3, 4)) for each in (self.whole(signal), self.zoom(near)))
        n_whole, n_zoom = whole.shape[-1], zoom.shape[-1]
        n_replaced = 2 * (n_whole // 10)
        at = (n_whole * centre // _SAMPLES - n_replaced // 2).clamp(0, n_whole - n_replaced - 1)
        place = torch.arange(n_whole - n_replaced + n_zoom, device=signal.device)
        after = place - n_zoom + n_replaced
        source = torch.where(place < at, place, torch.where(place < at + n_zoom, n_whole + place - at, after))
        return torch.cat([whole, zoom], dim=-1).take_along_dim(source.unsqueeze(1), dim=-1)

    def images(self, windows: BipolarWindows) -> Tensor:
        """(batch, 3, 16 x mels, columns): each tile, and how it differs from all others and from its neighbours."""
        with full_precision(windows.signal):
            tiles = self.tiles(windows)
            others = (tiles.sum((1, 2), keepdim=True) - tiles) / 15
            planes = torch.stack([tiles, tiles - others, tiles - _ring_mean(tiles)], dim=-1)
            return (planes * windows.kept.transpose(1, 2)[..., None, None]).flatten(1, 3).permute(0, 3, 1, 2)

    def forward(self, windows: BipolarWindows) -> Tensor:
        features = self.trunk_features(self.images(windows))
        with full_precision(features):
            return self.head(self.pool(self.dropout(features.float()))).unsqueeze(1)
