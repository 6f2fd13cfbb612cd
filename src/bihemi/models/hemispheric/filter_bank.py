"""A learned bank of filters, shared by all derivations, draws the rows of each tile.

This is our own design, with no published score. It takes its idea from the competition's first place and from VIPEEGNet
(https://arxiv.org/abs/2507.08874), whose faithful form is `vipeegnet.py`. Unlike those, it reads each hemisphere alone.

    the wide stream                              (batch, 2 hemispheres, 10 derivations, 10000 samples)
    ten filters with a stride of 10, batch norm  (batch, 2, 10, 10 rows, 1000 columns)
    one above another, with a quality plane      (batch, 2, 2 planes, 100, 1000)
    trunk and symmetric head (see `image.py`)    (batch, 2 heads, 6 classes)
"""

from dataclasses import dataclass

from torch import Tensor, nn

from bihemi.errors import require
from bihemi.models.image import WideConfig, WideNetwork
from bihemi.models.network import TYPICAL_MILLIVOLTS, Windows


@dataclass(frozen=True)
class Config(WideConfig):
    """The [model] keys. `rows` is the number of filters."""

    kernel: int = 31  # the filters' length in samples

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
        channels = windows.signal.flatten(0, 2).unsqueeze(1) / TYPICAL_MILLIVOLTS  # (batch x 20, 1, samples)
        return self.bank(channels).unflatten(0, (-1, 2, 10))
