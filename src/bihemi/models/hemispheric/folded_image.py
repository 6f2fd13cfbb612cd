"""The second place's raw image: the band-passed signal of the whole head, folded into a picture for EfficientNet-B5.

Source: the notebook https://www.kaggle.com/code/cooolz/eeg-raw-model and its author's training code,
https://github.com/610265158/HMS-eeg-comp. The trunk is from Tan and Le (2019), https://arxiv.org/abs/1905.11946. The
author's checkpoints load into this network. `seconds` is our addition, for small models on a CPU.

    bipolar derivations, in microvolts              (batch, 16 derivations, 10000 samples)
    every tenth sample in a row, in three planes    (batch, 3, 160, 1000)
    trunk                                           (batch, 2048, 5, 32)
    mean of the whole map                           (batch, 2048)
    dropout, linear                                 (batch, 1 head, 6 classes)
"""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor, nn

from bihemi.dsp.conditioning import SFREQ
from bihemi.errors import require
from bihemi.models.head import N_CLASSES
from bihemi.models.hemispheric.vipeegnet import lateral_chains_first
from bihemi.models.network import BipolarWindows, central_span, full_precision, largest_trunk_output
from bihemi.models.trunk import TrunkConfig, TrunkNetwork

_ROWS = 10  # for each derivation
_PLANES = 3  # all alike, since the trunk was made for colour


@dataclass(frozen=True)
class Config(TrunkConfig):
    """The [model] keys. The defaults are the original's."""

    trunk: str = "efficientnet_b5.sw_in12k_ft_in1k"  # tf_efficientnet_b5 has the same tensors, but pads otherwise
    dropout: float = 0.5
    seconds: int = 50  # how much of the window's middle is read

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.dropout < 1, "model.dropout must lie in [0, 1)")
        require(1 <= self.seconds <= 50, "model.seconds must be 1 to 50")


class Network(TrunkNetwork):
    """This network reads all sixteen derivations as one image, so it tells the left side from the right."""

    stream = "bipolar"
    usual_checkpointed_blocks = 8  # by count, a step then takes 8.4 GB instead of 14.5
    renames = (
        (r"^model\.classifier\.(weight|bias)$", ""),  # ImageNet's, which the original stores and never runs
        (r"^model\.", "trunk."),
        (r"^fc\.", "head."),
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.span = central_span(config.seconds)
        self.n_pixels = 16 * config.seconds * SFREQ
        self.build_trunk(config.trunk, _PLANES, config.gradient_checkpointing)
        self.dropout = nn.Dropout(config.dropout)
        self.head = nn.Linear(self.trunk.num_features, N_CLASSES)

    @cached_property
    def largest_activation(self) -> int:
        return largest_trunk_output(self.trunk, _PLANES, self.n_pixels)

    def images(self, windows: BipolarWindows) -> Tensor:
        """Return the image, (batch, 3, 160, columns), in microvolts that are neither scaled nor centred.

        Sample 10 c + k of derivation d stands in row 10 d + k of column c.
        """
        microvolts = 1000 * lateral_chains_first(windows)  # (batch, 16, samples)
        folded = microvolts.unflatten(-1, (-1, _ROWS)).transpose(2, 3)  # (batch, 16, 10 rows, columns)
        return self.stacked([folded.flatten(1, 2)] * _PLANES)

    def forward(self, windows: BipolarWindows) -> Tensor:
        features = self.trunk_features(self.images(windows))  # (batch, features, rows, columns)
        with full_precision(features):
            pooled = features.float().mean((2, 3))
            return self.head(self.dropout(pooled)).unsqueeze(1)
