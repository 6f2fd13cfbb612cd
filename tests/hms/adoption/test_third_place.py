"""The third place's nine configurations, against what their authors' code computed from untrained checkpoints."""

import functools

import numpy as np
import pytest
import torch

from bihemi.errors import BihemiError
from bihemi.hms.adoption.checkpoints import MisfitError, network_from_checkpoint
from bihemi.hms.data.cache import read_eeg
from bihemi.hms.inputs import cut_windows, encode
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.network import build_network, load_starting_weights, view_of
from bihemi.hms.recipe import Expectations, load_recipe
from bihemi.models.network import TYPICAL_MILLIVOLTS
from tests.hms.adoption import standin_weights

RECIPES = {
    "cfg_1": "mixnet-1",
    "cfg_2a": "squeezeformer",
    "cfg_2b": "squeezeformer-2b",
    "cfg_3": "mixnet-light",
    "cfg_4": "mixnet-4",
    "cfg_5a": "mixnet",
    "cfg_5b": "mixnet-5b",
    "cfg_5c": "mixnet-5c",
    "cfg_5d": "mixnet-5d",
}
TINY = ["model.trunk=test_resnet"]


@pytest.fixture(scope="module")
def recorded(reference):
    return dict(np.load(reference / "recorded/third_place/outputs.npz"))


@pytest.fixture(scope="module")
def checkpoint(reference, tmp_path_factory):
    """Writes a configuration's first checkpoint when it is first asked for."""
    folder = tmp_path_factory.mktemp("download")
    return functools.cache(lambda name: standin_weights.write(reference / "recorded", folder, 0, 1, [name])[name][0])


def window(reference, recorded, number, network, recipe):
    split, eeg_id, seconds = (recorded[key][number] for key in ("split", "eeg_id", "offset_seconds"))
    eeg = read_eeg(reference / f"hms/{split}_eegs/{eeg_id}.parquet")[:, 200 * seconds : 200 * (seconds + 50)]
    return cut_windows([Clip(encode(eeg, recipe.preprocessing), 0, None, alone=True)], view_of(network, recipe))


@pytest.mark.parametrize("configuration", ["cfg_1", "cfg_3", "cfg_4", "cfg_5d"])
def test_images(reference, recorded, configuration):
    recipe = load_recipe(RECIPES[configuration], TINY)
    network = build_network(recipe)
    image = network.images(window(reference, recorded, 0, network, recipe))[0, :, ::5, ::3]
    np.testing.assert_allclose(image, recorded[f"image_{configuration}"], atol=0.02, rtol=0)


def test_the_steeper_filter(reference, recorded):
    recipe = load_recipe("squeezeformer-2b")
    signal = window(reference, recorded, 0, build_network(recipe), recipe).signal[0] / TYPICAL_MILLIVOLTS
    alternating = signal.transpose(0, 1).flatten(0, 1)
    np.testing.assert_allclose(alternating[:, ::5], recorded["filtered_cfg_2b"], atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("configuration", RECIPES)
def test_logits(reference, recorded, checkpoint, configuration):
    """Of the third window, which is the one that shows a wrong floor."""
    recipe, file = load_recipe(RECIPES[configuration]), checkpoint(configuration)
    network = network_from_checkpoint(file, recipe)
    with torch.no_grad():
        logits = network(window(reference, recorded, 2, network, recipe))[0, 0]
    (expected,) = recorded["member_logits"][np.char.endswith(recorded["member_files"], file.name), 2]
    np.testing.assert_allclose(logits, expected, atol=1e-2, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("configuration", "changes", "cause"),
    [
        ("cfg_1", [], "other shapes for trunk.conv_stem.weight"),
        ("cfg_3", ["model.trunk=mixnet_l"], "no zoom spectrogram"),
        ("cfg_4", [], "window of 32 samples where the recipe has 16"),
        ("cfg_5d", [], "window of 8 samples where the recipe has 16"),
    ],
)
def test_mixnet_refuses_the_other_configurations(checkpoint, configuration, changes, cause):
    with pytest.raises(MisfitError, match=cause):
        network_from_checkpoint(checkpoint(configuration), load_recipe("mixnet", changes))


@pytest.mark.parametrize("name", [name for name in RECIPES.values() if "-" in name] + ["mixnet-light-small"])
@pytest.mark.parametrize("check_model", [True, False])
def test_no_variant_has_the_score_of_another(name, check_model):
    assert load_recipe(name, check_model=check_model).expected == Expectations()


@pytest.mark.parametrize(("name", "fresh"), [("mixnet-1", False), ("mixnet-light", True)])
def test_only_the_single_plane_keeps_imagenets_stem_summed_over_the_colours(tmp_path, name, fresh):
    colour = build_network(load_recipe("mixnet", TINY)).trunk
    torch.save(colour.state_dict(), tmp_path / "imagenet.pth")
    network = build_network(recipe := load_recipe(name, TINY))
    before = network.trunk.conv1[0].weight.clone()
    load_starting_weights(network, recipe, tmp_path / "imagenet.pth")
    expected = before if fresh else colour.conv1[0].weight.sum(dim=1, keepdim=True)
    torch.testing.assert_close(network.trunk.conv1[0].weight, expected)


def test_a_dropped_derivation_is_its_own_tile_when_the_left_side_comes_first():
    network = build_network(load_recipe("mixnet-light-small"))
    windows = network.blank_windows(1)
    windows.kept[0, 1, 2] = 0
    tiles = network.images(windows)[0, 0].unflatten(0, (16, -1))
    assert [number for number, tile in enumerate(tiles) if not tile.any()] == [8 + 2]


@pytest.mark.parametrize("key", ["zoom_seconds=5", "zoom_seconds=51", "n_fft=500", "highest_hz=101", "n_fft=128"])
def test_impossible_spectrograms_are_refused(key):
    with pytest.raises(BihemiError, match=f"model.{key.partition('=')[0]}"):
        load_recipe("mixnet", [f"model.{key}"])
