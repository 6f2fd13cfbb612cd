"""Adopt a checkpoint of a recipe's original code as a member."""

import re
from pathlib import Path

import torch
from torch import Tensor

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import class_prior, has_table, read_train
from bihemi.hms.members.member import Member, member_name, member_path
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.recipe_loading import group_name
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.storage.atomic import locked
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_tensors


def _renamed(tensors: dict[str, Tensor], renames: tuple[tuple[str, str], ...]) -> dict[str, Tensor]:
    def ours(name: str) -> str:
        for pattern, replacement in ((r"^(module\.|_orig_mod\.)+", ""), *renames):
            name = re.sub(pattern, replacement, name)
        return name

    return {new: tensor for name, tensor in tensors.items() if (new := ours(name))}


def import_weights(settings: Settings, file: Path, recipe: Recipe, fold: int, seed: int) -> Member:
    network = build_network(recipe)
    tensors = _renamed(read_tensors(file), network.renames)
    own = network.state_dict()
    misfits = {
        "lacks": [name for name in own if name not in tensors and "num_batches" not in name],
        "has extra": [name for name in tensors if name not in own],
        "has other shapes for": [name for name in own if name in tensors and tensors[name].shape != own[name].shape],
        "has non-finite": [name for name, tensor in tensors.items() if not tensor.isfinite().all()],
    }
    for cause, names in misfits.items():
        if names:
            raise BihemiError(
                f"{file}: for recipe {recipe.name} it {cause} {listing(names, 2)}; "
                "name with --recipe the model that this is a checkpoint of"
            )
    network.load_state_dict(own | tensors)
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
