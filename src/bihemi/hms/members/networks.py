"""From a recipe to its network."""

from typing import Any

from bihemi.hms.inputs.clips import View
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.models.network import WindowNetwork, network_module
from bihemi.training.config import restore


def model_config(recipe: Recipe) -> Any:
    options = dict(recipe.model)
    return restore(network_module(options.pop("name")).Config, options)


def build_network(recipe: Recipe) -> WindowNetwork:
    """With random weights; nothing is downloaded."""
    return network_module(recipe.model["name"]).Network(model_config(recipe))


def view_of(network: WindowNetwork, recipe: Recipe) -> View:
    return View(recipe.preprocessing, network.span, network.uses_context, recipe.bandpass)
