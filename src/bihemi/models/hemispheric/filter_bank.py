"""A learned bank of filters, shared by all derivations, draws the rows of each tile."""

from dataclasses import dataclass

from torch import Tensor, nn

from bihemi.errors import require
from bihemi.models.image import WideConfig, WideNetwork
from bihemi.models.network import TYPICAL_MILLIVOLTS, Windows


@dataclass(frozen=True)
class Config(WideConfig):
    kernel: int = 31

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.kernel > 0 and self.kernel % 2, "model.kernel must be odd and above 0")


class Network(WideNetwork):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.bank = nn.Sequential(
            nn.Conv1d(1, config.rows, config.kernel, config.stride, config.kernel // 2, bias=False),
            nn.BatchNorm1d(config.rows),
        )

    def tiles(self, windows: Windows) -> Tensor:
        channels = windows.signal.flatten(0, 2).unsqueeze(1) / TYPICAL_MILLIVOLTS
        return self.bank(channels).unflatten(0, (-1, 2, 10))
