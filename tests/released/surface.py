"""Everything that a user's program can name. `python -m tests.released.surface` adds what is new to surface.json."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import typer

import bihemi
import bihemi.models
from bihemi.cli import app
from bihemi.erp import recipe as erp
from bihemi.grasp import recipe as grasp
from bihemi.hms.recipe import BUILTIN, group_name, load_recipe
from bihemi.storage.settings import DEFAULT_FOLDERS
from bihemi.training import recipes

RECORD = Path(__file__).with_name("surface.json")


def _commands(command, words):
    yield words
    for position, parameter in enumerate(command.params):
        if parameter.param_type_name == "argument":
            yield f"{words} <argument {position}>"
        else:
            yield from (f"{words} {flag}" for flag in parameter.opts)
    for name, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{words} {name}")


def _keys(values, prefix=""):
    for key, value in values.items():
        yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def _recipes():
    for name in recipes.builtin_names(BUILTIN):
        recipe = load_recipe(name)
        yield f"recipe {name} trains {group_name(recipe, 'labels')}"  # the fingerprint covers what the recipe means
        for key in _keys(dataclasses.asdict(recipe)):
            yield f"key {key}" + (f" of {recipe.model['name']}" if key.startswith("model.") else "")
    for task, module, cls in (("erp", erp, erp.ErpRecipe), ("grasp", grasp, grasp.GraspRecipe)):
        for name in recipes.builtin_names(module.BUILTIN):
            yield f"{task} recipe {name}"
            values = dataclasses.asdict(recipes.load_recipe(cls, name, module.BUILTIN))
            models = values.pop("level2", {}).values()  # named by the recipe
            yield from (f"{task} key level2.*.{key}" for model in models for key in model)
            yield from (f"{task} key {key}" for key in _keys(values))


def _signature(name, function):
    yield name
    for position, (word, parameter) in enumerate(inspect.signature(function).parameters.items()):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {position}"
        yield f"{name}({word}{place})"
        if parameter.default is not parameter.empty:
            yield f"{name}({word} is optional)"


def _python():
    for name in bihemi.__all__:
        value = getattr(bihemi, name)
        if inspect.isfunction(value):
            yield from _signature(f"bihemi.{name}", value)
            continue
        yield f"bihemi.{name}"
        for word in (word for word in (*vars(value), *inspect.get_annotations(value)) if word[0] != "_"):
            member, path = getattr(value, word, None), f"bihemi.{name}.{word}"
            yield from _signature(path, member) if inspect.isfunction(member) else [path]
    for found in pkgutil.walk_packages(bihemi.models.__path__, "bihemi.models."):
        if "._" in found.name:
            continue
        for word, value in vars(importlib.import_module(found.name)).items():
            if word[0] != "_" and (word.isupper() or getattr(value, "__module__", None) == found.name):
                yield f"{found.name}.{word}"


def surface():
    settings = (f"setting {key} = {folder}" for key, folder in DEFAULT_FOLDERS.items())
    return {*_commands(typer.main.get_command(app), "bihemi"), *settings, *_recipes(), *_python()}


if __name__ == "__main__":
    RECORD.write_text(json.dumps(sorted(surface() | set(json.loads(RECORD.read_text()))), indent=0) + "\n")
