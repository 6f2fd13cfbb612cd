"""A SeqCLR encoder on every derivation, then a small convolutional classifier.

Source: Mohsenvand, Izadi and Maes (2020), https://proceedings.mlr.press/v136/mohsenvand20a.html. The encoder is the
paper's, and `bihemi pretrain` trains it on single channels without labels. The classifier is ours: it reads the
channel quality too, and ends in the symmetric head. There is no published score on this competition.

    the middle 20 s of the wide stream          (batch, 2 hemispheres, 10 derivations, 4000 samples)
    encoder, on each derivation alone           (batch x 2, 4 features, 10, 4000)
    down to 40 Hz, with the quality as a plane  (batch x 2, 65, 10, 800 frames)
    three strided convolutions                  (batch x 2, 64, 10, 45)
    symmetric head                              (batch, 2 heads, 6 classes)
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self

import torch
from torch import Tensor, nn

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ
from bihemi.errors import require
from bihemi.models.head import HeadConfig, SymmetricHead
from bihemi.models.network import TYPICAL_MILLIVOLTS, ChannelNetwork, Windows, central_span
from bihemi.models.sequence_encoders import N_FEATURES, ConvolutionalEncoder, RecurrentEncoder


@dataclass(frozen=True)
class Config(HeadConfig):
    """The [model] keys. `sequence_encoders.py` explains those of the encoder."""

    encoder: Literal["recurrent", "convolutional"] = "recurrent"
    branches: tuple[int, int, int] = (256, 128, 64)
    units: int = 2
    unit_width: int = 128  # recurrent only
    kernels: tuple[int, int, int] = (128, 64, 16)  # convolutional only
    frozen: bool = False  # true trains the classifier alone
    seconds: int = 20  # how much of the window's middle is read
    classifier_width: int = 64

    def __post_init__(self) -> None:
        sizes = (*self.branches, *self.kernels, self.units, self.unit_width, self.classifier_width)
        require(min(sizes) > 0, "the model's widths, kernels and units must be above 0")
        require(1 <= self.seconds <= 50, "model.seconds must lie between 1 and 50")


def _block(n_in: int, n_out: int, kernel: tuple[int, int], stride: int) -> nn.Sequential:
    padding = (kernel[0] // 2, kernel[1] // 2)
    return nn.Sequential(
        nn.Conv2d(n_in, n_out, kernel, (1, stride), padding, bias=False), nn.BatchNorm2d(n_out), nn.ELU()
    )


class Network(ChannelNetwork):
    stream = "wide"
    encoder_width = N_FEATURES

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.span, self.frozen = central_span(config.seconds), config.frozen
        if config.encoder == "recurrent":
            self.encoder = RecurrentEncoder(config.branches, config.unit_width, config.units)
        else:
            self.encoder = ConvolutionalEncoder(config.branches, config.kernels, config.units)
        self.encoder.requires_grad_(not config.frozen)
        width = config.classifier_width
        self.to_frames = _block(N_FEATURES, width, (1, 2 * SAMPLES_PER_FRAME + 1), SAMPLES_PER_FRAME)
        self.classifier = nn.Sequential(
            *(_block(n_in, n_out, (1, 7), 3) for n_in, n_out in pairwise([width + 1, width, width])),
            _block(width, width, (3, 5), 2),  # only this one mixes neighbouring derivations
        )
        self.head = SymmetricHead(width, config)
        # The encoder's joined branches, for 20 derivations.
        self.largest_activation = 20 * config.seconds * SFREQ * sum(config.branches)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.train(mode and not self.frozen)  # frozen includes the batch norms' statistics
        return self

    def encode_channels(self, signal: Tensor, quality: Tensor) -> Tensor:
        return self.encoder(signal.unsqueeze(1) / TYPICAL_MILLIVOLTS)

    def features(self, windows: Windows) -> Tensor:
        encoded = self.encode_channels(windows.signal.flatten(0, 2), windows.quality.flatten(0, 2))
        frames = self.to_frames(encoded.unflatten(0, (-1, 10)).transpose(1, 2))  # (batch x 2, width, 10, frames)
        quality = windows.quality.flatten(0, 1).unsqueeze(1)  # (batch x 2, 1, 10, frames)
        return self.classifier(torch.cat([frames, quality.to(frames.dtype)], dim=1)).unflatten(0, (-1, 2))
