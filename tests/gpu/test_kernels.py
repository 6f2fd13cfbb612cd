"""Both kernels on the fake cards, against the fake command: the README's path, and a push's measurement."""

import json
import os
import shutil
from pathlib import Path

import pytest

from bihemi.delivery.names import SUMMARY_FILE
from bihemi.hms.members.selection import select_ensemble
from tests.delivery.training.test_runs import INSTANT, World
from tests.gpu.cards import card_variables, cards_by_process, needs_fake_cards

RECIPES = {"line": "eeg1d-small", "image": "mixnet-light-small"}


@pytest.mark.slow
@needs_fake_cards
def test_from_the_trial_to_the_submission(tmp_path, simulated, cli, monkeypatch):
    """On the competition's real files, where they are at hand."""
    reference = os.environ.get("BIHEMI_REFERENCE_DATA")
    world = World(tmp_path, Path(reference, "hms").resolve() if reference else simulated, cli, monkeypatch)
    for name, parent in RECIPES.items():
        (tmp_path / f"{name}.toml").write_text(f'extends = "{parent}"\nepochs = 2\nbatch_size = 2')
    recipes = {"RECIPES": [str(tmp_path / f"{name}.toml") for name in RECIPES]}
    world.settings.file.write_text(json.dumps(json.loads(world.settings.file.read_text()) | recipes))
    for name, value in (card_variables() | {"FAKE_GPU_LOG": str(tmp_path / "cards")}).items():
        monkeypatch.setenv(name, value)  # for the kernels; this process has no card

    world.run("kaggle", "download", "--small")
    trial = world.run("kaggle", "train", "--trial").out
    assert "Fake Tesla T4" in trial and "FAILED" not in trial and trial.count("model.memory_layout=") == 2
    work_left = world.run("kaggle", "train", "--folds=0", *INSTANT)
    assert "finished: 0 of 2" in work_left.out and "trying" not in work_left.err
    rest = world.run("kaggle", "train", "--folds=0,1,2")
    assert rest.err.count("resuming after epoch 1") == 2 and "finished: 6 of 6" in rest.out
    used = cards_by_process(tmp_path / "cards")
    assert used.count({0, 1}) == 3 and {0} in used and {1} in used  # only each run's probe has been on both

    world.run("blend")
    assert {member.recipe.name for member in select_ensemble(world.settings.model_dir).members} == {*RECIPES}
    world.run("kaggle", "push")
    summary = json.loads((world.settings.submission_dir / "kernel-output" / SUMMARY_FILE).read_text())
    assert (summary["devices"], summary["changed"], summary["left_out"]) == (["cuda:0", "cuda:1"], [], [])
    assert "public 0.31" in world.run("kaggle", "submit").out


def push_on_cards(world, model_dir, monkeypatch, **variables):
    """Push two recipes without a rehearsal. Return what was printed, and the figures of each measured member."""
    monkeypatch.setattr("bihemi.cli.kaggle._rehearse", lambda *arguments: None)
    shutil.copytree(model_dir, world.settings.model_dir)
    for name, value in (card_variables() | variables).items():
        monkeypatch.setenv(name, value)
    result = world.run("kaggle", "push", "--recipe", "eeg1d-small", "--recipe", "canvas2d-small")
    record = json.loads((world.settings.submission_dir / "pushed.json").read_text())
    return result, list(record["measurement"]["members"].values())


@pytest.mark.slow
@needs_fake_cards
def test_push_measures_full_batches_on_both_cards(tmp_path, simulated, trained_once, cli, monkeypatch):
    world = World(tmp_path, simulated, cli, monkeypatch)
    result, measured = push_on_cards(world, trained_once.model_dir, monkeypatch, FAKE_GPU_LOG=str(tmp_path / "cards"))
    assert "Fake Tesla T4" in result.out and "forecast for the hidden run" in result.out
    assert cards_by_process(tmp_path / "cards") == [{0, 1}, {0, 1}]  # the kernel's process, and the measuring one
    assert len(measured) == 2
    for figures in measured:
        assert figures["batch"] == 32 and figures["windows"] >= 64
        assert figures["peak_bytes"] > 1e6 and 0 < figures["cpu_distance"] < 0.02


@pytest.mark.slow
@needs_fake_cards
def test_push_warns_of_a_card_that_holds_one_row_but_no_batch(tmp_path, simulated, trained_once, cli, monkeypatch):
    world = World(tmp_path, simulated, cli, monkeypatch)
    result, measured = push_on_cards(world, trained_once.model_dir, monkeypatch, FAKE_GPUS="1", FAKE_GPU_GIB="0.06")
    assert "ran out of memory on 32 windows" in result.err and "1 of Kaggle's 2 GPUs" in result.err
    assert min(figures["batch"] for figures in measured) < 32
    assert "public 0.31" in world.run("kaggle", "submit").out
