"""Which models the stack has. docs/grasp.md explains each key."""

import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from bihemi.errors import listing, require
from bihemi.training.config import Schedule

BUILTIN = Path(__file__).parent / "recipes"
BANDS = ("1-15", "7-30", "20-35", "70-150")
FEATURE_SETS = (
    "bank",
    "delayed",
    *(f"{kind}-{band}" for kind in ("state", "event") for band in BANDS),
    "erp",
    "bank+cov",
)
LEVEL1_NETWORKS = ("cnn-time", "cnn", "gru")


@dataclass(frozen=True)
class Level2Model:
    kind: Literal["xgboost", "gru", "mlp", "cnn"]
    seconds: float = 3.0  # of history
    points: int = 12
    spacing: Literal["linear", "log"] = "linear"
    inputs: tuple[str, ...] = ("",)  # the level-1 models whose names start with one of these
    bagging: Literal["none", "subjects", "models"] = "none"
    activation: Literal["relu", "prelu"] = "relu"  # of a network's dense layers
    layers: int = 1  # how many dense layers a network has before its output

    def __post_init__(self) -> None:
        require(self.seconds >= 0 and self.points >= 1, "a level-2 model needs seconds from 0 and points from 1")
        require(self.layers >= 1, "a level-2 model needs layers from 1")
        if self.kind == "xgboost":
            require(self.activation == "relu" and self.layers == 1, "activation and layers are for networks only")


@dataclass(frozen=True)
class GraspRecipe:
    name: str = ""
    step_seconds: float = 0.04  # between outputs; each is held until the next
    level1: tuple[str, ...] = ()  # "<features>.lda", "<features>.logistic", or a network
    level1_rows: int = 30_000  # at most this many training rows per subject
    level1_bags: int = 4  # of each CNN
    scale_seconds: float = 30.0  # level 2 standardises its inputs by this much of their past; 0 keeps one scale
    level2: dict[str, Level2Model] = field(default_factory=dict)
    level2_rows: int = 30_000
    level2_bags: int = 15
    level3: bool = True  # otherwise the result is level 2's plain mean
    width: int = 64
    trees: int = 60
    seed: int = 0
    training: Schedule = field(default_factory=Schedule)
    level3_inputs: tuple[str, ...] = ()  # the level-2 models that are fitted and read; by default all
    level3_bags: int = 1  # several level-3 models each read another subset of level 2, and are averaged

    def __post_init__(self) -> None:
        known = [f"{features}.{learner}" for features in FEATURE_SETS for learner in ("lda", "logistic")]
        unknown = [name for name in self.level1 if name not in (*known, *LEVEL1_NETWORKS)]
        require(not unknown, f"level1 has no model {listing(unknown)}")
        require(self.level1 and self.level2, "level1 and level2 each need a model")
        require(len(set(self.level1)) == len(self.level1), "level1 lists a model twice")
        sizes = (
            self.step_seconds,
            self.level1_rows,
            self.level1_bags,
            self.level2_rows,
            self.level2_bags,
            self.level3_bags,
            self.width,
            self.trees,
        )
        require(min(sizes) > 0 and self.seed >= 0, "steps, rows, bags, width and trees must be above 0")
        require(self.scale_seconds >= 0, "scale_seconds must not be negative")
        require(self.training.decay == "cosine", "training.decay must be cosine")
        for name in (self.name, *self.level2):
            require(re.fullmatch(r"\w[\w .-]*", name), f"{name!r} cannot name a file")
        for name, model in self.level2.items():
            require(
                any(each.startswith(model.inputs) for each in self.level1),
                f"level2.{name}.inputs match no level-1 model",
            )
        unknown = [name for name in self.level3_inputs if name not in self.level2]
        require(not unknown, f"level3_inputs names {listing(unknown)}, which level2 does not have")
        require(self.level3 or self.level3_bags == 1, "level3_bags needs level3 = true")

    @property
    def used_level2(self) -> dict[str, Level2Model]:
        """These level-2 models are read by level 3, and no others are fitted."""
        used = self.level3_inputs or self.level2
        return {name: model for name, model in self.level2.items() if name in used}

    def fingerprinted(self) -> dict[str, Any]:
        """Return the values that a stack's folder is named after.

        Some keys count only when they are set, so that stacks which were stored without them keep their folders.
        """
        values = _without_defaults(self, ("level3_inputs", "level3_bags"))
        for name, model in self.level2.items():
            values["level2"][name] = _without_defaults(model, ("activation", "layers"))
        return values


def _without_defaults(config: GraspRecipe | Level2Model, keys: tuple[str, ...]) -> dict[str, Any]:
    values = asdict(config)
    for key in keys:
        if values[key] == getattr(type(config), key):
            del values[key]
    return values
