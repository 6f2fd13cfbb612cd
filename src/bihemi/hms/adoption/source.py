"""A source: a TOML file that says where a team's weights are, which recipes they fit, and how it blended them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from bihemi.errors import BihemiError, listing, require
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.members.recipe_schema import BUILTIN as RECIPES
from bihemi.storage.text import read_toml
from bihemi.training.recipes import builtin_names, find_recipe, validate

BUILTIN = Path(__file__).parent / "sources"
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
    name: str
    credit: str
    notebook: str  # OWNER/SLUG on Kaggle
    private_score: float  # as published
    configurations: dict[str, Configuration]
    inputs: str = "*"  # a pattern for the names of the models and datasets, among the notebook's, that hold weights
    bias: tuple[float, ...] = (0.0,) * len(CLASSES)  # is added to the blend's logits

    def __post_init__(self) -> None:
        require(self.configurations, "configurations must hold at least one")
        for name in (self.name, *self.configurations):
            require(_NAME.fullmatch(name), f"the name {name!r} must be up to 40 letters, digits, _ and -")
        require(re.fullmatch(r"\w[\w.-]*/[\w.-]+(/\d+)?", self.notebook), "notebook must be OWNER/SLUG")
        require(len(self.bias) == len(CLASSES), "bias must have a number for each of the six classes")


def load_source(name: str) -> Source:
    """A built-in source by its name, or a TOML file by its path."""
    path = BUILTIN / f"{name}.toml" if name in builtin_names(BUILTIN) else Path(name)
    if not path.is_file():
        raise BihemiError(f"{name}: no such source or file; use a TOML file or {listing(builtin_names(BUILTIN))}")
    source = validate(Source, {"name": path.stem} | read_toml(path), str(path))

    def with_recipe_found(configuration: Configuration) -> Configuration:
        try:
            recipe = find_recipe(configuration.recipe, RECIPES, path.parent)
        except BihemiError as error:
            raise BihemiError(f"{path}: recipe {error}") from None
        return configuration if recipe.parent == RECIPES else replace(configuration, recipe=str(recipe))

    return replace(source, configurations={key: with_recipe_found(each) for key, each in source.configurations.items()})


def other_ways(source: Source) -> str:
    """For the message that a source's files cannot be had."""
    others = " or ".join(f"`bihemi adopt {name}`" for name in builtin_names(BUILTIN) if name != source.name)
    return f"give a copy with --from, try {others}, or train your own with `bihemi kaggle train`"
