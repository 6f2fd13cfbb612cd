"""The signal itself as a picture: each derivation folded into interleaved rows."""

from dataclasses import dataclass

from torch import Tensor

from bihemi.errors import require
from bihemi.models.image import WideConfig, WideNetwork
from bihemi.models.network import TYPICAL_MILLIVOLTS, Windows


@dataclass(frozen=True)
class Config(WideConfig):
    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.rows == self.stride, f"model.rows ({self.rows}) must equal model.stride ({self.stride})")


class Network(WideNetwork):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.rows = config.rows

    def tiles(self, windows: Windows) -> Tensor:
        """Row r holds samples r, r + rows, r + 2 rows and so on."""
        return (windows.signal / TYPICAL_MILLIVOLTS).unflatten(-1, (-1, self.rows)).transpose(-2, -1)
