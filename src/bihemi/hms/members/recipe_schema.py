"""Everything that defines a competition model and its training. docs/recipes.md explains each key."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bihemi.dsp.conditioning import Preprocessing
from bihemi.errors import require
from bihemi.hms.members.pretraining_schema import Pretraining
from bihemi.training.config import Schedule

BUILTIN = Path(__file__).parents[1] / "recipes"
DEFAULT_ENSEMBLE = ("eeg1d", "spec2d", "vipeegnet", "mixnet", "squeezeformer")  # RECIPES in the checkout's settings
UNLISTED_ENSEMBLE = ("eeg1d", "canvas2d", "rawimage", "filterbank", "scalogram")  # for settings without RECIPES
WEIGHT_WORDS = ("hub", "random", "pretrained")


@dataclass(frozen=True)
class Augmentation:
    """Probabilities, but for the last."""

    swap: float = 0.5
    permute: float = 0.3
    mask: float = 0.3
    cutmix: float = 0.0
    mixup: float = 0.0
    hide_context: float = 0.2
    shift_seconds: float = 0.0

    def __post_init__(self) -> None:
        for name in ("swap", "permute", "mask", "cutmix", "mixup", "hide_context"):
            require(0 <= getattr(self, name) <= 1, f"augment.{name} must lie between 0 and 1")
        require(0 <= self.shift_seconds <= 20, "augment.shift_seconds must lie between 0 and 20")


@dataclass(frozen=True)
class Recipe(Schedule):
    name: str = ""
    model: dict[str, Any] = field(default_factory=dict)  # `name`, and the keys of that model's Config
    weights: str = "hub"
    seeds: tuple[int, ...] = (0,)
    vote_schedule: float = 1.0  # the share of the epochs after which only high-vote rows count
    forward_low_votes: bool = False
    test_shifts_seconds: tuple[float, ...] = (0.0,)
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    augment: Augmentation = field(default_factory=Augmentation)
    pretrain: Pretraining = field(default_factory=Pretraining)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(re.fullmatch(r"\w[^/\\:*?\"<>|\x00-\x1f]{0,99}", self.name), f"name {self.name!r} cannot name a folder")
        require(isinstance(self.model.get("name"), str), "model.name is missing")
        require(self.batch_size >= 2, "batch_size must be at least 2, for batch norm")
        require(self.decay == "cosine", "decay must be cosine, since stopping on the fold's score would flatter it")
        require(self.seeds and min(self.seeds) >= 0, "seeds must list whole numbers from 0")
        require(0 <= self.vote_schedule <= 1, "vote_schedule must lie between 0 and 1")
        shifts = self.test_shifts_seconds
        require(shifts and max(map(abs, shifts)) <= 20, "test_shifts_seconds must list shifts of at most 20")

    @property
    def first_high_vote_epoch(self) -> int:
        return math.ceil(self.vote_schedule * self.epochs - 1e-9)
