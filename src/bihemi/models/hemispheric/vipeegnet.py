"""VIPEEGNet: learned filters fold the raw signal into a colour image for an ImageNet trunk.

Source: Sun and others (2025), https://arxiv.org/abs/2507.08874. The trunk is EfficientNetV2-B3 (Tan and Le, 2021,
https://arxiv.org/abs/2104.00298). The original is written in Keras. This is the same network in PyTorch, which starts
from timm's port of the ImageNet weights. `seconds` and `gain` are our additions, for small models on a CPU.

    bipolar derivations, as grey levels from 0 to 1   (batch, 16 derivations, 10000 samples)
    30 filters of 10 samples, with a stride of 10     (batch, 16, 1000 columns, 30)
    ten rows a derivation in each of three planes     (batch, 3, 160, 1000)
    trunk                                             (batch, 1536, 5, 32)
    mean of the two middle columns                    (batch, 1536)
    dropout, linear                                   (batch, 1 head, 6 classes)
"""

from dataclasses import dataclass

import torch
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD
from torch import Tensor, nn
from torch.nn import functional

from bihemi.dsp.conditioning import SFREQ
from bihemi.errors import require
from bihemi.models.head import N_CLASSES
from bihemi.models.network import BipolarWindows, central_span, full_precision
from bihemi.models.trunk import TrunkConfig, TrunkNetwork

_TAPS = 10  # also the stride, and the rows that a derivation gets in each of the three planes
_RANGE_MILLIVOLTS = 2.048  # from black to white: the original maps -1,024 to 1,024 microvolts onto its grey levels


@dataclass(frozen=True)
class Config(TrunkConfig):
    """The [model] keys. The defaults are the original's."""

    trunk: str = "tf_efficientnetv2_b3.in1k"
    drop_path: float = 0.2 * 32 / 21  # Keras reaches 0.2 at the block count before its depth multiplier
    dropout: float = 0.5
    seconds: int = 50  # how much of the window's middle is read
    gain: float = 1.0  # widens the contrast; a short run has no time to learn how faint EEG is on this scale

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.drop_path < 1 and 0 <= self.dropout < 1, "model.drop_path and dropout must lie in [0, 1)")
        require(1 <= self.seconds <= 50 and self.gain > 0, "model.seconds must be 1 to 50, and model.gain above 0")


def lateral_chains_first(windows: BipolarWindows) -> Tensor:
    """Return the signal as (batch, 16 derivations, samples), with zeros for the derivations that are taken away.

    The left and right lateral chains come first, and then the parasagittal ones.
    """
    by_chain = (windows.signal * windows.kept).unflatten(2, (2, 4))  # (batch, 2 sides, 2 chains, 4, samples)
    return by_chain.transpose(1, 2).flatten(1, 3)


class Network(TrunkNetwork):
    stream = "bipolar"
    colour_mean: Tensor
    colour_spread: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.span, self.gain = central_span(config.seconds), config.gain
        self.filters = nn.Parameter(torch.eye(_TAPS).repeat(3, 1).unsqueeze(1))  # each starts as a single tap
        self.build_trunk(config.trunk, 3, config.gradient_checkpointing, drop_path_rate=config.drop_path)
        self.dropout, self.head = nn.Dropout(config.dropout), (head := nn.Linear(self.trunk.num_features, N_CLASSES))
        nn.init.xavier_uniform_(head.weight)  # as Keras starts a dense layer
        nn.init.zeros_(head.bias)
        for name, values in (("colour_mean", IMAGENET_DEFAULT_MEAN), ("colour_spread", IMAGENET_DEFAULT_STD)):
            self.register_buffer(name, torch.tensor(values).view(3, 1, 1), persistent=False)
        # The image has a pixel for each sample of 16 derivations, and the trunk's first layers some 16 values a pixel.
        self.largest_activation = 16 * config.seconds * SFREQ * 16

    def images(self, windows: BipolarWindows) -> Tensor:
        """Return the image, (batch, 3, 160, columns), standardised as for ImageNet."""
        with full_precision(windows.signal):
            signal = lateral_chains_first(windows)
            grey = (signal * (self.gain / _RANGE_MILLIVOLTS) + 0.5).clamp(0, 1)  # (batch, 16, samples)
            filtered = functional.linear(grey.unflatten(-1, (-1, _TAPS)), self.filters.squeeze(1))  # 30 a column
            image = filtered.unflatten(-1, (3, _TAPS)).permute(0, 3, 1, 4, 2).flatten(2, 3)
            return (image - self.colour_mean) / self.colour_spread

    def forward(self, windows: BipolarWindows) -> Tensor:
        features = self.trunk_features(self.images(windows))  # (batch, features, rows, columns)
        n_columns = features.shape[-1]
        with full_precision(features):
            # The label describes the middle of the window, so only the middle one or two columns are read.
            middle = features[..., (n_columns - 1) // 2 : n_columns // 2 + 1].float().mean((2, 3))
            return self.head(self.dropout(middle)).unsqueeze(1)

    def after_update(self) -> None:
        """Make each filter a weighted mean again, so that the image keeps its range."""
        self.filters.abs_().div_(self.filters.sum(dim=-1, keepdim=True))
