"""What `bihemi erp` compares, and how its networks train."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bihemi.errors import require
from bihemi.training.config import Schedule

BUILTIN = Path(__file__).parent / "recipes"
ModelName = Literal["plnet", "plnet-no-permute", "eegnet", "deepconvnet", "hdca", "swfp", "xdawn", "lda", "ensemble"]
ENSEMBLE = "ensemble"


@dataclass(frozen=True)
class ErpRecipe(Schedule):
    name: str = ""
    models: tuple[ModelName, ...] = ("plnet",)
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.models and self.seed >= 0 and self.batch_size > 1, "give models, a seed from 0 and a batch_size from 2"
        )
        require(ENSEMBLE not in self.models or len(self.members) > 1, "models needs two others for an ensemble")

    @property
    def members(self) -> list[str]:
        """The single models. Two or more always get an ensemble, whether `models` names it or not."""
        return [name for name in dict.fromkeys(self.models) if name != ENSEMBLE]
