"""A recipe's network: built anew, given its starting weights or stored ones, and run on the probes."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import timm
import torch
from torch import Tensor

from bihemi.errors import BihemiError, listing, one_line, require
from bihemi.hms.inputs import cut_windows, probe
from bihemi.hms.inputs.clips import View
from bihemi.hms.members.member import ENCODER_FOLDER
from bihemi.hms.recipe import Recipe, model_config
from bihemi.log import warn_once
from bihemi.models.network import ChannelNetwork, WindowNetwork, network_module
from bihemi.models.trunk import TrunkNetwork
from bihemi.storage.checkpoints import read_checkpoint
from bihemi.storage.fingerprint import checksum
from bihemi.storage.tensors import is_safetensors, read_header, read_tensors, split_choice
from bihemi.storage.unpickling import weights_format
from bihemi.training.allocator import keep_freed_memory
from bihemi.training.devices import CPU, autocast, default_torch_state, is_out_of_memory

log = logging.getLogger(__name__)

ENCODER_VERSION = 1
Shapes = Mapping[str, tuple[int, ...]]


def check_state_dict(found: Shapes, wanted: Shapes) -> None:
    """Raise ValueError unless a file has the wanted tensors in their shapes, and no others."""
    lacking = [name for name in wanted if name not in found]
    require(not lacking, f"it lacks {listing(lacking, 2)}")
    extra = [name for name in found if name not in wanted]
    require(not extra, f"it has extra tensors, which would go unused: {listing(extra, 2)}")
    misshapen = [name for name in wanted if found[name] != wanted[name]]
    require(not misshapen, f"it has other shapes for {listing(misshapen, 2)}")


def shapes_of(tensors: Mapping[str, Tensor]) -> Shapes:
    """Return the shape of each tensor, by its name."""
    return {name: tensor.shape for name, tensor in tensors.items()}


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
    check_state_dict(shapes_of(weights), shapes_of(network.state_dict()))
    network.load_state_dict(weights)
    return network.eval()


class ProbeOutputs(NamedTuple):
    """What today's code makes of the two probes, for one network."""

    logits: tuple[float, ...]  # of all heads, for the first probe
    inputs: list[list[float]]  # a `probe.summary` of each tensor that the network is given of the second


@default_torch_state()
def run_probes(recipe: Recipe, weights: dict[str, Tensor], precision: str = "fp32") -> ProbeOutputs:
    """Take the probes through the recipe's preprocessing, and the first through its network, on the CPU."""
    keep_freed_memory()
    network = network_with(recipe, weights)
    view = view_of(network, recipe)
    with torch.no_grad(), autocast(CPU, precision), np.errstate(all="ignore"):
        logits = network(cut_windows([probe.first_clip(recipe.preprocessing)], view))
        inputs = cut_windows([probe.second_clip(recipe.preprocessing)], view)
    return ProbeOutputs(tuple(logits.flatten().tolist()), [probe.summary(tensor.numpy()) for tensor in inputs])


def encoder_path(model_dir: Path, recipe: Recipe, fold: int | None) -> Path:
    """Return where `bihemi pretrain` puts the encoder that left out `fold`, or the one that left out none."""
    name = recipe.name if fold is None else f"{recipe.name}-without-fold{fold}"
    return model_dir / ENCODER_FOLDER / f"{name}.safetensors"


def weights_file(recipe: Recipe, model_dir: Path, fold: int) -> Path | None:
    """Return the file that this fold's network starts from, or None for random weights and for those of timm's hub."""
    if recipe.weights in ("hub", "random"):
        return None
    if recipe.weights != "pretrained":
        path = Path(split_choice(recipe.weights)[0]).expanduser().absolute()
        if not path.exists():
            raise BihemiError(f"{path}: no such weights file; set weights to a file, hub, pretrained or random")
        weights_format(path)  # this names a folder or a failed download
        return path
    for path in (encoder_path(model_dir, recipe, fold), encoder_path(model_dir, recipe, None)):
        if path.exists():
            return path
    raise BihemiError(
        f"{path}: no pretrained encoder for fold {fold}; run `bihemi pretrain --recipe {recipe.name}`, "
        "or ask for --set weights=random"
    )


def weights_identity(recipe: Recipe, file: Path | None) -> str:
    """Return what stands for the starting weights in a group's fingerprint.

    It is the same for the same weights under any path, and for the per-fold encoders of one pretraining. A choice
    among a file's sets of weights is part of it.
    """
    if file is None:
        return recipe.weights
    if recipe.weights == "pretrained":
        return read_header(file, "encoder", ENCODER_VERSION)["origin"]
    _, choice = split_choice(recipe.weights)
    return f"{checksum(file)}::{choice}" if choice else checksum(file)


def patients_seen(network: WindowNetwork, file: Path | None) -> set[int]:
    """Return the patients that the encoder in `file` was pretrained on. Other starting weights have seen none."""
    if file is None or not isinstance(network, ChannelNetwork):
        return set()
    return set(read_header(file, "encoder", ENCODER_VERSION)["patients"])


def hub_weights(recipe: Recipe) -> dict[str, Tensor]:
    """Download the ImageNet weights of the recipe's trunk, unless timm has cached them."""
    trunk = str(recipe.model.get("trunk") or build_network(recipe).trunk_name)
    try:
        return timm.create_model(trunk, pretrained=True).state_dict()
    except Exception as error:  # the hub's client raises many types
        raise BihemiError(
            f"recipe {recipe.name}: cannot get {trunk}'s ImageNet weights from timm's hub ({one_line(error)}); "
            "connect to the internet, name a file with --set weights=FILE, or ask for --set weights=random"
        ) from error


def _trunk_weights(network: TrunkNetwork, file: Path, choice: str | None) -> dict[str, Tensor]:
    """Return the trunk's tensors in a checkpoint. It raises ValueError if there are none that fit."""
    keeps_order = not is_safetensors(file)

    def fit(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        require(
            keeps_order or network.named_as_trunk(tensors),
            f"it lacks timm's tensor names for {network.trunk_name}, and safetensors does not keep the order by which "
            "other names are matched, as the original .pth does",
        )
        return network.fitted_to_trunk(tensors)

    weights = read_checkpoint(file, fit, len(list(network.trunk.parameters())), choice)
    if weights.note:
        warn_once(log, f"{file}: {weights.note}")
    return weights.tensors


def load_starting_weights(network: WindowNetwork, recipe: Recipe, file: Path | None) -> None:
    """Give the network's trunk or encoder the weights that the recipe asks for. `file` is its `weights_file`."""
    if recipe.weights == "random":
        return
    _, choice = split_choice(recipe.weights)
    try:
        if isinstance(network, TrunkNetwork):
            network.load_trunk(_trunk_weights(network, file, choice) if file else hub_weights(recipe))
        elif file and isinstance(network, ChannelNetwork):
            read_header(file, "encoder", ENCODER_VERSION)
            require(choice is None, f"an encoder has one set of weights, so ::{choice} means nothing")
            network.encoder.load_state_dict(read_tensors(file))
        else:
            raise BihemiError(f"recipe {recipe.name}: its model is not on the hub; set weights to random or pretrained")
    except (ValueError, RuntimeError) as error:
        cause = str(error).strip().splitlines()[-1].strip()[:200]
        raise BihemiError(f"{file}: it does not fit recipe {recipe.name} ({cause}); name another file") from error
