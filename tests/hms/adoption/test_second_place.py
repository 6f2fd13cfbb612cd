"""The second place's raw image, against what its author's code computed from untrained checkpoints."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import softmax

from bihemi.dsp.filters import fir_bandpass
from bihemi.dsp.gaps import fill_with_mean
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.adoption.checkpoints import network_from_checkpoint
from bihemi.hms.adoption.locations import CheckpointLocation
from bihemi.hms.adoption.source import load_source
from bihemi.hms.data.cache import read_eeg
from bihemi.hms.data.labels import read_test
from bihemi.hms.inputs import cut_windows, encode
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.network import build_network, view_of
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.prediction.submission import check_submission
from bihemi.hms.recipe import DEFAULT_ENSEMBLE, UNLISTED_ENSEMBLE, group_name, load_recipe, trains_same_weights
from bihemi.models.hemispheric.vipeegnet import lateral_chains_first
from bihemi.training.devices import CPU
from tests.helpers import write_parquet
from tests.hms.adoption import standin_second_place

NAME = "rawimage-b5"


@pytest.fixture(scope="module")
def recorded(reference):
    return dict(np.load(reference / "recorded/second_place/outputs.npz"))


@pytest.fixture(scope="module")
def eegs(reference, recorded):
    """The four recorded windows, each (19, 10000). The last has a gap in every electrode."""
    found = []
    for split, eeg_id, seconds in zip(recorded["split"], recorded["eeg_id"], recorded["offset_seconds"], strict=True):
        whole = read_eeg(reference / f"hms/{split}_eegs/{eeg_id}.parquet")
        found.append(whole[:, 200 * seconds : 200 * (seconds + 50)].copy())
    found[3][:, 3000:3600] = np.nan
    return found


@pytest.fixture(scope="module")
def download(reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("download")
    standin_second_place.write(folder)
    return folder


def clips_of(eegs, recipe):
    return [Clip(encode(eeg, recipe.preprocessing), 0) for eeg in eegs]


def test_the_taps_the_filtered_signal_and_the_image(recorded, eegs):
    recipe = load_recipe(NAME, ["model.trunk=test_resnet"])
    network = build_network(recipe)
    windows = cut_windows(clips_of(eegs, recipe), view_of(network, recipe))
    np.testing.assert_allclose(fir_bandpass(*recipe.bandpass.hz, 200), recorded["taps"], atol=1e-12, rtol=0)
    np.testing.assert_allclose(1000 * lateral_chains_first(windows)[..., ::3], recorded["filtered"], atol=0.01, rtol=0)
    np.testing.assert_allclose(network.images(windows)[2, ..., ::3], recorded["image"], atol=0.01, rtol=0)


@pytest.mark.slow
def test_each_members_logits_in_both_passes(recorded, eegs, download):
    recipe = load_recipe(NAME)
    for file, expected in zip(recorded["member_files"], recorded["member_logits"], strict=True):
        network = network_from_checkpoint(download / file, recipe)
        windows = cut_windows(clips_of(eegs, recipe), view_of(network, recipe))
        with torch.no_grad():
            logits = np.array([network(batch)[:, 0].numpy() for batch in (windows, windows.mirrored())])
        print("largest difference in a logit:", np.abs(logits - expected).max())
        np.testing.assert_allclose(logits, expected, atol=2e-3, rtol=0)


@pytest.mark.slow
def test_the_adopted_source_predicts_what_the_original_does(recorded, eegs, download, project, cli, tmp_path):
    raw = tmp_path / "raw"
    (raw / "test_eegs").mkdir(parents=True)
    for number, eeg in enumerate(eegs):
        write_parquet(raw / f"test_eegs/{number}.parquet", eeg)
    (raw / "test.csv").write_text("eeg_id,spectrogram_id\n0,0\n1,1\n2,2\n3,3\n")
    (download / "pytorch/hms-eeg_raw/1/notes.txt").write_text("downloaded on Monday")
    settings = project(raw)
    cli("adopt", "second-place", "--from", download, "--no-check", "--settings", settings.file)
    cli("predict", "--settings", settings.file)
    found = check_submission(settings.submission_dir / "submission.csv", read_test(raw)["eeg_id"].to_numpy())
    print("largest difference:", np.abs(found - recorded["probabilities"]).max())
    np.testing.assert_allclose(found, recorded["probabilities"], atol=2e-4, rtol=0)


@pytest.mark.slow
def test_lost_electrodes_differ_by_what_the_manual_says_and_only_through_their_filling(recorded, eegs, download):
    damaged = eegs[3].copy()
    damaged[ELECTRODES.index("T3"), 6000:8000] = np.nan
    damaged[ELECTRODES.index("O2")] = np.nan
    recipe = load_recipe(NAME)
    clips = clips_of([damaged, fill_with_mean(damaged)], recipe)
    networks = [network_from_checkpoint(download / file, recipe) for file in recorded["member_files"]]
    probabilities = np.mean([softmax(Predictor(each, recipe, [CPU])(clips), axis=1) for each in networks], axis=0)
    ours, with_electrodes_filled = np.abs(probabilities - recorded["damaged_probabilities"]).max(axis=1)
    print("largest differences:", ours, with_electrodes_filled)
    assert with_electrodes_filled < 2e-4
    assert ours == pytest.approx(0.11, abs=0.005)


CHECKPOINTS = ["avg_fold0.pth", "fold1_epoch_2_val_loss_0.208918.pth", "last.pth.tar", "m.pth.zip", "weights"]
STRAYS = ["README", "Notes.TXT", "log.csv", ".DS_Store", "._weights", "Thumbs.db", "hms.tar.gz", "old/avg_fold0.pth"]


@pytest.mark.parametrize(
    ("folder", "inside", "is_taken"),
    [
        ("hms-eeg_raw", "", True),  # as Kaggle lists the variation
        ("/download", "pytorch/hms-eeg_raw/1/", True),
        ("/download/hms-eeg_raw/1", "", True),
        ("/download", "pytorch/hms-eeg_raw/2/", False),
        ("/download", "pytorch/hms-eeg_raw_butter/1/", False),
        ("/download", "pytorch/hms-x3d/1/", False),
        ("hms-eeg-raw", "", False),  # an older dataset, with another filter
        ("/download", "", False),
    ],
)
def test_the_source_takes_every_checkpoint_of_its_variation_and_nothing_else(tmp_path, folder, inside, is_taken):
    (configuration,) = load_source("second-place", tmp_path).configurations.values()
    location = CheckpointLocation("any", {inside + name: 1 for name in CHECKPOINTS + STRAYS}, folder)
    expected = [inside + name for name in CHECKPOINTS] if is_taken else []
    assert location.matching(configuration.files) == expected


def test_the_recipe_has_the_sources_scores_and_is_trained_only_when_asked_for(tmp_path):
    source = load_source("second-place", tmp_path)
    expected = load_recipe(NAME).expected
    assert (expected.public_score, expected.private_score) == (source.public_score, source.private_score)
    assert not load_recipe(f"{NAME}-small").expected.private_score
    assert NAME not in (*DEFAULT_ENSEMBLE, *UNLISTED_ENSEMBLE)


def test_the_mirrored_pass_names_another_folder_with_the_same_weights():
    recipe = load_recipe(f"{NAME}-small")
    plain = replace(recipe, test_mirrored=False)
    assert group_name(plain, "labels") != group_name(recipe, "labels")
    assert trains_same_weights(plain, ["labels"], recipe, group_name(recipe, "labels"))
