"""Read competition recipes, and name what they train."""

import json
import logging
import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from bihemi.errors import BihemiError, listing
from bihemi.hms.inputs import foreign_augmentations
from bihemi.hms.members.expectations import Expectations
from bihemi.hms.members.member import Member
from bihemi.hms.members.recipe_schema import BUILTIN, DEFAULT_ENSEMBLE, UNLISTED_ENSEMBLE, WEIGHT_WORDS, Recipe
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_toml
from bihemi.training.config import changed_values, merge
from bihemi.training.recipes import find_recipe, read_recipe, validate

log = logging.getLogger(__name__)

# Keys that change how a member is trained, or which ones are, but not what it learns.
_INCIDENTAL = ("name", "seeds", "compile", "loader_workers", "pretrain", "weights", "expected")
_INCIDENTAL_TO_MODEL = ("tuned_blocks", "memory_layout", "gradient_checkpointing", "checkpointed_blocks")
# Keys that do name the folder, but change nothing in the weights: they act in prediction, or only on a plateau.
_WITHOUT_EFFECT_ON_WEIGHTS = (
    *("test_shifts_seconds", "test_precision", "average", "authors_score", "stop_after", "halve_after"),
)


def _read(name: str, overrides: Sequence[str], check_model: bool) -> Recipe:
    values, origin = read_recipe(name, BUILTIN, overrides, {"weights": WEIGHT_WORDS})
    stream = values["preprocessing"].get("stream") if isinstance(values.get("preprocessing"), dict) else None
    values = merge({"augment": dict.fromkeys(foreign_augmentations(str(stream)), 0.0)}, values)
    recipe = validate(Recipe, values, origin)
    for stage_name, stage in recipe.stages.items():
        validate(Recipe, recipe.stage_values(stage), f"{origin}, stages.{stage_name}")
    if not check_model:
        return recipe
    if len(recipe.in_stages()) < len({0, *(stage["start"] for stage in recipe.stages.values())}):
        log.warning("%s: %d epochs are too few for all its stages, so some are left out", origin, recipe.epochs)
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
    if "weights" not in values and not hasattr(config, "trunk"):  # the hub has nothing for such a model
        recipe = replace(recipe, weights="random")
    return replace(recipe, model={"name": model_name, **vars(config)})


def _file_with_expectations(path: Path) -> Path | None:
    """This recipe file, or the nearest one that it extends, that has an [expected] table."""
    values = read_toml(path)
    if "expected" in values:
        return path
    parent = values.get("extends")
    return _file_with_expectations(find_recipe(str(parent), BUILTIN, path.parent)) if parent else None


def _what_is_learnt(recipe: Recipe) -> str:
    return group_name(replace(recipe, name="any", precision="auto"), recipe.weights)


def load_recipe(name: str, overrides: Sequence[str] = (), *, check_model: bool = True) -> Recipe:
    """Read a built-in recipe by its name, or a TOML file by its path, and apply the `key=value` overrides.

    `check_model` also checks the [model] table and fills in its defaults, which imports torch. Expected figures are
    then kept only if the recipe still learns what the file that states them does.
    """
    recipe = _read(name, overrides, check_model)
    stated_in = _file_with_expectations(find_recipe(name, BUILTIN)) if check_model else None
    if stated_in and _what_is_learnt(recipe) != _what_is_learnt(_read(str(stated_in), (), check_model)):
        return replace(recipe, expected=Expectations())
    return recipe


def chosen_recipes(settings: Settings, given: Sequence[str] | None) -> list[str]:
    """What --recipe gave, or else the ensemble that the settings list."""
    if given:
        return list(given)
    if settings.recipes is None:
        log.info(
            '%s has no RECIPES, so this is %s; for the models with published scores, add "RECIPES": %s',
            *(settings.file, listing(UNLISTED_ENSEMBLE), json.dumps(DEFAULT_ENSEMBLE)),
        )
        return list(UNLISTED_ENSEMBLE)
    try:
        paths = [find_recipe(name, BUILTIN, settings.file.parent) for name in settings.recipes]
    except BihemiError as error:
        raise BihemiError(f"{settings.file}: RECIPES lists {error}") from None
    return [path.stem if path.parent == BUILTIN else str(path) for path in paths]


def model_changes(recipe: Recipe) -> dict[str, object]:
    """The model's name, and the keys in which it differs from that model's defaults."""
    from bihemi.hms.members.networks import model_config

    changed = changed_values(model_config(recipe))
    return {"name": recipe.model["name"]} | {key: changed[key] for key in changed if key not in _INCIDENTAL_TO_MODEL}


def group_name(recipe: Recipe, *inputs: str) -> str:
    """`eeg1d-3fa2c1`: another recipe, or other `inputs` (labels, folds, starting weights), gets another folder."""
    values = {key: value for key, value in changed_values(recipe).items() if key not in _INCIDENTAL}
    return f"{recipe.name}-{fingerprint([values | {'model': model_changes(recipe)}, inputs], 6)}"


def is_version_of(group: str, name: str) -> bool:
    """Whether the folder has that `group_name`, perhaps with the number that it gets after a change of the code."""
    return re.fullmatch(rf"{re.escape(name)}\d*", group) is not None


def trains_same_weights(recipe: Recipe, inputs: Sequence[str], other: Member) -> bool:
    """Whether `recipe`, on these `inputs`, learns what the recipe of the `other` member did on its own."""
    theirs = {key: getattr(other.recipe, key) for key in ("name", *_WITHOUT_EFFECT_ON_WEIGHTS)}
    return is_version_of(other.group, group_name(replace(recipe, **theirs), *inputs))


def changed_defaults(recipe: Recipe, stored: Recipe) -> list[str]:
    """The keys that change what is learnt, and that `recipe` now has at another value than a member of it stores.

    A folder's name stands for the keys that differ from their defaults, so it does not change when a default does.
    """
    ours, theirs = (json.loads(json.dumps(asdict(each))) for each in (recipe, stored))
    ignored = {*_INCIDENTAL, *_INCIDENTAL_TO_MODEL, *_WITHOUT_EFFECT_ON_WEIGHTS, "model"}
    keys = [key for key, value in theirs.items() if key not in ignored and ours[key] != value]
    model = ours["model"]
    return keys + [
        f"model.{key}"
        for key, value in theirs["model"].items()
        if key not in ignored and model.get(key, value) != value
    ]
