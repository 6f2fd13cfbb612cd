"""The keys of a recipe's [pretrain] table. docs/pretraining.md explains each."""

from dataclasses import dataclass
from typing import Literal

from bihemi.errors import require
from bihemi.training.config import Schedule


@dataclass(frozen=True)
class Pretraining(Schedule):
    epochs: int = 30
    batch_size: int = 128
    seconds: float = 20.0
    temperature: float = 0.05
    readout: Literal["lstm", "pooled"] = "lstm"  # the projector: the paper's, or one that reads statistics over time
    projector: tuple[int, int, int] = (256, 128, 64)  # the LSTMs' widths
    channels_per_window: int = 4  # an epoch draws this many channels per 50 s of recording

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.seconds >= 1, "pretrain.seconds must be at least 1")
        require(self.batch_size >= 2 and self.decay == "cosine", "pretrain needs a batch_size of 2 and cosine decay")
        require(
            min(self.temperature, self.channels_per_window, *self.projector) > 0, "pretrain's sizes must be above 0"
        )
