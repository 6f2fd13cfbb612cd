"""A study of variants is trained by the same kernel, and its members stay out of the ensemble."""

import shlex

import pytest

from bihemi.hms.members.member import find_members
from tests.delivery.training.test_runs import INSTANT, World
from tests.gpu.cards import card_variables, needs_fake_cards

GRID = 'recipe = "eeg1d-small"\nseeds = [0]\n[axes.head]\nplain = ["model.mapping=none"]\nsymmetric = []\n'


@pytest.mark.slow
@needs_fake_cards
def test_a_study_resumes_over_runs_on_the_cards_and_is_then_tabulated_without_eegs(
    tmp_path, simulated, cli, monkeypatch
):
    world = World(tmp_path, simulated, cli, monkeypatch)
    for name, value in card_variables().items():
        monkeypatch.setenv(name, value)
    (tmp_path / "heads.toml").write_text(GRID)
    world.run("kaggle", "download", "--small")
    study = ("kaggle", "train", "--study", tmp_path / "heads.toml", "--folds=1", "--epochs=2")

    first = world.run(*study, *INSTANT)
    assert "finished: 0 of 2" in first.out and "submit" not in first.out
    last = world.run(*study)
    assert last.err.count("resuming after epoch 1") == 2 and "finished: 2 of 2" in last.out
    assert not find_members(world.settings.model_dir)
    assert len(find_members(world.settings.model_dir / "ablations")) == 2

    table = cli(*shlex.split(last.err.partition("Next: bihemi ")[2]))
    assert "| plain |" in table.out and "| symmetric |" in table.out and "epoch" not in table.err
    assert "finished: 2 of 2" in world.run(*study).out and world.n_runs == 2
