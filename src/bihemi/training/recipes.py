"""Read recipes, which are short TOML files that may extend each other, and check them against a dataclass."""

import dataclasses
import difflib
import json
import tomllib
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from bihemi.errors import BihemiError, listing
from bihemi.storage.text import read_toml
from bihemi.training.config import merge

C = TypeVar("C")


def builtin_names(folder: Path) -> list[str]:
    """Return the sorted names of the recipes in a task's folder of built-in ones."""
    return sorted(path.stem for path in folder.glob("*.toml"))


def find_recipe(name: str, builtin: Path, beside: Path = Path()) -> Path:
    """Return the recipe file of this name in the folder `builtin`, or else the one at this path from `beside`."""
    if name in builtin_names(builtin):
        return builtin / f"{name}.toml"
    for path in (beside / name.replace("\\", "/"), beside / f"{name}.toml"):
        if path.is_file():
            return path
    raise BihemiError(f"{name}: no such recipe or file; use a TOML file or {listing(builtin_names(builtin), 99)}")


def _read_chain(
    path: Path, builtin: Path, file_keys: dict[str, Sequence[str]], seen: tuple[Path, ...]
) -> dict[str, Any]:
    """Return a file's values merged over those of the recipes that it extends. `seen` are the files that extend it."""
    if path.resolve() in seen:
        raise BihemiError(f"{path}: it extends itself, directly or through others; break the circle")
    values = read_toml(path)
    for key, words in file_keys.items():
        if isinstance(values.get(key), str) and values[key] not in words:
            values[key] = str(path.parent / Path(values[key]).expanduser())
    parent = values.pop("extends", None)
    if parent is None:
        return values
    try:
        parent_path = find_recipe(str(parent), builtin, path.parent)
    except BihemiError as error:
        raise BihemiError(f"{path}: extends {error}") from None
    inherited = _read_chain(parent_path, builtin, file_keys, (*seen, path.resolve()))
    if "expected" in values:  # one author's figures must not be mixed with another's
        inherited.pop("expected", None)
    return merge(inherited, values)


def parse_override(text: str) -> dict[str, Any]:
    """Return an override such as `model.width=32` as nested tables.

    A value that is not TOML is a string, so words need no quotes.
    """
    key, equals, raw = text.partition("=")
    if not equals or not key.strip():
        raise BihemiError(f"--set {text}: expected key=value, such as batch_size=16")
    raw = raw.strip()
    if raw in ("True", "False"):
        raw = raw.lower()
    try:
        value = tomllib.loads(f"value = {raw}")["value"]
    except tomllib.TOMLDecodeError:
        value = raw
    for part in reversed(key.strip().split(".")):
        value = {part: value}
    return value


def _check_keys(cls: Any, values: dict[str, Any], origin: str, prefix: str) -> None:
    """Raise if `values`, or a table within them, has a key that its dataclass lacks. `prefix` names their table."""
    hints = typing.get_type_hints(cls)
    known = [field.name for field in dataclasses.fields(cls)]
    for key, value in values.items():
        if key not in known:
            closest = difflib.get_close_matches(key, known, 1)
            suggestions = [prefix + name for name in closest or known]
            raise BihemiError(f"{origin}: unknown key {prefix + key!r}; use {listing(suggestions, 30)}")
        if not isinstance(value, dict):
            continue
        type_arguments = typing.get_args(hints[key])
        if dataclasses.is_dataclass(hints[key]):
            _check_keys(hints[key], value, origin, f"{prefix}{key}.")
        elif type_arguments and dataclasses.is_dataclass(type_arguments[-1]):  # as in dict[str, SomeDataclass]
            for name, table in value.items():
                if isinstance(table, dict):
                    _check_keys(type_arguments[-1], table, origin, f"{prefix}{key}.{name}.")


def validate(cls: type[C], values: dict[str, Any], origin: str, prefix: str = "") -> C:
    """Build the dataclass `cls`, refusing unknown keys, wrong types and whatever its __post_init__ refuses.

    Messages call the recipe `origin`, and put `prefix` before each key.
    """
    from pydantic import TypeAdapter, ValidationError  # not on the kernel's import path

    _check_keys(cls, values, origin, prefix)
    try:
        as_json = json.dumps(values, default=str, allow_nan=False)
        return TypeAdapter(cls).validate_json(as_json, strict=True)
    except ValidationError as error:
        problem = error.errors()[0]
        key = prefix + ".".join(map(str, problem["loc"]))
        if problem["type"] == "value_error":
            cause = problem["msg"].removeprefix("Value error, ")
        elif problem["type"] == "missing":
            cause = f"{key} is missing"
        else:
            cause = f"{key} is {problem['input']!r} ({problem['msg'].lower()})"
    except ValueError:
        cause = "a value is nan or inf"
    raise BihemiError(f"{origin}: {cause}; correct it")


def read_recipe(
    name: str, builtin: Path, overrides: Sequence[str] = (), file_keys: dict[str, Sequence[str]] | None = None
) -> tuple[dict[str, Any], str]:
    """Return a recipe's values after `extends` and the `key=value` overrides, and what messages should call it.

    The recipe's key `name` defaults to its file's stem. A top-level key in `file_keys` holds one of the words given for
    it, or else a path, which is relative to the file that it stands in.
    """
    path = find_recipe(name, builtin)
    values = _read_chain(path, builtin, file_keys or {}, ())
    values["name"] = read_toml(path).get("name", path.stem)
    for override in overrides:
        values = merge(values, parse_override(override))
    origin = f"recipe {name}" if path.parent == builtin else str(path)
    if overrides:
        origin += " with --set"
    return values, origin


def load_recipe(cls: type[C], name: str, builtin: Path, overrides: Sequence[str] = ()) -> C:
    """Read and check a recipe. The dataclass `cls` must have a `name` field."""
    values, origin = read_recipe(name, builtin, overrides)
    return validate(cls, values, origin)
