"""What each release stored must open, whole, and give the answers that it gave then."""

import json
import shutil
from dataclasses import asdict

import numpy as np
import polars as pl
import pytest
import torch

import bihemi
from bihemi.delivery.laptop import rehearsal
from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.names import Purpose
from bihemi.hms.learning.trial import trying
from bihemi.hms.learning.trial.results import with_choices
from bihemi.hms.members.member import find_members
from bihemi.hms.members.network import build_network, load_starting_weights, weights_file
from bihemi.hms.members.out_of_fold import read_oof
from bihemi.hms.prediction.submission import check_submission
from bihemi.hms.recipe import group_name, load_recipe
from bihemi.storage.tensors import read_header, read_tensors
from tests.helpers import ROOT, read_parquet

FIRST, SECOND, THIRD, FOURTH = "9782bcd", "71a4338", "8400a0f", "995d55a"
RECIPES = {
    FIRST: [f"{name}-small" for name in ("eeg1d", "canvas2d", "rawimage", "filterbank", "scalogram", "seqclr")],
    SECOND: [f"{name}-small" for name in ("spec2d", "ablation2d", "vipeegnet", "mixnet", "squeezeformer")],
    THIRD: ["eeg1d-small", "vipeegnet-small"],
    FOURTH: ["eeg1d-small", "vipeegnet-small"],
}
ERP_MODELS = {FIRST: ["plnet", "eegnet", "xdawn"], SECOND: ["plnet", "lda", "hdca", "swfp", "ensemble"]}


def each(names_by_release, *more):
    cases = [(release, name) for release, names in names_by_release.items() for name in (*names, *more)]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture
def stored(reference, release):
    return reference / f"stored_{release}"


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


@each(RECIPES, "blend")
def test_members_and_the_blend_predict_as_they_did(settings, stored, cli, name):
    for source in settings.model_dir.glob("adopted-*.json"):
        source.unlink()
    result = cli("predict", *(["--recipe", name] if name != "blend" else []), "--settings", settings.file)
    assert_same_submission(settings.submission_dir / "submission.csv", stored / f"expected/{name}.csv")
    assert "has changed" not in result.err


@pytest.mark.parametrize("release", [FOURTH])
def test_an_adopted_source_keeps_its_share_and_its_origin_and_takes_a_new_share(settings, stored, cli):
    def predict(expected):
        assert "warning" not in cli("predict", "--settings", settings.file).err
        assert_same_submission(settings.submission_dir / "submission.csv", stored / f"expected/{expected}.csv")

    predict("mixture")
    for member in (member for member in find_members(settings.model_dir) if member.origin):
        assert member.origin.to_json() == read_header(member.path, "member", 1)["source"] | {"place": "download"}
    cli("adopt", "some-team", "--share=0", "--settings", settings.file)
    predict("blend")


@pytest.mark.parametrize("release", RECIPES)
def test_tables_open_with_every_row_and_members_with_their_recipes(settings, release):
    members = [member for member in find_members(settings.model_dir) if not member.origin]
    assert sorted(member.recipe.name for member in members) == sorted(RECIPES[release])
    for member in members:
        table = read_oof(member.oof_path)
        assert (table.member, table.folds_fingerprint) == (member.name, member.folds_fingerprint)
        np.testing.assert_allclose(table.rows, read_parquet(member.oof_path), atol=1e-4, rtol=0)
        again = load_recipe(member.recipe.name, [f"epochs={member.recipe.epochs}"])
        assert group_name(member.recipe) == group_name(again)


@pytest.mark.parametrize("release", [THIRD, FOURTH])
def test_the_trials_open_with_all_that_they_found(settings, stored, monkeypatch):
    writable_copy(stored / "trials", settings.logs_dir / "trials")
    recipes = {member.recipe.name: member.recipe for member in find_members(settings.model_dir) if not member.origin}
    for record in (json.loads(path.read_text()) for path in stored.glob("trials/*")):
        monkeypatch.setattr(trying, "describe", lambda device, name=record["trial"]["device"]: name)
        as_tried = with_choices(recipes[record["recipe"]], dict.fromkeys(record["trial"]["choices"], "auto"))
        trial = trying.stored_trial(settings, as_tried, None)
        assert json.loads(json.dumps(asdict(trial))) == record["trial"]


