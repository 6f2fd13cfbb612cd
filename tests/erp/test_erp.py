import json

import edfio
import numpy as np
import polars as pl
import pytest

from bihemi import BihemiError
from bihemi.ensemble.stacking import balanced_weights
from bihemi.erp import comparison, explain, simulator
from bihemi.erp.classifier import Classifier, fit_classifier, fit_ensemble
from bihemi.erp.comparison import compare, detection_scores, splits
from bihemi.erp.reading import Reading, Trials, join, read_sessions, read_trials
from bihemi.erp.recipe import BUILTIN, ErpRecipe
from bihemi.models.erp_nets import PLNet
from bihemi.training.arrays import network_arrays
from bihemi.training.recipes import load_recipe
from tests.helpers import errors, write_edf


def recording(seed, n_chans=3, seconds=80, sfreq=250):
    """Noise, and a bump 400 ms after each target."""
    rng = np.random.default_rng(seed)
    x, markers = rng.normal(0, 10, (n_chans, seconds * sfreq)), np.zeros(seconds * sfreq, int)
    onsets = np.arange(sfreq, (seconds - 2) * sfreq, sfreq // 2)
    markers[onsets] = 1 + (rng.random(len(onsets)) < 0.3)
    x[0] += np.convolve(markers == 2, 20 * np.exp(-0.5 * ((np.arange(sfreq) / sfreq - 0.4) / 0.05) ** 2))[
        : len(markers)
    ]
    channels = {f"ch{index}": row for index, row in enumerate(x)}
    return pl.DataFrame(
        {"timestamps": (1e9 + np.arange(len(markers)) / sfreq).round(3), **channels, "Right AUX": 0, "Marker": markers}
    )


def write_sessions(folder, n_sessions=2, n_chans=3):
    for session in range(n_sessions):
        (folder / f"session {session}").mkdir(parents=True)
        recording(session, n_chans).write_csv(folder / f"session {session}/run.csv")
    return folder


def test_csv_in_any_dress_and_edf_give_the_same_trials(tmp_path):
    frame = recording(0)
    frame.with_columns(Remarks=pl.lit("checked")).write_csv(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace("\n", "\n,,,,,,\n", 2000))
    plain = read_trials(tmp_path / "a.csv", Reading())
    assert plain.channels == ["ch0", "ch1", "ch2"]
    assert plain.microvolts.shape == ((frame["Marker"] > 0).sum(), 3, 128)
    assert plain.microvolts[plain.is_target, 0].mean(axis=0).argmax() == pytest.approx(0.4 * 128, abs=2)

    held = frame.with_columns(pl.col("Marker").rolling_max(3, min_samples=1).cast(float)).drop("timestamps")
    held[:, ::-1].with_row_index("").write_csv(tmp_path / "b.csv", separator=";", decimal_comma=True)
    notes = [
        edfio.EdfAnnotation(row / 250, None, ["", "frequent", "rare"][code])
        for row, code in enumerate(frame["Marker"])
        if code
    ]
    write_edf(tmp_path / "c.edf", frame[plain.channels].to_numpy().T, 250, plain.channels, annotations=notes)
    for name, reading in (("b.csv", Reading(sfreq=250)), ("c.edf", Reading("rare", "frequent"))):
        other = read_trials(tmp_path / name, reading, plain.channels)
        np.testing.assert_allclose(other.microvolts, plain.microvolts, atol=0.01)
        assert (other.is_target == plain.is_target).all()
    with pytest.raises(BihemiError, match="b.csv.*--sfreq"):
        read_trials(tmp_path / "b.csv", Reading())
    with pytest.raises(BihemiError, match=r"c.edf: no marker 2 or 1 \(found frequent, rare\)"):
        read_trials(tmp_path / "c.edf", Reading())


def test_real_sessions_are_read(reference):
    sessions = read_sessions(reference / "p300", Reading())
    assert [session.channels for session in sessions] == [["TP9", "AF7", "AF8", "TP10"]] * 3
    assert 0.1 < join(sessions).is_target.mean() < 0.25


@pytest.mark.parametrize(("protocol", "sizes"), [("rotate", [1, 1, 2]), ("leave-one-out", [3, 3, 1])])
def test_splits_keep_test_sessions_apart(tmp_path, protocol, sizes):
    sessions = read_sessions(write_sessions(tmp_path, 4), Reading())
    session = np.repeat(range(4), [len(each.is_target) for each in sessions])
    *folds, final = splits(sessions, protocol)
    assert (len(folds), len(final.test)) == (4, 0)
    for split in folds:
        assert sorted(np.r_[split.training, split.validation, split.test]) == list(range(len(session)))
        assert [len(set(session[rows])) for rows in vars(split).values()] == sizes
        assert not set(session[split.test]) & set(session[np.r_[split.training, split.validation]])


def test_detection_scores():
    scores = detection_scores(np.array([1, 1, 0, 0, 0], bool), np.array([0.9, 0.4, 0.6, 0.2, 0.1]))
    assert scores == pytest.approx({"tpr": 0.5, "fpr": 1 / 3, "f1": 0.5, "auc": 5 / 6})


def test_plnet_has_a_spatial_filter_per_period():
    assert PLNet(60).spatial.weight.shape == (25, 1, 60, 1)
    assert PLNet(60, permute=False).spatial.weight.shape == (8, 1, 60, 1)


@pytest.mark.parametrize("n_chans", [pytest.param(1, marks=pytest.mark.slow), 3])
def test_all_models_learn_are_saved_and_predict_new_files(tmp_path, project, cli, n_chans):
    settings, folder = project(), write_sessions(tmp_path / "study", n_chans=n_chans)
    options = ("--epochs", 12, "--set", "batch_size=16", "--jobs", 1, "--json", "--settings", settings.file)
    result = cli("erp", folder, *options)
    scores = json.loads(result.out)
    assert (len(scores), list(scores)[-2:]) == (9, ["lda", "ensemble"])
    assert result.err.rstrip().endswith("ensemble.safetensors")
    assert min(each["auc"] for each in scores.values()) > 0.8
    assert {path.name for path in settings.logs_dir.rglob("*.png")} == {"erps.png", "scalp-maps.png", "saliency.png"}
    recording(9, n_chans).write_csv(tmp_path / "new.csv")
    for name in scores:
        (model,) = settings.model_dir.rglob(f"{name}.safetensors")
        rows = pl.read_csv(cli("erp", tmp_path / "new.csv", "--predict-with", model).out.encode())
        assert detection_scores(rows["marked_target"].to_numpy(), rows["target_probability"].to_numpy())["auc"] > 0.8
        assert Classifier.load(model).n_parameters == scores[name]["parameters"]


def test_stacking_follows_the_informative_model_at_any_scale_and_never_inverts_one():
    rng = np.random.default_rng(0)
    is_target = rng.random(5000) < 0.15
    logits = rng.normal(size=(5000, 3)) + np.outer(is_target, [1.5, 0, -1])
    weights, bias = balanced_weights(logits, is_target)
    assert [*weights, bias] == pytest.approx([1.5, 0, 0, -(1.5**2) / 2], abs=0.2)  # two Gaussians' log-likelihood ratio
    assert weights[2] == 0
    other = logits * [100, 0.01, 1] + 7
    again, shifted = balanced_weights(other, is_target)
    np.testing.assert_allclose(other @ again + shifted, logits @ weights + bias, atol=1e-3)


def test_the_ensemble_is_weighted_on_validation_trials_alone(tmp_path, monkeypatch):
    sessions, seen = read_sessions(write_sessions(tmp_path, 3), Reading()), []
    monkeypatch.setattr(comparison, "fit_ensemble", lambda *given: seen.append(given[1][0]) or fit_ensemble(*given))
    scores, finals = compare(sessions, ErpRecipe(models=("lda", "hdca")), "rotate", workers=1)
    assert list(scores) == list(finals) == ["lda", "hdca", "ensemble"]
    for trials, split in zip(seen, splits(sessions, "rotate"), strict=True):
        np.testing.assert_array_equal(trials, join(sessions).microvolts[split.validation])
    assert list(compare(sessions, ErpRecipe(models=("lda",)), "rotate", workers=1)[1]) == ["lda"]


def test_mistakes(tmp_path, project, cli):
    folder = write_sessions(tmp_path / "study")
    recording(5, 2).write_csv(folder / "session 1/second.csv")
    for arguments, message in [
        ([tmp_path / "nowhere"], "no such folder"),
        ([folder / "session 0"], "0 session folders"),
        ([folder], "second.csv: no channel ch2"),
        ([folder, "--exclude", "ch2", "--target", "7"], "one class has only 0 trials"),
        ([folder, "--exclude", "ch2", "--protocol", "rotate"], "needs three sessions"),
        ([folder, "--set", 'models=["lda", "ensemble"]'], "two others for an ensemble"),
    ]:
        assert message in errors(cli("erp", *arguments, "--settings", project().file, ok=False))[0]


@pytest.mark.slow
def test_plnet_beats_its_ablation_and_finds_what_was_planted(tmp_path):
    simulator.simulate(tmp_path / "rsvp", n_sessions=6, seed=1)
    sessions = read_sessions(tmp_path / "rsvp", Reading())
    training, validation, test = ((each.microvolts, each.is_target) for each in (join(sessions[:4]), *sessions[4:]))
    recipe = load_recipe(ErpRecipe, "erp", BUILTIN, ["epochs=12"])
    plnet, ablation = (
        fit_classifier(name, simulator.CHANNELS, training, validation, recipe, "cpu") for name in recipe.models[:2]
    )
    assert detection_scores(test[1], plnet(test[0]))["auc"] > detection_scores(test[1], ablation(test[0]))["auc"] + 0.02

    filters, positions = explain.spatial_filters(plnet), explain.scalp_positions(simulator.CHANNELS)
    strength = np.abs(explain.saliency(plnet, sessions[5])).max(axis=0)
    for electrode, latency, *_ in simulator.COMPONENTS:
        covering = np.abs(explain.PERIOD_STARTS + 16 - 128 * latency) < 8
        found = np.square(filters[covering]).sum(axis=0).argmax()
        assert np.linalg.norm(positions[found] - positions[simulator.CHANNELS.index(electrode)]) < 0.04
        assert (
            strength[np.abs(explain.MILLISECONDS - 1000 * latency) < 40].mean()
            > 1.5 * strength[explain.MILLISECONDS > 800].mean()
        )
    assert len(explain.map_figure(plnet).axes) == 26


def test_the_papers_experiment_has_ten_images_a_second_and_one_or_two_targets_in_a_hundred():
    raw = simulator.simulate_paper_session(np.random.default_rng(0), 600)
    onsets = raw.annotations.onset.reshape(6, 100)
    is_target = raw.annotations.description.reshape(6, 100) == "2"
    np.testing.assert_allclose(np.diff(onsets), 0.1, atol=1e-5)
    assert sorted(is_target.sum(axis=1)) == [1, 1, 1, 2, 2, 2]
    # A trial holds the responses to its neighbours too, so the mean trial has their rhythm to its end.
    oz = raw.get_data("Oz", units="uV")[0]
    starts = (onsets[:, 5:90].ravel() * 128).round().astype(int)
    mean_trial = oz[starts[:, None] + np.arange(128)].mean(axis=0)
    assert np.abs(np.fft.rfft(mean_trial[64:]))[1:].argmax() + 1 == 5  # cycles in half a second


@pytest.mark.parametrize(("name", "is_pz"), [("Pz", True), ("EEG PZ-REF", True), ("Pz..", True), ("CPz", False)])
def test_the_saliency_is_drawn_at_pz_where_there_is_one(name, is_pz):
    channels = ["Cz-Pz", name, "Oz"]
    plnet = Classifier("plnet", channels, 0, np.ones(3), network_arrays(PLNet(3)))
    trials = Trials(np.random.default_rng(0).normal(size=(4, 3, 128)), np.ones(4, bool), channels, [])
    panels = [axes for axes in explain.saliency_figure(plnet, trials).axes if axes.get_ylabel() == "at Pz"]
    assert len(panels) == is_pz
    for axes in panels:
        np.testing.assert_array_equal(axes.lines[0].get_ydata(), explain.saliency(plnet, trials)[1])


def test_a_headbands_four_electrodes_get_scalp_maps():
    channels = ["TP9", "AF7", "AF8", "TP10"]
    plnet = Classifier("plnet", channels, 0, np.ones(4), network_arrays(PLNet(4)))
    assert len(explain.map_figure(plnet).axes) == 26
