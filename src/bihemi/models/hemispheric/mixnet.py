"""The third place's best 2D model: mel spectrograms, zoomed in around the label, through MixNet.

Source: configuration cfg_5a of the team that came third in the competition,
https://www.kaggle.com/competitions/hms-harmful-brain-activity-classification. The trunk is MixNet-XL (Tan and Le, 2019,
https://arxiv.org/abs/1907.09595). The sizes and bands in this file are that team's, and their checkpoints load into it.

Ours differs in one way. The original floors the decibels under the maximum of its whole batch, so that a prediction
depends on the other windows in it. We use each window's own maximum.

    bipolar derivations                           (batch, 2 sides, 8 derivations, 10000 samples)
    a spectrogram of the whole 50 s               (batch, 8, 2, 64 mels, 313 columns)
    a finer one, the zoom, of 12 s at the label   (batch, 8, 2, 64, 601)
    the zoom in place of 62 of the 313 columns    (batch, 8, 2, 64, 852)
    stacked, with two planes of differences       (batch, 3 planes, 1024, 852)
    trunk                                         (batch, 1536, 32, 27)
    dropout, generalised mean, linear             (batch, 1 head, 6 classes)
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from bihemi.dsp.conditioning import SFREQ, WINDOW_FRAMES, WINDOW_SECONDS
from bihemi.errors import require
from bihemi.models.head import N_CLASSES, GeneralisedMean
from bihemi.models.mel import MelDecibels, floored, mel_filters
from bihemi.models.network import TYPICAL_MILLIVOLTS, BipolarWindows, full_precision
from bihemi.models.trunk import TrunkConfig, TrunkNetwork

_SAMPLES, _ZOOM_SAMPLES = WINDOW_SECONDS * SFREQ, 12 * SFREQ  # the zoom has the labelled 10 s and 1 s on each side
_BAND_HZ = (0.53, 30)
_DEPTH_DECIBELS = 100  # shown under the window's peak


@dataclass(frozen=True)
class Config(TrunkConfig):
    """The [model] keys. The defaults are the original's, and lengths are in samples."""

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
    # Half a taper of padding centres each column on its hop. The least power is -100 dB.
    return MelDecibels(mel_filters(n_fft, SFREQ, _BAND_HZ, n_mels), window, hop, window // 2, 1e-10)


def _ring_mean(tiles: Tensor) -> Tensor:
    """Average each derivation's two neighbours. Axis 1 of `tiles` is a side's eight derivations.

    They form a ring, which runs down the lateral chain and back up the parasagittal one.
    """

    def along_ring(x: Tensor) -> Tensor:  # its own inverse
        return torch.cat([x[:, :4], x[:, 4:].flip(1)], dim=1)

    ring = along_ring(tiles)
    return along_ring(ring.roll(1, 1) + ring.roll(-1, 1)) / 2


def _splice(whole: Tensor, zoom: Tensor, centre: Tensor) -> Tensor:
    """Replace the fifth of `whole` around each window's `centre` sample by all of `zoom`.

    Both are (batch, 8, 2, mels, columns). A result is whole[:start], then the zoom, then whole[start + n_replaced:].
    Each window has its own start, so slicing would need a loop over the batch. Instead the two are set side by side,
    and each column of the result is picked from there.
    """
    n_whole, n_zoom = whole.shape[-1], zoom.shape[-1]
    n_replaced = 2 * (n_whole // 10)  # the labelled 10 s of the 50, as an even number
    centre_column = n_whole * centre.view(-1, 1, 1, 1, 1) // _SAMPLES
    start = (centre_column - n_replaced // 2).clamp(0, n_whole - n_replaced - 1)

    column = torch.arange(n_whole - n_replaced + n_zoom, device=whole.device)
    in_zoom, after_zoom = n_whole + (column - start), column - n_zoom + n_replaced  # where it lies in the joined two
    source = torch.where(column < start, column, torch.where(column < start + n_zoom, in_zoom, after_zoom))
    return torch.cat([whole, zoom], dim=-1).take_along_dim(source, dim=-1)


class Network(TrunkNetwork):
    stream = "bipolar"
    span = (0, WINDOW_FRAMES)
    fresh_stem = True
    usual_checkpointed_blocks = 6
    renames = ((r"^preprocessing2?\..*", ""), (r"^backbone", "trunk"), (r"^global_pool\.p", "pool.exponent"))

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.whole = _decibels(n_fft=512, window=128, hop=config.hop, n_mels=config.mels)
        self.zoom = _decibels(n_fft=2048, window=config.zoom_window, hop=config.zoom_hop, n_mels=config.mels)
        self.build_trunk(config.trunk, 3, config.gradient_checkpointing, drop_path_rate=config.drop_path)
        self.dropout, self.pool = nn.Dropout(config.dropout), GeneralisedMean(floor=1e-6)
        self.head = nn.Linear(self.trunk.num_features, N_CLASSES)
        # Sixteen tiles. MixNet's first expansion holds some 32 values for each pixel of the image.
        self.largest_activation = 16 * config.mels * (_SAMPLES // config.hop + _ZOOM_SAMPLES // config.zoom_hop) * 32

    def tiles(self, windows: BipolarWindows) -> Tensor:
        """Return each derivation's spectrogram with its zoom, as (batch, 8 derivations, 2 sides, mels, columns)."""
        signal = windows.signal.transpose(1, 2) / TYPICAL_MILLIVOLTS  # (batch, 8, 2, samples)
        first = (windows.centre.view(-1, 1, 1, 1) - _ZOOM_SAMPLES // 2).clamp(0, _SAMPLES - _ZOOM_SAMPLES)
        near_label = signal.take_along_dim(first + torch.arange(_ZOOM_SAMPLES, device=signal.device), dim=-1)
        whole = floored(self.whole(signal), _DEPTH_DECIBELS, axes=(1, 2, 3, 4))
        zoom = floored(self.zoom(near_label), _DEPTH_DECIBELS, axes=(1, 2, 3, 4))
        return _splice(whole, zoom, windows.centre)

    def images(self, windows: BipolarWindows) -> Tensor:
        """Return the image, (batch, 3 planes, 16 x mels, columns).

        The planes are the tiles, their differences from the mean of the other 15, and those from their two neighbours.
        """
        with full_precision(windows.signal):
            tiles = self.tiles(windows)
            others = (tiles.sum((1, 2), keepdim=True) - tiles) / 15
            planes = torch.stack([tiles, tiles - others, tiles - _ring_mean(tiles)], dim=-1)  # planes last in memory
            return (planes * windows.kept.transpose(1, 2)[..., None, None]).flatten(1, 3).permute(0, 3, 1, 2)

    def forward(self, windows: BipolarWindows) -> Tensor:
        features = self.trunk_features(self.images(windows))  # (batch, features, rows, columns)
        with full_precision(features):
            return self.head(self.pool(self.dropout(features.float()))).unsqueeze(1)
