import json
import shutil

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy.linalg import eigvalsh
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score

from bihemi.grasp import features, simulator
from bihemi.grasp.history import Tape, lags_for, running_mean
from bihemi.grasp.level1 import fit_level1, lda_weights, level1_logits
from bihemi.grasp.level2 import Outputs, level2_probabilities, on_one_scale
from bihemi.grasp.level3 import level3_probabilities
from bihemi.grasp.recipe import BUILTIN, GraspRecipe
from bihemi.grasp.stack import Stack, read_part
from bihemi.training.recipes import load_recipe
from tests.helpers import errors, make_project

SFREQ = 160
# Every model of the full stack, at a small size.
TINY = [
    "step_seconds=0.1",
    "level1_rows=800",
    "level1_bags=2",
    "level2_bags=2",
    "width=8",
    "trees=3",
    "training.epochs=1",
]


@pytest.fixture(scope="module")
def full(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("grasp")
    simulator.simulate(folder / "data", SFREQ, n_subjects=2, seconds=25, n_chans=5)
    settings = make_project(folder, folder / "data")
    arguments = ["grasp", folder / "data", "--sfreq", SFREQ, "--jobs", 1, "--json", "--settings", settings.file]
    arguments += [word for override in TINY for word in ("--set", override)]
    scores = json.loads(cli(*arguments).out)
    return settings, Stack.load(next(settings.model_dir.glob("grasp/*"))), scores, arguments


def through_all_levels(stack, signal):
    first = level1_logits(stack.level1, read_part(stack.level1_path(1)), signal, SFREQ, stack.step, stack.recipe)
    second = np.stack(
        [
            level2_probabilities(
                model, read_part(stack.level2_path(name)), Outputs(0, first), SFREQ / stack.step, stack.recipe
            )
            for name, model in stack.recipe.level2.items()
        ]
    )
    return first, second.swapaxes(0, 1), level3_probabilities(stack.level3, second)["final"]


@hypothesis_settings(max_examples=8)
@given(cut=st.integers(1, 1700), size=st.sampled_from([0, 30, 1e5]), extra=st.integers(0, 300))
def test_changing_the_future_changes_no_earlier_output(full, cut, size, extra):
    stack = full[1]
    signal = simulator.simulate_series(1, 9, 12, 5, SFREQ, 0)[0].astype(np.float32)
    future = np.random.default_rng(cut).normal(0, size, (5, signal.shape[1] - cut + extra)).astype(np.float32)
    before = -(-cut // stack.step)
    for old, new in zip(
        through_all_levels(stack, signal), through_all_levels(stack, np.c_[signal[:, :cut], future]), strict=True
    ):
        np.testing.assert_allclose(new[:before], old[:before], rtol=1e-4, atol=1e-5)
        assert np.isfinite(new).all()
        assert np.abs(new[before : len(old)] - old[before:]).max() > 1e-4


def test_the_submission_has_every_test_sample_and_its_score_is_reported(full):
    settings, stack, scores, _ = full
    submission = pl.read_csv(settings.submission_dir / "grasp-submission.csv")
    truth = pl.concat(
        pl.read_csv(settings.raw_data_dir / f"test/subj{s}_series{n}_events.csv") for s in (1, 2) for n in (9, 10)
    )
    assert submission.columns == truth.columns
    assert submission["id"].equals(truth["id"])
    assert roc_auc_score(truth.drop("id"), submission.drop("id")) == pytest.approx(scores["test"]["3/final"], abs=1e-4)
    assert (len(stack.level1), len(stack.level2), len(scores["validation"])) == (27, 12, 27 + 12 + 4)
    assert all(0 <= weight <= 3 for weights in stack.level3.values() for weight in weights)


@pytest.mark.slow
def test_on_unseen_series_each_level_is_at_least_as_good_as_the_one_below(project, cli, tmp_path):
    simulator.simulate(tmp_path / "data", 100, n_subjects=3, seconds=120, n_chans=8, seed=1)
    (tmp_path / "some.toml").write_text(
        'extends = "grasp-light"\nstep_seconds = 0.1\nlevel3 = true\ntraining = { epochs = 4, batch_size = 128 }\n'
        'level1 = ["bank.lda", "delayed.logistic", "state-7-30.lda"]\n'
        'level2.mlp.kind = "mlp"\nlevel2.cnn.kind = "cnn"\nlevel2.gru.kind = "gru"\n'
    )
    options = ("--sfreq", 100, "--recipe", tmp_path / "some.toml", "--jobs", 1, "--json", "--settings", project().file)
    scores = json.loads(cli("grasp", tmp_path / "data", *options).out)["test"]
    first, second = ([auc for name, auc in scores.items() if name[0] == level] for level in "12")
    assert 0.6 < max(first) < min(second)
    assert np.mean(second) <= scores["3/final"]


def test_a_run_resumes_from_what_is_cached(full, cli):
    settings, stack, scores, arguments = full
    stack.level2_path("mlp").unlink()
    kept = {path: path.stat().st_mtime_ns for path in stack.folder.rglob("*.safetensors")}
    assert json.loads(cli(*arguments).out) == scores
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    assert len(list(settings.model_dir.glob("grasp/*"))) == 1


def test_a_saved_stack_predicts_a_file_however_it_was_saved(full, project, cli, tmp_path):
    settings, stack, *_ = full
    folder = shutil.copytree(stack.folder, tmp_path / "moved")
    frame = pl.read_csv(settings.raw_data_dir / "test/subj1_series9_data.csv")
    frame[:, ::-1].write_csv(
        tmp_path / "subj1_series9_data.csv", separator=";", include_bom=True, line_terminator="\r\n"
    )
    options = ("--predict-with", folder, "--output", tmp_path / "out.csv", "--settings", project().file)
    cli("grasp", tmp_path / "subj1_series9_data.csv", *options)
    assert pl.read_csv(tmp_path / "out.csv").equals(
        pl.read_csv(settings.submission_dir / "grasp-submission.csv")[: len(frame)]
    )
    frame.write_csv(tmp_path / "subj5_series9_data.csv")
    assert "knows only 1, 2" in errors(cli("grasp", tmp_path / "subj5_series9_data.csv", *options, ok=False))[0]


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("events", None, "no such file"),
        ("events", lambda frame: frame[:-1], "ids are not"),
        ("events", lambda frame: frame.with_columns(LiftOff=2), "line 2: .*0 or 1"),
        ("data", lambda frame: frame.drop("E2"), "no column E2"),
        ("data", lambda frame: frame.filter(pl.int_range(pl.len()) != 5), "line 7: .*out of sequence"),
    ],
)
def test_bad_files_are_named(full, project, cli, tmp_path, file, change, message):
    shutil.copytree(full[0].raw_data_dir, tmp_path / "data", ignore=shutil.ignore_patterns("subj2*"))
    path = tmp_path / f"data/train/subj1_series3_{file}.csv"
    change(pl.read_csv(path)).write_csv(path) if change else path.unlink()
    (line,) = errors(cli("grasp", tmp_path / "data", "--recipe", "grasp-light", "--settings", project().file, ok=False))
    assert pl.Series([line]).str.contains(f"{path.name}.*{message}").item()


