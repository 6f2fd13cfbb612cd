"""A source: a TOML file that says where a team's weights are, which recipes they fit, and how it blended them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from bihemi.errors import BihemiError, listing, require
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.members.ensemble import adopted_file
from bihemi.hms.recipe import BUILTIN as RECIPES
from bihemi.storage.text import read_json, read_toml
from bihemi.training.recipes import builtin_names, find_recipe, validate

BUILTIN = Path(__file__).parent / "sources"
_PROBABLY_PRIVATE = ("vipeegnet",)
_NAME = re.compile(r"[A-Za-z0-9][\w-]{0,39}", re.ASCII)  # it becomes part of files' names, on Kaggle too


@dataclass(frozen=True)
class Configuration:
    """One of the team's models, with any number of checkpoints."""

    recipe: str
    files: str  # a pattern for the end of each checkpoint's path
    weight: float = 1.0  # in the source's blend, where the weights are divided by their total
    or_else: tuple[str, ...] = ()  # a second reading of the recipe, as changes of the form key=value

    def __post_init__(self) -> None:
        require(self.weight > 0 and self.files.strip("./"), "a configuration needs files, and a weight above 0")


@dataclass(frozen=True)
class Source:
    """A team's published ensemble. Its fields, but for `file`, are the keys of its TOML file."""

    name: str
    credit: str
    notebook: str  # OWNER/SLUG on Kaggle
    private_score: float  # as published
    configurations: dict[str, Configuration]
    public_score: float | None = None
    inputs: str = "*"  # a pattern for the names of the models and datasets, among the notebook's, that hold weights
    bias: tuple[float, ...] = (0.0,) * len(CLASSES)  # is added to the blend's logits
    file: str | None = None  # the path of its TOML file, unless it is built in

    def __post_init__(self) -> None:
        require(self.configurations, "configurations must hold at least one")
        for name in (self.name, *self.configurations):
            require(_NAME.fullmatch(name), f"the name {name!r} must be up to 40 letters, digits, _ and -")
        require(re.fullmatch(r"\w[\w.-]*/[\w.-]+(/\d+)?", self.notebook), "notebook must be OWNER/SLUG")
        require(len(self.bias) == len(CLASSES), "bias must have a number for each of the six classes")


def _find_file(name: str, model_dir: Path) -> Path:
    if name in builtin_names(BUILTIN):
        return BUILTIN / f"{name}.toml"
    if Path(name).is_file():
        return Path(name)
    if not (_NAME.fullmatch(name) and adopted_file(model_dir, name).exists()):
        raise BihemiError(f"{name}: no such source or file; use a TOML file or {listing(builtin_names(BUILTIN))}")
    remembered = read_json(adopted_file(model_dir, name)).get("source_file")
    if not (remembered and Path(remembered).is_file()):
        raise BihemiError(
            f"{name}: it was adopted from a TOML file that cannot be found; give that file's path instead"
        )
    return Path(remembered)


def _with_recipe_found(configuration: Configuration, source_file: Path) -> Configuration:
    """A recipe that is not built in is named by its path from the source's file."""
    try:
        recipe = find_recipe(configuration.recipe, RECIPES, source_file.parent)
    except BihemiError as error:
        raise BihemiError(f"{source_file}: recipe {error}") from None
    return configuration if recipe.parent == RECIPES else replace(configuration, recipe=str(recipe))


def load_source(name: str, model_dir: Path) -> Source:
    """Read a source, which is given by its file's path, or by its name if it is built in or adopted in `model_dir`."""
    path = _find_file(name, model_dir)
    file = None if path.parent == BUILTIN else str(path.absolute())
    source = validate(Source, {"name": path.stem} | read_toml(path) | {"file": file}, str(path))
    configurations = {key: _with_recipe_found(each, path) for key, each in source.configurations.items()}
    return replace(source, configurations=configurations)


def other_ways(source: Source) -> str:
    """Return the remedy that ends an error when this source's files cannot be had. `other_sources` goes on from it."""
    return f"give a copy of {source.name}'s files with --from"


def other_sources(excluded: Collection[str]) -> str:
    """Say what else there is to try: each built-in source that is not `excluded`, the likeliest first, and training."""
    names = [name for name in builtin_names(BUILTIN) if name not in excluded]
    names.sort(key=lambda name: name in _PROBABLY_PRIVATE)
    training = "or train your own with `bihemi kaggle train`"
    if not names:
        return training
    commands = " or ".join(f"`bihemi adopt {name}`" for name in names)
    return f"try {commands}, {training}"
