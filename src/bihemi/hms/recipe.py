"""A recipe: everything that defines a competition model and its training. docs/recipes.md explains each key.

First come its tables, then how it is read from a TOML file, and last how it names the folder that it trains into.
"""

import json
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Self

from bihemi.dsp.conditioning import Bandpass, Preprocessing
from bihemi.errors import BihemiError, listing, require
from bihemi.hms.inputs import AugmentTable, foreign_augmentations, kind_of
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_toml
from bihemi.training.config import Schedule, changed_values, merge, restore
from bihemi.training.recipes import find_recipe, read_recipe, validate

log = logging.getLogger(__name__)

BUILTIN = Path(__file__).parent / "recipes"
DEFAULT_ENSEMBLE = ("vipeegnet", "mixnet-light", "eeg1d", "squeezeformer", "spec2d")  # the checkout's RECIPES
UNLISTED_ENSEMBLE = ("eeg1d", "canvas2d", "rawimage", "filterbank", "scalogram")  # for settings without RECIPES
WEIGHT_WORDS = ("hub", "random", "pretrained")  # any other value of `weights` is the path of a file
# The share by which a loss may leave its published range. The published runs of VIPEEGNet lie within 3% of their mean.
# Ours have other folds, so they are allowed further out.
MARGIN = 0.1

# The keys that a stage may have.
_STAGE_KEYS = (
    "start",
    "batch_size",
    "learning_rate",
    "final_learning_rate",
    "warmup_epochs",
    "weight_decay",
    "accumulate",
    "clip_norm",
    "rows",
    "loss",
    "augment",
)
# Keys that change how a member is trained, or which ones are, but not what it learns. They do not name the folder.
_INCIDENTAL = ("name", "seeds", "compile", "loader_workers", "pretrain", "weights", "expected")
_INCIDENTAL_TO_MODEL = ("tuned_blocks", "memory_layout", "gradient_checkpointing", "checkpointed_blocks")
# Keys that do name the folder, but change nothing in the weights: they act in prediction, or only on a plateau.
_WITHOUT_EFFECT_ON_WEIGHTS = (
    "test_shifts_seconds",
    "test_mirrored",
    "test_precision",
    "average",
    "authors_score",
    "stop_after",
    "halve_after",
)


@dataclass(frozen=True)
class Rows:
    """The [rows] table says how label rows are grouped and picked. An epoch has one row of each group."""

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
    """The [loss] table says how much each row's KL divergence counts."""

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
class Pretraining(Schedule):
    """The [pretrain] table says how `bihemi pretrain` trains the encoder on unlabelled EEG."""

    epochs: int = 30
    batch_size: int = 128
    seconds: float = 20.0  # the length of each example
    temperature: float = 0.05  # of the contrastive loss
    readout: Literal["lstm", "pooled"] = "lstm"  # the projector: the paper's, or one that reads statistics over time
    projector: tuple[int, int, int] = (256, 128, 64)  # the LSTMs' widths
    channels_per_window: int = 4  # an epoch draws this many channels per 50 s of recording

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.seconds >= 1, "pretrain.seconds must be at least 1")
        require(self.batch_size >= 2 and self.decay == "cosine", "pretrain needs a batch_size of 2 and cosine decay")
        sizes = (self.temperature, self.channels_per_window, *self.projector)
        require(min(sizes) > 0, "pretrain's sizes must be above 0")


@dataclass(frozen=True)
class Expectations:
    """The [expected] table holds published figures to compare a run with.

    They change nothing that is trained, and are no part of a recipe's fingerprint.
    """

    source: str = ""  # whose figures they are
    lowest_loss: tuple[float, ...] = ()  # the training loss of each epoch, in the best and in the worst run
    highest_loss: tuple[float, ...] = ()
    score: float = 0.0  # the validation KL: as `authors_score` measures it, or else the high-vote KL
    score_note: str = ""  # how that score came about
    public_score: float = 0.0  # on the leaderboard; as for `score`, 0 means that none was published
    private_score: float = 0.0

    def __post_init__(self) -> None:
        lowest, highest = self.lowest_loss, self.highest_loss
        require(len(lowest) == len(highest), "expected.lowest_loss and highest_loss differ in length")
        ordered = all(0 <= low <= high for low, high in zip(lowest, highest, strict=True))
        require(ordered, "expected.lowest_loss must lie between 0 and highest_loss")
        require(min(self.score, self.public_score, self.private_score) >= 0, "expected scores must not be negative")

    def loss_range(self, epoch: int) -> tuple[float, float] | None:
        """Return the lowest and highest published loss of an epoch, counted from 1, or None if there are none."""
        if not 1 <= epoch <= len(self.lowest_loss):
            return None
        return self.lowest_loss[epoch - 1], self.highest_loss[epoch - 1]

    def is_far_off(self, epoch: int, loss: float) -> bool:
        """Return whether the loss of an epoch lies outside the published range by more than the margin."""
        published = self.loss_range(epoch)
        if published is None:
            return False
        lowest, highest = published
        return not (1 - MARGIN) * lowest <= loss <= (1 + MARGIN) * highest