@pytest.mark.parametrize("release", [SECOND, THIRD, FOURTH])
def test_training_finds_the_stored_members_and_takes_up_the_killed_job(settings, stored, cli, release):
    options = ("--folds", 0, "--seeds", 0, "--settings", settings.file)
    epochs = find_members(settings.model_dir)[0].recipe.epochs
    again = cli("train", *(f"--recipe={name}" for name in RECIPES[release]), "--epochs", epochs, *options)
    assert again.err.count("already trained") == len(RECIPES[release])

    writable_copy(stored / "checkpoints", settings.checkpoint_dir)
    (checkpoint,) = settings.checkpoint_dir.glob("*/*.checkpoint")
    before = read_header(checkpoint, "checkpoint", 1)["progress"]["history"]
    resumed = cli("train", "--recipe", "eeg1d-small", "--epochs", 60, *options)
    assert f"resuming after epoch {len(before)}" in resumed.err and not checkpoint.exists()
    epochs = json.loads((settings.logs_dir / checkpoint.parent.name / "fold0-seed0.json").read_text())["epochs"]
    assert len(epochs) == 60 and [epoch["loss"] for epoch in epochs[: len(before)]] == [each["loss"] for each in before]


@pytest.mark.parametrize("release", [FIRST])
def test_the_encoder_starts_a_network(settings):
    recipe = load_recipe("seqclr-small")
    network, file = build_network(recipe), weights_file(recipe, settings.model_dir, 0)
    load_starting_weights(network, recipe, file)
    torch.testing.assert_close(dict(network.encoder.state_dict()), read_tensors(file))


@pytest.mark.parametrize("release", [FIRST])
def test_the_bundle_loads_runs_in_todays_script_and_is_brought_up_to_date(settings, stored, reference, cli, tmp_path):
    expected = stored / "expected/eeg1d-small.csv"
    found = bihemi.load_ensemble(stored / "bundle").predict(next(reference.glob("hms/test_eegs/*")))
    np.testing.assert_allclose(found, check_submission(expected), atol=0.01)  # a clinical file loses its 50 Hz

    shutil.copyfile(ROOT / "kernels/inference/inference.py", tmp_path / "inference.py")
    old = Bundle(
        stored / "bundle",
        tmp_path,
        json.loads((stored / "bundle/manifest.json").read_text()),
        Purpose("inference", "bihemi"),
    )
    assert_same_submission(rehearsal.rehearse(settings, old).submission, expected)

    writable_copy(stored / "bundle", settings.submission_dir / "bundle")
    cli("kaggle", "rehearse", "--settings", settings.file)  # the bundle's choice of one recipe still stands
    assert_same_submission(settings.submission_dir / "rehearsal/working/submission.csv", expected)


@each(ERP_MODELS)
def test_erp_models_score_as_they_did(stored, reference, cli, name):
    model, file = next(stored.glob(f"models/erp/*/{name}.safetensors")), min(reference.glob("p300/session1/*"))
    trials = json.loads(cli("erp", file, "--predict-with", model, "--json").out)
    expected = json.loads((stored / "expected/erp.json").read_text())[name]
    assert [trial["target_probability"] for trial in trials[:20]] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("release", [FIRST, SECOND])
def test_the_movement_stack_detects_as_it_did(settings, stored, reference, cli, tmp_path):
    (stack,) = settings.model_dir.glob("grasp/*")
    options = ("--predict-with", stack, "--output", tmp_path / "found.csv", "--settings", settings.file)
    cli("grasp", reference / f"stored_{FIRST}/subj1_series9_data.csv", *options)
    found, expected = pl.read_csv(tmp_path / "found.csv"), pl.read_csv(stored / "expected/grasp.csv")
    assert (found.columns, found["id"].to_list()) == (expected.columns, expected["id"].to_list())
    np.testing.assert_allclose(found.drop("id"), expected.drop("id"), atol=1e-4, rtol=0)
