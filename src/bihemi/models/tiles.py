"""The spectrogram tiles and quality masks of bilzard's 2D models.

A tile is one derivation's spectrogram, from 0 to 20 Hz. The constants are those of his released configurations
(https://github.com/bilzard/kaggle-hms-public), and his checkpoints expect them.
"""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from bihemi.dsp.conditioning import FRAME_RATE
from bihemi.errors import require
from bihemi.models.head import HeadConfig
from bihemi.models.mel import MelDecibels, mel_filters
from bihemi.models.trunk import TrunkConfig

TAPER_FRAMES = 64  # 1.6 s
DEPTH_DECIBELS = 60  # shown under the peak; a flat derivation would otherwise lie far below all the others


@dataclass(frozen=True)
class TileConfig(HeadConfig, TrunkConfig):
    """The [model] keys that `spec2d` and `ablation2d` share."""

    n_fft: int = 256  # there are half as many mel bands
    hop: int = 16  # frames from one column to the next

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.n_fft in (64, 128, 256, 512), "model.n_fft must be 64, 128, 256 or 512")
        require(self.hop in (8, 16, 32, 64), "model.hop must be 8, 16, 32 or 64")


def tile_decibels(config: TileConfig) -> MelDecibels:
    """Build the layer that turns 2,048 frames into a tile of n_fft / 2 mel bands by 2,048 / hop columns."""
    filters = mel_filters(config.n_fft, FRAME_RATE, (0, FRAME_RATE / 2), config.n_fft // 2)
    # This padding makes the columns come out even. The least power is -80 dB, that of a derivation that is all zeros.
    return MelDecibels(filters, TAPER_FRAMES, config.hop, (TAPER_FRAMES - config.hop) // 2, 1e-8)


def standardised(decibels: Tensor) -> Tensor:
    """Bring the decibels of a signal in millivolts to about zero mean and unit spread.

    bilzard uses a fixed mean of -37.52 dB and a fixed standard deviation of 16.10 dB. Unlike each window's own
    statistics, these leave the network able to see how large the signal is.
    """
    return (decibels + 37.52) / 16.10


def quality_mask(quality: Tensor, frames: int, hop: int) -> Tensor:
    """Average the quality, (batch, 2, derivations, frames), over `frames` around each column of a tile.

    The result is (batch, 2, derivations, 1, columns), which broadcasts along the tile's frequencies.
    """
    padded = functional.pad(quality.flatten(0, 1), [(frames - hop) // 2] * 2, "replicate")
    return functional.avg_pool1d(padded, frames, hop).unflatten(0, (-1, 2)).unsqueeze(-2)
