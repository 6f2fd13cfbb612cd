"""From a recipe to its network."""

from typing import Any

import torch
from torch import Tensor

from bihemi.errors import one_line
from bihemi.hms.inputs import cut_windows, encode
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.inputs.context import standardise_context
from bihemi.hms.inputs.probe import probe_microvolts, probe_power
from bihemi.hms.members.misfits import check_shapes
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


def network_with(recipe: Recipe, weights: dict[str, Tensor]) -> WindowNetwork:
    """On the CPU and in evaluation mode. Raises ValueError, with the cause, if today's code cannot take the weights."""
    try:
        with torch.random.fork_rng(devices=[]):  # its first weights must not use up anyone's random numbers
            network = build_network(recipe)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"its network cannot be built ({one_line(error)})") from error
    wanted = {name: tensor.shape for name, tensor in network.state_dict().items()}
    check_shapes({name: tensor.shape for name, tensor in weights.items()}, wanted)
    network.load_state_dict(weights)
    return network.eval()


def probe_logits(recipe: Recipe, weights: dict[str, Tensor]) -> tuple[float, ...]:
    """The logits of all heads for the probe, by today's preprocessing and network, on the CPU in float32."""
    network = network_with(recipe, weights)
    clip = Clip(encode(probe_microvolts(), recipe.preprocessing), 0, standardise_context(probe_power()), alone=True)
    with torch.no_grad():
        return tuple(network(cut_windows([clip], view_of(network, recipe))).flatten().tolist())
