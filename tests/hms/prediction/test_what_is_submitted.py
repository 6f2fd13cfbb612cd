"""Each row of the submission is the prediction for its own EEG, and the kernel's hours are kept."""

import json
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import softmax

from bihemi.delivery.kernel import inference
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.hms.data.cache import encode_file
from bihemi.hms.data.labels import votes
from bihemi.hms.inputs import AugmentTable, cut_windows, kind_of
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.members import predictor
from bihemi.hms.members.member import Member, member_name, member_path
from bihemi.hms.members.network import build_network
from bihemi.hms.members.predictor import SharedCuts
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction import budgeted_run
from bihemi.hms.recipe import load_recipe
from bihemi.training.devices import CPU
from tests.golden.seeded import clips
from tests.helpers import brain, write_parquet
from tests.hms.tiny_network import TinyNetwork, tiny_network_for

EEG_IDS = [30, 10, 40, 20]  # in test.csv's order
PRIOR = (0.3, 0.1, 0.1, 0.1, 0.1, 0.3)


def one_by_one(network, recipe, windows, swap=0):
    """The logits of each window alone, averaged over the shifts and the heads. `swap` is the augmentation's."""
    view, kind = View(recipe.preprocessing, network.span, False, recipe.bandpass), kind_of(recipe.preprocessing.stream)
    variation = kind.draw_variation(AugmentTable(swap=swap, permute=0, mask=0), np.random.default_rng(0))
    shifts = [replace(variation, shift_frames=round(40 * seconds)) for seconds in recipe.test_shifts_seconds]
    with torch.no_grad():
        each = [[network.eval()(cut_windows([clip], view, [shift]))[0] for shift in shifts] for clip in windows]
    return np.mean(np.array(each), axis=(1, 2))


@pytest.mark.parametrize("name", ["eeg1d", "vipeegnet"])
@pytest.mark.parametrize("devices", [[CPU], [CPU, CPU]])
def test_a_prediction_is_the_mean_over_all_shifts_and_heads_in_evaluation_mode(name, devices, monkeypatch):
    monkeypatch.setattr(predictor, "GPU_BATCH", 2)
    recipe = load_recipe(name, ["test_shifts_seconds=[-3, 0, 1.5]"], check_model=False)
    torch.manual_seed(0)
    network, windows, cuts = TinyNetwork(), clips(recipe, 5), SharedCuts([recipe] * 2)
    found = [predictor.Predictor(network, recipe, devices, cuts)(windows) for _ in ("cut", "already cut")]
    assert network.training  # as it was given
    assert np.array(found) == pytest.approx(np.array([one_by_one(network, recipe, windows)] * 2), abs=1e-5)


