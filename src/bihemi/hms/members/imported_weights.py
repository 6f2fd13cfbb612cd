"""Adopt a checkpoint of the fourth-place code as a member."""

import re
from pathlib import Path

import torch

from bihemi.errors import BihemiError, listing
from bihemi.files.atomic import locked
from bihemi.files.settings import Settings
from bihemi.files.tensors import read_tensors
from bihemi.hms.data.labels import class_prior, has_table, read_train
from bihemi.hms.members.member import Member, member_path
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.recipe_loading import group_name
from bihemi.hms.members.recipe_schema import Recipe

# Applied in order, each to the result of the last.
_RENAMES = (
    (r"^(module\.|_orig_mod\.)+", ""),
    (r"^eeg_encoder\.stem_conv\.conv", "encoder.0"),
    (r"\.layer\.0\.(\d+)\.inv_res\.(\d)\.(conv|se)", r".blocks.\1.\2.\3"),
    (r"\.layer\.0\.\d+\.conv\.(\d)\.(conv|se)", r".mixer.\1.\2"),
    (r"\.se\.1", ".0"),
    (r"\.se\.3", ".2"),
    (r"\.conv\.", "."),
    (r"^eeg_feature_processor\.pool\.p", "head.pool.exponent"),
    (r"^eeg_feature_processor\.similarity_encoder\.similarity_encoder", "head.similarity"),
)


def _our_name(name: str) -> str:
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)
    return re.sub(r"^eeg_encoder\.efficient_net\.(\d+)", lambda stage: f"encoder.{int(stage[1]) + 1}", name)


def import_weights(settings: Settings, file: Path, recipe: Recipe, fold: int, seed: int) -> Member:
    tensors = {_our_name(name): tensor for name, tensor in read_tensors(file).items()}
    network = build_network(recipe)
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
                "give a checkpoint of the fourth-place 1D model, with --recipe eeg1d"
            )
    network.load_state_dict(own | tensors)
    prior = None
    if has_table(settings.raw_data_dir, "train"):
        prior = tuple(class_prior(read_train(settings.raw_data_dir)).tolist())
    group = group_name(recipe, "imported")
    member = Member(member_path(settings.model_dir, group, fold, seed), recipe, group, fold, seed, prior=prior)
    with locked(member.path):
        if not member.path.exists():
            member.save(network)
        elif not all(torch.equal(old, network.state_dict()[name]) for name, old in read_tensors(member.path).items()):
            raise BihemiError(f"{member.path}: other weights are already there; use another --seed, or delete it")
    return member
