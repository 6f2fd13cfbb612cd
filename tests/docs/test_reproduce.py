"""The commands of docs/reproduce.md run, with the small twins, on the fake cards and against the fake command."""

import json
import re
import shlex

import pytest
import torch

from bihemi.hms.adoption.source import load_source
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import DEFAULT_ENSEMBLE, load_recipe
from tests.delivery.training.test_runs import World
from tests.gpu.cards import card_variables, needs_fake_cards, on_cards
from tests.helpers import ROOT, make_project

EXPECTED, TO_TYPE = (ROOT / "docs/reproduce.md").read_text().split("## What to type")
ROWS = [line.split(" | ") for line in TO_TYPE.splitlines() if line.startswith("| ") and "`bihemi" in line]
GRID = 'recipe = "ablation2d-small"\n[axes.head]\nboth = ["model.mapping=none"]\nmax-min = []\n'


def commands(cell):
    return [shlex.split(text) for text in re.findall(r"`([^`]+)`", cell)]


def twin_source(name, folder):
    """Write a source of that name whose one configuration is a small twin of its own, and return adopt's arguments."""
    recipes = [each.recipe for each in load_source(name, folder).configurations.values()]
    twin = next(
        f"{recipe}-small" for recipe in recipes if (ROOT / f"src/bihemi/hms/recipes/{recipe}-small.toml").exists()
    )
    (folder / "download").mkdir()
    torch.save(build_network(load_recipe(twin)).state_dict(), folder / "download/fold0.pth")
    configuration = f'configurations.a = {{ recipe = "{twin}", files = "*.pth" }}'
    (folder / f"{name}.toml").write_text(f'credit = "A twin."\nnotebook = "a/b"\nprivate_score = 1\n{configuration}')
    return [folder / f"{name}.toml", "--from", folder / "download", "--no-check"]


def in_small(words, folder):
    """Return the page's command for the small twins, with one epoch on one fold."""
    if words[1] == "adopt":
        return [*words[:2], *twin_source(words[2], folder)]
    if "--recipe" in words and not (folder / "download").exists():
        words[words.index("--recipe") + 1] += "-small"
    (folder / "grid.toml").write_text(GRID)
    words = [folder / "grid.toml" if word == "published" else word for word in words]
    if words[1] == "ablate":
        words.append(folder / "grid.toml")
    if {"train", "train.py", "ablate"} & set(words):
        words += ["--folds=0", "--epochs=1"]
    return words


def with_small_ensemble(settings):
    twins = {"RECIPES": [f"{name}-small" for name in DEFAULT_ENSEMBLE]}
    settings.file.write_text(json.dumps(json.loads(settings.file.read_text()) | twins))
    return settings


@pytest.mark.slow
@needs_fake_cards
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0][2:])
def test_a_row_runs_on_kaggles_gpus_and_on_your_own(row, tmp_path, simulated, cli, monkeypatch):
    _, on_kaggle, on_own, then = row
    own = with_small_ensemble(make_project(tmp_path / "own", simulated))
    for words in commands(on_own):
        program, *arguments = in_small(words, tmp_path)
        printed = on_cards(*(["-m", "bihemi"] if program == "bihemi" else []), *arguments, "--settings", own.file)
        assert "cuda:0" in printed or not {"train.py", "ablate"} & set(words)

    world = World(tmp_path, simulated, cli, monkeypatch)
    with_small_ensemble(world.settings)
    for name, value in card_variables().items():
        monkeypatch.setenv(name, value)
    world.run("kaggle", "download", "--small")
    printed = "".join(world.run(*in_small(words, tmp_path)[1:]).out for words in commands(on_kaggle) + commands(then))
    assert ("| max-min |" if "ablate" in then else "0.31") in printed


@pytest.mark.parametrize("name", ["eeg1d", "vipeegnet", "mixnet", "squeezeformer"])
def test_the_pages_scores_are_those_that_the_commands_show(name):
    (row,) = (line for line in EXPECTED.splitlines() if line.startswith("| ") and f"`{name}` |" in line)
    expected = load_recipe(name, check_model=False).expected
    stored = [expected.score, expected.public_score, expected.private_score]
    assert list(map(float, row.split(" | ")[1:4])) == pytest.approx(stored, abs=7e-4)