def test_six_events_make_seven_consecutive_states():
    events = simulator.simulate_series(1, 1, 14, 1, 100, 0)[1]
    state = features.states(events, 100)
    assert state[np.r_[True, np.diff(state) != 0]].tolist()[:8] == [0, 1, 2, 3, 4, 5, 6, 0]
    assert state.astype(bool).argmax() == events[:, 0].argmax() - 30


def test_covariance_features_are_riemannian_distances():
    signal, events = simulator.simulate_series(1, 1, 30, 4, SFREQ, 0)
    for name, n_means, size in (("state-7-30", 7, 4), ("event-1-15", 12, 4), ("erp", 12, 24)):
        assert features.fit_covariance(name, [signal], [events], SFREQ, 0)["means"].shape == (n_means, size, size)
    means = features.fit_covariance("state-7-30", [signal], [events], SFREQ, 0)["means"]
    ours = features.covariance_distances("state-7-30", {"means": means}, [signal], [np.array([999])], SFREQ)[0]
    window = features.filters.causal(features.filters.butterworth(7, 30, SFREQ, 5), signal)[:, 1000 - SFREQ : 1000]
    covariance = window @ window.T / SFREQ
    covariance += 0.01 * np.trace(covariance) / 4 * np.eye(4)
    distances = np.array([np.linalg.norm(np.log(eigvalsh(covariance, mean))) for mean in means])
    np.testing.assert_allclose(ours, distances / distances.mean(), rtol=1e-4)


