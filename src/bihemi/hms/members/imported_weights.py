"""Adopt a checkpoint of a recipe's original code as a member."""

import re
from pathlib import Path

import torch
from torch import Tensor

from bihemi.errors import BihemiError, listing, require
from bihemi.hms.data.labels import class_prior, has_table, read_train
from bihemi.hms.members.keras_weights import is_hdf5, read_keras_weights
from bihemi.hms.members.member import Member, member_name, member_path
from bihemi.hms.members.misfits import MisfitError, check_shapes
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.recipe_loading import group_name
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.hms.members.stored_spectrograms import is_spectrogram_constant, spectrogram_differences
from bihemi.models.network import WindowNetwork
from bihemi.storage.atomic import locked
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_tensors


def _renamed(tensors: dict[str, Tensor], renames: tuple[tuple[str, str], ...]) -> dict[str, Tensor]:
    def ours(name: str) -> str:
        for pattern, replacement in ((r"^(module\.|_orig_mod\.)+", ""), *renames):
            name = re.sub(pattern, replacement, name)
        return name

    return {new: tensor for name, tensor in tensors.items() if (new := ours(name))}


def _tensors_for(network: WindowNetwork, file: Path) -> dict[str, Tensor]:
    """The file's tensors under the network's names. Raises ValueError unless they are that network's."""
    if is_hdf5(file):
        return read_keras_weights(file, network)
    tensors = read_tensors(file)
    tensors = tensors if tensors.keys() == network.state_dict().keys() else _renamed(tensors, network.renames)
    constants = {name: tensors.pop(name) for name in list(tensors) if is_spectrogram_constant(name)}
    own = {
        name: tensor for name, tensor in network.state_dict().items() if name in tensors or "num_batches" not in name
    }
    check_shapes({name: each.shape for name, each in tensors.items()}, {name: each.shape for name, each in own.items()})
    differences = spectrogram_differences(constants, network)
    require(not differences, ", and ".join(differences))
    return tensors


def network_from_checkpoint(file: Path, recipe: Recipe) -> WindowNetwork:
    """The recipe's network with the weights of a PyTorch, safetensors or Keras file, on the CPU and in evaluation mode.

    A file that does not fit the recipe raises MisfitError, and an unreadable or damaged one another BihemiError.
    """
    network = build_network(recipe)
    try:
        tensors = _tensors_for(network, file)
    except ValueError as error:
        raise MisfitError(f"{file}: for recipe {recipe.name} {error}") from None
    faults = {
        "non-finite values": [name for name, tensor in tensors.items() if not tensor.isfinite().all()],
        "negative variances": [name for name in tensors if name.endswith("running_var") and (tensors[name] < 0).any()],
    }
    for fault, names in faults.items():
        if names:
            raise BihemiError(f"{file}: it has {fault} in {listing(names, 2)}; copy it again, or take another")
    network.load_state_dict(network.state_dict() | tensors)
    return network.eval()


def import_weights(settings: Settings, file: Path, recipe: Recipe, fold: int, seed: int) -> Member:
    try:
        network = network_from_checkpoint(file, recipe)
    except MisfitError as error:
        raise BihemiError(f"{error}; name with --recipe the model that this is a checkpoint of") from None
    prior = None
    if has_table(settings.raw_data_dir, "train"):
        prior = tuple(class_prior(read_train(settings.raw_data_dir)).tolist())
    group = group_name(recipe, "imported")
    path = member_path(settings.model_dir, member_name(group, fold, seed))
    member = Member(path, recipe, group, fold, seed, prior=prior)
    with locked(member.path):
        if not member.path.exists():
            member.save(network)
        elif not all(torch.equal(old, network.state_dict()[name]) for name, old in read_tensors(member.path).items()):
            raise BihemiError(f"{member.path}: other weights are already there; use another --seed, or delete it")
    return member
