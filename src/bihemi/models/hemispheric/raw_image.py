"""The signal itself as a picture: each derivation is folded into interleaved rows.

This is our own design, with no published score. It takes its idea from the second place in the competition
(https://www.kaggle.com/competitions/hms-harmful-brain-activity-classification), whose models were much larger and read
the whole head as one image; see `folded_image.py`.

    the wide stream                             (batch, 2 hemispheres, 10 derivations, 10000 samples)
    every tenth sample in a row                 (batch, 2, 10, 10 rows, 1000 columns)
    one above another, with a quality plane     (batch, 2, 2 planes, 100, 1000)
    trunk and symmetric head (see `image.py`)   (batch, 2 heads, 6 classes)
"""

from dataclasses import dataclass

from torch import Tensor

from bihemi.errors import require
from bihemi.models.image import WideConfig, WideNetwork
from bihemi.models.network import TYPICAL_MILLIVOLTS, Windows


@dataclass(frozen=True)
class Config(WideConfig):
    """The [model] keys. A column holds `stride` samples, one in each of its `rows`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.rows == self.stride, f"model.rows ({self.rows}) must equal model.stride ({self.stride})")


class Network(WideNetwork):
    config: Config

    def tiles(self, windows: Windows) -> Tensor:
        """Fold each derivation so that row r holds samples r, r + rows, r + 2 rows and so on."""
        return (windows.signal / TYPICAL_MILLIVOLTS).unflatten(-1, (-1, self.config.rows)).transpose(-2, -1)
