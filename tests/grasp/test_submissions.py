"""The recipes for the authors' three submissions, and the keys that they need."""

import json

import numpy as np
import pytest
from torch import nn

from bihemi import BihemiError
from bihemi.grasp import fitting, simulator
from bihemi.grasp.level3 import draw_subsets, fit_level3, level3_probabilities
from bihemi.grasp.recipe import BUILTIN, GraspRecipe
from bihemi.grasp.stack import Stack, read_part
from bihemi.models.event_nets import EventNet
from bihemi.storage.fingerprint import fingerprint
from bihemi.training.recipes import load_recipe
from tests.helpers import make_project


def recipe(name, *overrides):
    return load_recipe(GraspRecipe, name, BUILTIN, overrides)


@pytest.mark.parametrize(
    ("name", "n_models", "n_bagged", "n_level3"),
    [("grasp-safe1", 8, 7, 1), ("grasp-safe2", 16, 6, 1), ("grasp-yolo", 17, 7, 18)],
)
def test_the_submissions_have_their_sizes_and_a_bagged_gru_with_prelu(name, n_models, n_bagged, n_level3):
    models = recipe(name).used_level2.values()
    bagged = [model for model in models if model.bagging != "none"]
    assert (len(models), len(bagged), recipe(name).level3_bags) == (n_models, n_bagged, n_level3)
    assert ("gru", "prelu") in [(model.kind, model.activation) for model in bagged]


def test_released_recipes_keep_their_folders_and_a_new_key_changes_them():
    released = {"grasp": "31adb4e8", "grasp-light": "589dbaee"}
    assert {name: fingerprint(recipe(name).fingerprinted()) for name in released} == released
    for override in ("level2.mlp.layers=2", "level2.mlp.activation=prelu", "level3_bags=2", 'level3_inputs=["mlp"]'):
        assert fingerprint(recipe("grasp", override).fingerprinted()) != released["grasp"]


@pytest.mark.parametrize(
    "override", ["level2.xgboost.layers=2", "level2.mlp.layers=0", 'level3_inputs=["lstm"]', "level3=false"]
)
def test_keys_that_would_do_nothing_are_refused(override):
    with pytest.raises(BihemiError, match=override.partition("=")[0].rpartition(".")[2]):
        recipe("grasp-yolo", override)


def test_a_network_has_its_further_layers_and_their_slopes():
    layers = EventNet("gru", 5, 3, 2, 8, n_layers=3, prelu=True).hidden
    assert [layer.weight.shape for layer in layers if isinstance(layer, nn.PReLU)] == [(8,)] * 3
    assert not any(isinstance(layer, nn.ReLU) for layer in layers)


def test_bags_of_level_3_are_the_mean_of_level_3_over_each_subset():
    rng = np.random.default_rng(0)
    shares = (np.arange(400) % 4 == 0)[:, None].astype(float)
    probabilities = (rng.random((5, 400, 1)) + np.linspace(0, 0.6, 5)[:, None, None] * shares) / 2
    subsets = draw_subsets(5, 3, seed=0)
    alone = [level3_probabilities(fit_level3(probabilities[each], shares), probabilities[each]) for each in subsets]
    together = level3_probabilities(fit_level3(probabilities, shares, subsets), probabilities, subsets)
    np.testing.assert_allclose(together["final"], np.mean([each["final"] for each in alone], axis=0))
    assert len(set(map(tuple, draw_subsets(17, 18, seed=0)))) == 18


@pytest.mark.slow
def test_another_level_3_reuses_the_lower_levels_only_if_they_are_the_same(tmp_path, cli, monkeypatch):
    simulator.simulate(tmp_path / "data", 100, n_subjects=1, seconds=20, n_chans=3)
    small = ['level1=["bank.lda", "erp.lda"]', "step_seconds=0.1", "level2_bags=2", "width=4", "trees=2"]
    small += ["training.epochs=1", 'level3_inputs=["gru-prelu-model-bags", "gru-deep", "xgboost"]']
    shared = make_project(tmp_path / "shared", tmp_path / "data")
    fresh = make_project(tmp_path / "fresh", tmp_path / "data")

    def run(name, settings, *overrides):
        words = [word for override in (*small, *overrides) for word in ("--set", override)]
        options = ("--recipe", name, "--sfreq", 100, "--jobs", 1, "--json", "--settings", settings.file)
        return json.loads(cli("grasp", tmp_path / "data", *options, *words).out)

    expected = run("grasp-yolo", fresh, "level3_bags=2")
    run("grasp-safe2", shared)
    fits = []
    for name in ("fit_level1", "fit_level2"):
        fit = getattr(fitting, name)
        monkeypatch.setattr(fitting, name, lambda *given, fit=fit: fits.append(fit.__name__) or fit(*given))
    assert run("grasp-yolo", shared, "level3_bags=2") == expected and not fits
    stack = Stack.load(next(shared.model_dir.glob("grasp/grasp-yolo-*")))
    assert len(stack.level3_subsets) == 2
    assert read_part(stack.level2_path("gru-deep"))["0/network/hidden.5.weight"].shape == (4,)  # the second PReLU

    run("grasp-safe2", shared, "level2.xgboost.points=2")
    assert fits == ["fit_level2"] * 3
    run("grasp-safe2", shared, "level1_rows=500", 'level3_inputs=["xgboost"]')
    assert fits.count("fit_level1") == 2
    (tmp_path / "data/train/subj1_series1_data.csv").touch()
    run("grasp-safe2", shared, 'level3_inputs=["xgboost"]')
    assert fits.count("fit_level1") == 4
