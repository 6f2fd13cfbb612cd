"""The spectrogram tiles and quality masks that bilzard's two 2D models share."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from bihemi.dsp.conditioning import FRAME_RATE
from bihemi.errors import require
from bihemi.models.head import HeadConfig
from bihemi.models.mel import MelDecibels, mel_filters
from bihemi.models.trunk import TrunkConfig

TAPER_FRAMES = 64
DEPTH_DECIBELS = 60


@dataclass(frozen=True)
class TileConfig(HeadConfig, TrunkConfig):
    n_fft: int = 256  # there are half as many mel bands
    hop: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.n_fft in (64, 128, 256, 512), "model.n_fft must be 64, 128, 256 or 512")
        require(self.hop in (8, 16, 32, 64), "model.hop must be 8, 16, 32 or 64")


def tile_decibels(config: TileConfig) -> MelDecibels:
    filters = mel_filters(config.n_fft, FRAME_RATE, (0, FRAME_RATE / 2), config.n_fft // 2)
    return MelDecibels(filters, TAPER_FRAMES, config.hop, (TAPER_FRAMES - config.hop) // 2, 1e-8)


def standardised(decibels: Tensor) -> Tensor:
    return (decibels + 37.52) / 16.10


def quality_mask(quality: Tensor, frames: int, hop: int) -> Tensor:
    """(batch, 2, derivations, 1, columns): the mean quality of `frames` around each column."""
    padded = functional.pad(quality.flatten(0, 1), [(frames - hop) // 2] * 2, "replicate")
    return functional.avg_pool1d(padded, frames, hop).unflatten(0, (-1, 2)).unsqueeze(-2)