@pytest.mark.parametrize("name", ["eeg1d", "rawimage-b5"])
def test_a_mirrored_pass_is_averaged_as_probabilities_and_reaches_no_other_member(name):
    plain = load_recipe(name, ["test_shifts_seconds=[0, 2]", "test_mirrored=false"], check_model=False)
    mirrored = replace(plain, test_mirrored=True)
    torch.manual_seed(0)
    network = TinyNetwork()
    network.encoder.weight.data *= 20  # so that the two passes disagree
    windows = clips(plain, 3)
    as_recorded = one_by_one(network, plain, windows)
    exchanged = one_by_one(network, plain, windows, swap=1)
    expected = (softmax(as_recorded, axis=1) + softmax(exchanged, axis=1)) / 2
    assert np.abs(expected - softmax((as_recorded + exchanged) / 2, axis=1)).max() > 1e-3

    cuts = SharedCuts([mirrored, plain] * 2)
    for _ in ("cut", "already cut"):
        assert np.exp(predictor.Predictor(network, mirrored, [CPU], cuts)(windows)) == pytest.approx(expected, abs=1e-5)
        assert predictor.Predictor(network, plain, [CPU], cuts)(windows) == pytest.approx(as_recorded, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "difference"),
    [
        ("vipeegnet", "bandpass.order=1"),
        ("vipeegnet", "bandpass.hz=[2, 9]"),
        ("vipeegnet", "test_shifts_seconds=[1]"),
        ("vipeegnet", "span"),
        ("rawimage-b5", "bandpass.kind=butterworth"),
        ("spec2d", "preprocessing.highpass_hz=2"),
        ("eeg1d", "context"),
    ],
)
def test_members_that_read_a_window_differently_never_get_each_others_cut(name, difference):
    recipe = load_recipe(name, check_model=False)
    other = load_recipe(name, [difference] if "=" in difference else [], check_model=False)
    first = View(recipe.preprocessing, (800, 1200), False, recipe.bandpass)
    second = View(
        other.preprocessing, (700 if difference == "span" else 800, 1200), difference == "context", other.bandpass
    )
    windows, cuts = clips(other, 2), SharedCuts([recipe, other] * 2)
    variation = kind_of(recipe.preprocessing.stream).variation
    for view, each in [(first, recipe), (second, other)] * 2:
        shift = variation(shift_frames=round(40 * each.test_shifts_seconds[0]))
        alone = cut_windows(windows, view, [shift] * 2)
        torch.testing.assert_close(cuts.cut(windows, view, shift), alone, rtol=0, atol=0, equal_nan=True)


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The inference kernel, in this process, with three members of one recipe. A window takes a member one second."""
    recipe, raw, bundle = load_recipe("eeg1d", ["test_shifts_seconds=[0, 2]"]), tmp_path / "raw", tmp_path / "bundle"
    (raw / "test_eegs").mkdir(parents=True)
    pl.DataFrame({"eeg_id": EEG_IDS, "spectrogram_id": EEG_IDS}).write_csv(raw / "test.csv")
    files = {eeg: write_parquet(raw / f"test_eegs/{eeg}.parquet", eeg / 20 * brain(50, seed=eeg)) for eeg in EEG_IDS}
    windows = [Clip(encode_file(path, recipe.preprocessing), 0, alone=True) for path in files.values()]
    clock, batch, logits = SimpleNamespace(now=0.0), predictor.Predictor._batch, []

    def slow(self, slot, windows):
        clock.now += len(windows)
        return batch(self, slot, windows)

    def run(seconds=3600, already_used=0):
        """Returns the submitted probabilities, the run's summary, and the seconds from the kernel's start."""
        clock.now, manifest = 1000 + already_used, {"id": "id", "push": 1, "hours": seconds / 3600}
        inference.run(bundle, manifest, raw, tmp_path / "scratch", tmp_path / "working", started=1000)
        submission = pl.read_csv(tmp_path / "working/submission.csv")
        assert submission["eeg_id"].to_list() == EEG_IDS
        return votes(submission), json.loads((tmp_path / "working" / SUMMARY_FILE).read_text()), clock.now - 1000

    stopped = SimpleNamespace(monotonic=lambda: clock.now, perf_counter=lambda: clock.now)
    for module in (inference, budgeted_run, predictor):
        monkeypatch.setattr(module, "time", stopped)
    monkeypatch.setattr(inference, "logging", mock.Mock())  # or it would set up logging for all later tests
    monkeypatch.setattr(inference, "usable_devices", lambda: [CPU])
    monkeypatch.setattr(predictor, "GPU_BATCH", 1)
    monkeypatch.setattr(predictor.Predictor, "_batch", slow)
    with tiny_network_for(recipe):
        for fold in range(3):
            torch.manual_seed(fold)
            network, path = build_network(recipe), member_path(bundle, member_name("a", fold, 0))
            Member(path, recipe, "a", fold, 0, prior=PRIOR).save(network)
            logits.append(one_by_one(network, recipe, windows))
        yield SimpleNamespace(run=run, logits=np.array(logits), files=files)


@pytest.mark.parametrize("broken", [[], [10]])
def test_each_row_has_its_own_eegs_prediction_and_an_unreadable_one_the_prior(kernel, broken):
    expected = softmax(kernel.logits.mean(axis=0), axis=1)
    for eeg in broken:
        kernel.files[eeg].write_bytes(b"cut short")
        expected[EEG_IDS.index(eeg)] = PRIOR
    submitted, summary, _ = kernel.run()
    assert submitted == pytest.approx(expected, abs=1e-5)
    assert (summary["unreadable"], summary["left_out"]) == (len(broken), [])


@pytest.mark.parametrize(("seconds", "already_used", "n_members"), [(7.5, 0, 1), (111, 100, 2), (112.5, 100, 3)])
def test_no_member_is_begun_that_cannot_finish_in_the_kernels_time(kernel, seconds, already_used, n_members):
    submitted, summary, took = kernel.run(seconds, already_used)
    assert len(summary["member_seconds"]) == n_members
    assert took == already_used + n_members * len(EEG_IDS)
    assert submitted == pytest.approx(softmax(kernel.logits[:n_members].mean(axis=0), axis=1), abs=1e-5)


def test_a_member_that_time_cuts_short_does_not_reach_the_submission(kernel, tmp_path):
    """A recipe's first member has no time to go by, so it is begun."""
    first = select_ensemble(tmp_path / "bundle").members[0]
    replace(first, group="b", path=member_path(tmp_path / "bundle", member_name("b", 0, 0))).save(TinyNetwork())
    submitted, summary, took = kernel.run(6.5)
    assert list(summary["member_seconds"]) == [first.name] and len(EEG_IDS) < took <= 6.5
    assert submitted == pytest.approx(softmax(kernel.logits[0], axis=1), abs=1e-5)