@dataclass(frozen=True)
class Recipe(Schedule):
    """A recipe describes one model: its input, its network, its training and how it predicts."""

    name: str = ""
    compile: bool | Literal["auto"] = "auto"
    model: dict[str, Any] = field(default_factory=dict)  # `name`, and the keys of that model's Config
    weights: str = "hub"
    seeds: tuple[int, ...] = (0,)
    vote_schedule: float = 1.0  # the share of the epochs after which only high-vote rows count
    forward_low_votes: bool = False  # whether the other rows still pass through the network then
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
    test_mirrored: bool = False  # also predict with the hemispheres exchanged, and average the two probabilities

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
        self._check_stages()

    def _check_stages(self) -> None:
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
        """Return the first epoch, counted from 0, that begins once this share of the epochs is over."""
        return math.ceil(share * self.epochs - 1e-9)

    @property
    def first_high_vote_epoch(self) -> int:
        """Return the epoch, counted from 0, from which only high-vote rows count. It is `epochs` if there is none."""
        return self._epoch_at(self.vote_schedule)

    @property
    def n_test_passes(self) -> int:
        """Return how often the network runs to predict one window."""
        n_shifts = len(self.test_shifts_seconds)
        return 2 * n_shifts if self.test_mirrored else n_shifts

    def stage_values(self, stage: dict[str, Any]) -> dict[str, Any]:
        """Return all of the recipe's keys as they stand during one of its `stages`."""
        changes = {key: value for key, value in stage.items() if key != "start"}
        return merge(asdict(self), changes) | {"stages": {}}

    def in_stages(self) -> list[Self]:
        """Return a recipe for each stage, in order. A stage for which a short run leaves no epoch is left out."""
        by_start: dict[float, dict[str, Any]] = {0: {}}  # until its first stage, the recipe holds unchanged
        for stage in self.stages.values():
            by_start[stage["start"]] = stage
        starts = sorted(by_start)
        edges = [self._epoch_at(start) for start in starts] + [self.epochs]
        recipes = []
        for start, (first, end) in zip(starts, pairwise(edges), strict=True):
            if first < end:
                values = self.stage_values(by_start[start]) | {"epochs": end - first}
                recipes.append(restore(type(self), values))
        return recipes


def load_recipe(name: str, overrides: Sequence[str] = (), *, check_model: bool = True) -> Recipe:
    """Read a built-in recipe by its name, or a TOML file by its path, and apply the `key=value` overrides.

    `check_model` also checks the [model] table and fills in its defaults, which imports torch. Expected figures are
    then kept only if the recipe still learns what the file that states them does.
    """
    recipe = _read(name, overrides, check_model)
    if not check_model:
        return recipe
    stated_in = _file_with_expectations(find_recipe(name, BUILTIN))
    if stated_in:
        published = _read(str(stated_in), (), check_model)
        if _what_is_learnt(recipe) != _what_is_learnt(published):
            return replace(recipe, expected=Expectations())
    return recipe


def _read(name: str, overrides: Sequence[str], check_model: bool) -> Recipe:
    """Read and check a recipe, and leave its expected figures as they stand."""
    values, origin = read_recipe(name, BUILTIN, overrides, {"weights": WEIGHT_WORDS})
    values = _with_foreign_augmentations_off(values)
    recipe = validate(Recipe, values, origin)
    for stage_name, stage in recipe.stages.items():
        validate(Recipe, recipe.stage_values(stage), f"{origin}, stages.{stage_name}")
    if not check_model:
        return recipe

    starts = {0} | {stage["start"] for stage in recipe.stages.values()}
    if len(recipe.in_stages()) < len(starts):
        log.warning("%s: %d epochs are too few for all its stages, so some are left out", origin, recipe.epochs)
    config = _checked_model_config(recipe, origin)
    if "weights" not in values and not hasattr(config, "trunk"):  # the hub has nothing for such a model
        recipe = replace(recipe, weights="random")
    return replace(recipe, model={"name": recipe.model["name"], **vars(config)})


def _with_foreign_augmentations_off(values: dict[str, Any]) -> dict[str, Any]:
    """Return a recipe's unchecked values, with a default of 0 for each augmentation that its stream does not have."""
    preprocessing = values.get("preprocessing")
    stream = preprocessing.get("stream") if isinstance(preprocessing, dict) else None
    switched_off = dict.fromkeys(foreign_augmentations(str(stream)), 0.0)
    return merge({"augment": switched_off}, values)


