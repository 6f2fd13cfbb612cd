"""What the first release stored must open, whole, and give the answers that it gave then."""

import json
import shutil

import numpy as np
import polars as pl
import pytest
import torch

import bihemi
from bihemi.delivery import rehearsal
from bihemi.delivery.bundle import Bundle
from bihemi.files.tensors import read_tensors
from bihemi.hms.members.member import find_members
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.out_of_fold import read_oof
from bihemi.hms.members.recipe_loading import group_name, load_recipe
from bihemi.hms.members.starting_weights import load_starting_weights, weights_file
from bihemi.hms.prediction.submission import check_submission
from tests.helpers import ROOT, read_parquet

RECIPES = [f"{name}-small" for name in ("eeg1d", "canvas2d", "rawimage", "filterbank", "scalogram", "seqclr")]


@pytest.fixture
def stored(reference):
    return reference / "stored_9782bcd"


def writable_copy(source, target):
    shutil.copytree(source, target, copy_function=shutil.copyfile)
    for folder in (target, *(path for path in target.rglob("*") if path.is_dir())):
        folder.chmod(0o755)
    return target


@pytest.fixture
def settings(reference, stored, project):
    made = project(reference / "hms")
    writable_copy(stored / "models", made.model_dir)
    return made


def assert_same_submission(path, expected):
    np.testing.assert_allclose(check_submission(path), check_submission(expected), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", [*RECIPES, "blend"])
def test_members_and_the_blend_predict_as_they_did(settings, stored, cli, name):
    cli("predict", *(["--recipe", name] if name in RECIPES else []), "--settings", settings.file)
    assert_same_submission(settings.submission_dir / "submission.csv", stored / f"expected/{name}.csv")


def test_tables_open_with_every_row_and_members_with_their_recipes(settings):
    members = find_members(settings.model_dir)
    assert sorted(member.recipe.name for member in members) == sorted(RECIPES)
    for member in members:
        table = read_oof(member.oof_path)
        assert (table.member, table.folds_fingerprint) == (member.name, member.folds_fingerprint)
        np.testing.assert_allclose(table.rows, read_parquet(member.oof_path), atol=1e-4, rtol=0)
        again = load_recipe(member.recipe.name, [f"epochs={member.recipe.epochs}"])
        assert group_name(member.recipe) == group_name(again)


def test_the_encoder_starts_a_network(settings):
    recipe = load_recipe("seqclr-small")
    network, file = build_network(recipe), weights_file(recipe, settings.model_dir, 0)
    load_starting_weights(network, recipe, file)
    torch.testing.assert_close(dict(network.encoder.state_dict()), read_tensors(file))


def test_the_bundle_loads_runs_in_todays_script_and_is_brought_up_to_date(settings, stored, reference, cli, tmp_path):
    expected = stored / "expected/eeg1d-small.csv"
    found = bihemi.load_ensemble(stored / "bundle").predict(next(reference.glob("hms/test_eegs/*")))
    np.testing.assert_allclose(found, check_submission(expected), atol=0.01)  # a clinical file loses its 50 Hz

    shutil.copyfile(ROOT / "kernels/inference/inference.py", tmp_path / "inference.py")
    old = Bundle(stored / "bundle", tmp_path, json.loads((stored / "bundle/manifest.json").read_text()))
    assert_same_submission(rehearsal.rehearse(settings, old).submission, expected)

    writable_copy(stored / "bundle", settings.submission_dir / "bundle")
    cli("kaggle", "rehearse", "--settings", settings.file)  # the bundle's choice of one recipe still stands
    assert_same_submission(settings.submission_dir / "rehearsal/working/submission.csv", expected)


@pytest.mark.parametrize("name", ["plnet", "eegnet", "xdawn"])
def test_erp_models_score_as_they_did(stored, reference, cli, name):
    model, file = next(stored.glob(f"models/erp/*/{name}.safetensors")), min(reference.glob("p300/session1/*"))
    trials = json.loads(cli("erp", file, "--predict-with", model, "--json").out)
    expected = json.loads((stored / "expected/erp.json").read_text())[name]
    assert [trial["target_probability"] for trial in trials[:20]] == pytest.approx(expected, abs=1e-4)


def test_the_movement_stack_detects_as_it_did(settings, stored, cli, tmp_path):
    (stack,) = settings.model_dir.glob("grasp/*")
    options = ("--predict-with", stack, "--output", tmp_path / "found.csv", "--settings", settings.file)
    cli("grasp", stored / "subj1_series9_data.csv", *options)
    found, expected = pl.read_csv(tmp_path / "found.csv"), pl.read_csv(stored / "expected/grasp.csv")
    assert (found.columns, found["id"].to_list()) == (expected.columns, expected["id"].to_list())
    np.testing.assert_allclose(found.drop("id"), expected.drop("id"), atol=1e-4, rtol=0)
