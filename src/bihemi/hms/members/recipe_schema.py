"""Everything that defines a competition model and its training. docs/recipes.md explains each key."""

import math
import re
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Self

from bihemi.dsp.conditioning import Bandpass, Preprocessing
from bihemi.errors import require
from bihemi.hms.inputs import AugmentTable, kind_of
from bihemi.hms.members.expectations import Expectations
from bihemi.hms.members.pretraining_schema import Pretraining
from bihemi.training.config import Schedule, merge, restore

BUILTIN = Path(__file__).parents[1] / "recipes"
DEFAULT_ENSEMBLE = ("vipeegnet", "mixnet-light", "eeg1d", "squeezeformer", "spec2d")  # the checkout's RECIPES
UNLISTED_ENSEMBLE = ("eeg1d", "canvas2d", "rawimage", "filterbank", "scalogram")  # for settings without RECIPES
WEIGHT_WORDS = ("hub", "random", "pretrained")


_STAGE_KEYS = (
    *("start", "batch_size", "learning_rate", "final_learning_rate", "warmup_epochs", "weight_decay"),
    *("accumulate", "clip_norm", "rows", "loss", "augment"),
)


@dataclass(frozen=True)
class Rows:
    """An epoch has one label row of each group."""

    group: Literal["eeg", "votes"] = "eeg"  # votes: the rows of an EEG that have the same votes
    # central: the row that overlaps the group's others most.
    # random-alike: any row of the EEG with the group's votes for the five patterns, whatever it has for "other".
    pick: Literal["random", "central", "random-alike"] = "random"
    fewest_votes: int = 0
    last_batch: Literal["spread", "keep", "drop"] = "spread"

    def __post_init__(self) -> None:
        require(self.pick != "random-alike" or self.group == "votes", 'rows.pick random-alike needs rows.group "votes"')


@dataclass(frozen=True)
class Loss:
    """The KL of each row, and how much it counts."""

    # votes: a mean weighted by the vote totals. scaled: the mean of the KL times total / unit_votes.
    # tiers: the sum of each tier's mean times its weight; rows above the last of tier_votes have a weight of 1.
    weight: Literal["votes", "scaled", "equal", "tiers"] = "votes"
    unit_votes: float = 20.0
    tier_votes: tuple[int, ...] = (2, 7)  # the most in each tier
    tier_weights: tuple[float, ...] = (0.3, 0.5)
    tier_fade: float = 1.2  # they are multiplied by 1 - tier_fade x the share of the epochs that is over
    tier_floor: float = 0.02
    least_probability: float = 0.0  # targets and predictions are clipped here

    def __post_init__(self) -> None:
        require(len(self.tier_votes) == len(self.tier_weights), "loss.tier_votes and tier_weights differ in length")
        require(list(self.tier_votes) == sorted(set(self.tier_votes)), "loss.tier_votes must rise")
        require(self.unit_votes > 0 and self.tier_floor >= 0, "loss.unit_votes and tier_floor must not be under 0")
        require(0 <= self.least_probability < 0.1, "loss.least_probability must lie between 0 and 0.1")


@dataclass(frozen=True)
class Recipe(Schedule):
    name: str = ""
    compile: bool | Literal["auto"] = "auto"
    model: dict[str, Any] = field(default_factory=dict)  # `name`, and the keys of that model's Config
    weights: str = "hub"
    seeds: tuple[int, ...] = (0,)
    vote_schedule: float = 1.0  # the share of the epochs after which only high-vote rows count
    forward_low_votes: bool = False
    test_shifts_seconds: tuple[float, ...] = (0.0,)
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    augment: AugmentTable = field(default_factory=AugmentTable)
    pretrain: Pretraining = field(default_factory=Pretraining)
    bandpass: Bandpass = field(default_factory=Bandpass)
    rows: Rows = field(default_factory=Rows)
    loss: Loss = field(default_factory=Loss)
    # Each stage changes some keys from its `start`, a share of the epochs, until the next one's.
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    average: Literal["logits", "probabilities"] = "logits"  # over its folds and seeds
    test_precision: Literal["auto", "fp32"] = "auto"
    authors_score: Literal["none", "first-group", "middle-row", "three-rows-max"] = "none"
    expected: Expectations = field(default_factory=Expectations)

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
        self.augment.check_for(self.preprocessing.stream)
        kind_of(self.preprocessing.stream).check(self.preprocessing, self.bandpass)
        for name, stage in self.stages.items():
            for key in stage:
                require(key in _STAGE_KEYS, f"stages.{name} cannot change {key}, only {', '.join(_STAGE_KEYS)}")
            start = stage.get("start")
            require(isinstance(start, int | float) and 0 <= start < 1, f"stages.{name}.start must lie in [0, 1)")
        starts = [stage["start"] for stage in self.stages.values()]
        require(len(set(starts)) == len(starts), "two stages have the same start")

    def __str__(self) -> str:
        return self.name

    def _epoch_at(self, share: float) -> int:
        return math.ceil(share * self.epochs - 1e-9)

    @property
    def first_high_vote_epoch(self) -> int:
        return self._epoch_at(self.vote_schedule)

    def stage_values(self, stage: dict[str, Any]) -> dict[str, Any]:
        """All keys as they stand during one of `stages`."""
        return merge(asdict(self), {key: value for key, value in stage.items() if key != "start"}) | {"stages": {}}

    def in_stages(self) -> list[Self]:
        """Without those that a short run leaves no epoch for."""
        by_start: dict[float, dict[str, Any]] = {0: {}} | {stage["start"]: stage for stage in self.stages.values()}
        starts = sorted(by_start)
        edges = [*map(self._epoch_at, starts), self.epochs]
        return [
            restore(type(self), self.stage_values(by_start[start]) | {"epochs": end - first})
            for start, (first, end) in zip(starts, pairwise(edges), strict=True)
            if first < end
        ]
