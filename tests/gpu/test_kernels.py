"""The README's path through training on Kaggle, with both kernels on the fake cards, against the fake command."""

import json
import os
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