def test_running_mean_is_its_formula():
    x, fading = np.random.default_rng(0).normal(size=(30, 2, 3)), np.exp(-1 / 7)
    for row, found in enumerate(running_mean(x, 7, 5.0, 2)):
        weights = np.r_[2 * fading ** (row + 1), fading ** np.arange(row, -1, -1)]
        expected = np.average(np.concatenate([np.full((1, 2, 3), 5.0), x[: row + 1]]), axis=0, weights=weights)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_series_that_shifts_and_stretches_comes_back_to_one_scale():
    logits = np.random.default_rng(0).normal(size=(3000, 2, 1)).astype(np.float32)
    fitted = {"mean": np.zeros((1, 2, 1), np.float32), "std": np.ones((1, 2, 1), np.float32)}
    plain, moved = (on_one_scale(Outputs(0, x), fitted, 20, 30) for x in (logits, 0.5 * logits + 3))
    assert np.abs(plain - moved)[600:].mean() < 0.15
    np.testing.assert_array_equal(on_one_scale(Outputs(0, logits + 1), fitted, 20, 0), logits + 1)


def test_lda_weights_give_fishers_log_odds():
    rng = np.random.default_rng(0)
    present = rng.random((4000, 2)) < [0.1, 0.3]
    x = rng.normal(size=(4000, 5)) + present @ rng.normal(0, 0.4, (2, 5))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    weights = lda_weights(x, present)
    for ours, column in zip((x @ weights[:-1] + weights[-1]).T, present.T, strict=True):
        theirs = LinearDiscriminantAnalysis("lsqr", 0.1).fit(x, column).decision_function(x)
        np.testing.assert_allclose(ours, theirs, atol=0.1)


def test_level_1_sees_slow_potentials_whatever_the_offset_and_the_first_sample():
    *training, (signal, truth) = (simulator.simulate_series(3, number, 90, 12, 100, 0) for number in range(1, 7))
    names, recipe = ["bank.lda", "erp.lda"], load_recipe(GraspRecipe, "grasp-light", BUILTIN, ["level1_rows=2000"])
    fitted = fit_level1(names, *map(list, zip(*training, strict=True)), 100, 10, recipe, "cpu")
    moved = signal + 5000
    moved[:, 0] += np.random.default_rng(0).normal(0, 50, 12)
    plain, other = (level1_logits(names, fitted, x, 100, 10, recipe) for x in (signal, moved))
    np.testing.assert_allclose(other[100:], plain[100:], atol=0.02)
    assert min(roc_auc_score(truth[::10], scores) for scores in plain.swapaxes(0, 1)) > 0.62


def test_history_stays_inside_its_series():
    tape = Tape([np.arange(1.0, 4)[:, None], np.arange(4.0, 7)[:, None]])
    assert tape.past(tape.rows([np.array([2]), np.array([1])]), np.array([2, 1, 0]))[..., 0].tolist() == [
        [1, 2, 3],
        [0, 4, 5],
    ]
    assert lags_for(8, 5, 10).tolist() == [80, 60, 40, 20, 0]
    assert lags_for(8, 5, 10, "log").tolist() == [80, 26, 8, 2, 0]