def _checked_model_config(recipe: Recipe, origin: str) -> Any:
    """Check the [model] table, and return it as its model's `Config`. Messages call the recipe `origin`."""
    from bihemi.models.network import network_module, network_names

    options = dict(recipe.model)
    model_name = options.pop("name")
    if model_name not in network_names():
        raise BihemiError(f"{origin}: unknown model.name {model_name!r}; use {listing(network_names())}")
    module = network_module(model_name)
    config = validate(module.Config, options, origin, "model.")
    if module.Network.stream != recipe.preprocessing.stream:
        raise BihemiError(
            f"{origin}: model {model_name} reads the {module.Network.stream} stream, "
            f'not the {recipe.preprocessing.stream} one; set preprocessing.stream = "{module.Network.stream}"'
        )
    return config


def _file_with_expectations(path: Path) -> Path | None:
    """Return this recipe file, or else the nearest one that it extends, that has an [expected] table."""
    values = read_toml(path)
    if "expected" in values:
        return path
    parent = values.get("extends")
    if not parent:
        return None
    return _file_with_expectations(find_recipe(str(parent), BUILTIN, path.parent))


def _what_is_learnt(recipe: Recipe) -> str:
    """Return a text that is equal for recipes that learn the same, whatever their names and precisions."""
    return group_name(replace(recipe, name="any", precision="auto"), recipe.weights)


def chosen_recipes(settings: Settings, given: Sequence[str] | None) -> list[str]:
    """Return the names or paths of the recipes that --recipe gave, or else of those that the settings list."""
    if given:
        return list(given)
    if settings.recipes is None:
        log.info(
            '%s has no RECIPES, so this is %s; for the models with published scores, add "RECIPES": %s',
            settings.file,
            listing(UNLISTED_ENSEMBLE),
            json.dumps(DEFAULT_ENSEMBLE),
        )
        return list(UNLISTED_ENSEMBLE)
    try:
        paths = [find_recipe(name, BUILTIN, settings.file.parent) for name in settings.recipes]
    except BihemiError as error:
        raise BihemiError(f"{settings.file}: RECIPES lists {error}") from None
    return [path.stem if path.parent == BUILTIN else str(path) for path in paths]


def model_config(recipe: Recipe) -> Any:
    """Return the recipe's [model] table as the `Config` of its model. This imports torch."""
    from bihemi.models.network import network_module

    options = dict(recipe.model)
    module = network_module(options.pop("name"))
    return restore(module.Config, options)


def model_changes(recipe: Recipe) -> dict[str, object]:
    """Return the model's name, and the keys of [model] that change what is learnt and are not at their defaults."""
    changed = changed_values(model_config(recipe))
    essential = {key: value for key, value in changed.items() if key not in _INCIDENTAL_TO_MODEL}
    return {"name": recipe.model["name"]} | essential


def group_name(recipe: Recipe, *inputs: str) -> str:
    """Return the name of the folder that the recipe trains into, such as `eeg1d-3fa2c1`.

    Another recipe gets another name. So do other `inputs`, which identify the labels, folds and starting weights.
    """
    values = {key: value for key, value in changed_values(recipe).items() if key not in _INCIDENTAL}
    values["model"] = model_changes(recipe)
    return f"{recipe.name}-{fingerprint([values, inputs], 6)}"


def is_version_of(group: str, name: str) -> bool:
    """Return whether `group` is `name`, perhaps with the number that a folder gets after a change of the code."""
    return re.fullmatch(rf"{re.escape(name)}\d*", group) is not None


def trains_same_weights(recipe: Recipe, inputs: Sequence[str], other: Recipe, other_group: str) -> bool:
    """Return whether `recipe`, on these `inputs`, learns the weights that the `other` recipe put in `other_group`."""
    theirs = {key: getattr(other, key) for key in ("name", *_WITHOUT_EFFECT_ON_WEIGHTS)}
    name_with_their_keys = group_name(replace(recipe, **theirs), *inputs)
    return is_version_of(other_group, name_with_their_keys)


def changed_defaults(recipe: Recipe, stored: Recipe) -> list[str]:
    """Return the keys that change what is learnt, and that `recipe` now has at another value than a member stores.

    A folder's name stands for the keys that differ from their defaults, so it does not change when a default does.
    """
    ours = _as_stored(recipe)
    theirs = _as_stored(stored)
    ignored = {*_INCIDENTAL, *_INCIDENTAL_TO_MODEL, *_WITHOUT_EFFECT_ON_WEIGHTS, "model"}
    keys = [key for key, value in theirs.items() if key not in ignored and ours[key] != value]
    for key, value in theirs["model"].items():
        if key not in ignored and ours["model"].get(key, value) != value:
            keys.append(f"model.{key}")
    return keys


def _as_stored(recipe: Recipe) -> dict[str, Any]:
    """Return the recipe's values as they are read back from JSON, where tuples have become lists."""
    return json.loads(json.dumps(asdict(recipe)))
