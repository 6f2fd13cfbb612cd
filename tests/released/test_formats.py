"""Files of format version 1, rebuilt from their recorded headers. A later release must still open them."""

import json
from pathlib import Path

import polars as pl
import pytest
from safetensors.torch import save_file

from bihemi.hms.data.labels import VOTE_COLUMNS
from bihemi.hms.learning.trial.results import trial_key
from bihemi.hms.members.network import build_network
from bihemi.hms.members.out_of_fold import read_oof
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.recipe import group_name, load_recipe
from bihemi.storage.fingerprint import fingerprint

STORED = json.loads(Path(__file__).with_name("format_1.json").read_text())


def test_a_member_its_table_and_a_blend_open(tmp_path):
    tensors = build_network(load_recipe("eeg1d-small")).state_dict()
    save_file(tensors, tmp_path / "m.safetensors", {"bihemi": json.dumps(STORED["member"])})
    (tmp_path / "blend.json").write_text(json.dumps(STORED["blend"]))
    table = pl.DataFrame({"eeg_id": 1, "eeg_sub_id": 0} | dict.fromkeys(VOTE_COLUMNS, 1 / 6))
    table.write_parquet(tmp_path / "m.oof.parquet", metadata={"bihemi": json.dumps(STORED["oof"])})

    ensemble = select_ensemble(tmp_path)
    (member,) = ensemble.members
    assert (ensemble.components[0].blend.weights, ensemble.prior[-1], member.recipe.epochs) == ((0.9,), 0.5, 20)
    assert member.load().state_dict().keys() == tensors.keys()
    assert read_oof(member.oof_path).member == member.name


@pytest.mark.parametrize("name", STORED["tensors"])
def test_tensor_names_and_shapes_are_those_that_were_stored(name):
    tensors = build_network(load_recipe(name)).state_dict()
    assert fingerprint({key: list(tensor.shape) for key, tensor in tensors.items()}) == STORED["tensors"][name]


def test_an_unchanged_recipe_still_finds_its_members():
    assert group_name(load_recipe("eeg1d"), "labels") == STORED["group"]


def test_an_unchanged_recipe_still_finds_its_trial():
    stored = {"vipeegnet": "602381d87331", "eeg1d": "be23c2ac17ad", "squeezeformer": "e8c16c1e8261"}
    stored |= {"spec2d": "77ce921f49ad", "mixnet": "f32457409137"}
    assert {name: trial_key(load_recipe(name)) for name in stored} == stored
