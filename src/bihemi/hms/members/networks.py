"""From a recipe to its network, and what that network makes of the probes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bihemi.errors import one_line
from bihemi.hms.inputs import cut_windows, probe
from bihemi.hms.inputs.clips import View
from bihemi.hms.members.misfits import check_shapes
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.models.network import WindowNetwork, network_module
from bihemi.training.config import restore
from bihemi.training.devices import CPU, autocast, default_torch_state, is_out_of_memory


def model_config(recipe: Recipe) -> Any:
    """Return the recipe's [model] table as the `Config` of its model."""
    options = dict(recipe.model)
    return restore(network_module(options.pop("name")).Config, options)


def build_network(recipe: Recipe) -> WindowNetwork:
    """Return the recipe's network with random weights. Nothing is downloaded."""
    return network_module(recipe.model["name"]).Network(model_config(recipe))


def view_of(network: WindowNetwork, recipe: Recipe) -> View:
    """Return what the recipe's network reads of a window."""
    return View(recipe.preprocessing, network.span, network.uses_context, recipe.bandpass)


@default_torch_state()
def network_with(recipe: Recipe, weights: dict[str, Tensor]) -> WindowNetwork:
    """Return the recipe's network with these weights, on the CPU and in evaluation mode.

    It raises ValueError, with the cause, if today's code cannot take the weights.
    """
    try:
        with torch.random.fork_rng(devices=[]):  # its first weights must not use up anyone's random numbers
            network = build_network(recipe)
    except (RuntimeError, TypeError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(f"its network cannot be built ({one_line(error)})") from error
    wanted = {name: tensor.shape for name, tensor in network.state_dict().items()}
    check_shapes({name: tensor.shape for name, tensor in weights.items()}, wanted)
    network.load_state_dict(weights)
    return network.eval()


class ProbeOutputs(NamedTuple):
    """What today's code makes of the two probes, for one network."""

    logits: tuple[float, ...]  # of all heads, for the first probe
    inputs: list[list[float]]  # a `probe.summary` of each tensor that the network is given of the second


@default_torch_state()
def run_probes(recipe: Recipe, weights: dict[str, Tensor], precision: str = "fp32") -> ProbeOutputs:
    """Take the probes through the recipe's preprocessing, and the first through its network, on the CPU."""
    network = network_with(recipe, weights)
    view = view_of(network, recipe)
    with torch.no_grad(), autocast(CPU, precision), np.errstate(all="ignore"):
        logits = network(cut_windows([probe.first_clip(recipe.preprocessing)], view))
        inputs = cut_windows([probe.second_clip(recipe.preprocessing)], view)
    return ProbeOutputs(tuple(logits.flatten().tolist()), [probe.summary(tensor.numpy()) for tensor in inputs])
