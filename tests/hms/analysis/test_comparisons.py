"""Models are compared on the same patients, and an ablation uses what is already trained."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

from bihemi.hms.analysis.ablation import grid_of_switches, plan_study
from bihemi.hms.analysis.ablation_table import member_cases, summarise
from bihemi.hms.analysis.intervals import bootstrap, interval_over_patients
from bihemi.hms.analysis.report.predictions import Predictions
from bihemi.hms.analysis.report.scores import differences_from_best
from bihemi.hms.analysis.variants import variant_names
from bihemi.hms.data.labels import with_votes
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.learning.review import authors_kl
from bihemi.hms.members.member import Member, find_members
from bihemi.hms.members.out_of_fold import write_oof
from bihemi.hms.recipe import Recipe

METRICS = ["high_vote_kl", "vote_weighted_kl", "authors_kl"]


@pytest.fixture(scope="module")
def study():
    """Return label rows and their true logits. Patients have three EEGs, and the second fold is far the harder."""
    rng = np.random.default_rng(0)
    eegs = np.arange(300).repeat(rng.integers(1, 6, 300))
    folds = (eegs >= 90).astype(int)
    logits = rng.normal(0, 1.5, (300, 6))[eegs]
    voted = softmax(logits + folds[:, None] * rng.normal(0, 2, (300, 6))[eegs], axis=1)
    counts = rng.multinomial(rng.choice([3, 12, 20], 300)[eegs], voted)
    keys = pl.DataFrame({"eeg_id": eegs, "patient_id": eegs // 3, "fold": folds, "eeg_sub_id": np.arange(len(eegs))})
    return with_votes(keys.with_columns(spectrogram_label_offset_seconds=0.0), counts.astype(float)), logits


def cell(folder, labels, logits, method="three-rows-max"):
    """Return a member for each fold, scored as training scores it, with its out-of-fold table."""
    members = []
    for fold in (0, 1):
        held_out = labels.filter(fold=fold)
        its_logits = logits[labels["fold"].to_numpy() == fold]
        probabilities = softmax(its_logits, axis=1)
        scores = validation_scores(held_out, probabilities) | {"authors_kl": authors_kl(held_out, its_logits, method)}
        recipe = Recipe(name="any", model={"name": "none"}, authors_score=method)
        members.append(Member(folder / f"fold{fold}.safetensors", recipe, folder.name, fold, 0, "folds", scores))
        write_oof(members[-1], held_out, probabilities)
    return members


def test_intervals_resample_patients_and_not_rows():
    losses = np.random.default_rng(0).normal(size=100).repeat(25)
    patients = np.arange(100).repeat(25)
    interval = bootstrap(losses, np.ones(2500), patients)
    assert interval.high - interval.low == pytest.approx(2 * 1.96 * losses.std() / 10, rel=0.1)


def test_any_statistic_gets_an_interval_though_some_draws_leave_it_undefined():
    is_positive = np.array([0, 0, 1, 1, 0, 0, 1, 0], bool)
    scores = np.array([0.1, 0.6, 0.5, 0.9, 0.2, 0.3, 0.7, 0.8])
    wins = scores[is_positive, None] > scores[~is_positive]

    def auc(weights):
        pairs = np.outer(weights[is_positive], weights[~is_positive])
        return (pairs * wins).sum() / pairs.sum() if pairs.any() else np.nan

    interval = interval_over_patients(auc, np.arange(8) // 2)
    assert interval.low < interval.value == pytest.approx(roc_auc_score(is_positive, scores))
    assert interval.high == 1


@pytest.mark.parametrize("method", ["three-rows-max", "middle-row", "first-group"])
def test_a_members_cases_average_to_the_scores_that_training_stored(study, tmp_path, method):
    labels, logits = study
    member = cell(tmp_path, labels, logits, method)[1]
    for metric in METRICS:
        losses, weights, _ = member_cases(member, labels, metric)
        assert np.average(losses, weights=weights) == pytest.approx(member.scores[metric])


@pytest.mark.parametrize("metric", METRICS)
def test_a_small_difference_is_clear_though_the_folds_differ_far_more(study, tmp_path, metric):
    labels, logits = study
    cells = [cell(tmp_path / name, labels, scale * logits) for name, scale in [("a", 1.52), ("b", 1.5), ("c", 1.5)]]
    worse, best, twin = summarise(cells, labels, metric)
    assert 0 < worse.low < worse.from_best < worse.high < worse.spread / 10
    assert (best.from_best, best.low) == (0, None)
    assert (twin.low, twin.high) == (0, 0)


def test_the_report_compares_on_common_eegs_and_an_easy_fold_does_not_win(study):
    labels, logits = study
    easy = labels["fold"].to_numpy() == 0
    good = softmax(logits, axis=1)
    poor = softmax(2 * logits, axis=1)
    models = {"one fold": Predictions(labels.filter(easy), good[easy])}
    models |= {"poor": Predictions(labels, poor), "good": Predictions(labels, good)}
    best, differences, _ = differences_from_best(models, list(models))
    assert best == "good"
    assert differences["one fold"].interval == (0, 0, 0)
    expected = validation_scores(labels, poor)["high_vote_kl"] - validation_scores(labels, good)["high_vote_kl"]
    assert differences["poor"].interval.value == pytest.approx(expected)


def test_versions_of_a_recipe_are_named_by_the_keys_that_differ(tmp_path):
    first = Recipe(name="r", model={"name": "m", "kernels": (3, 5), "width": 8})
    second = replace(first, epochs=2, seeds=(4,), model=first.model | {"kernels": [7]})
    recipes = {"r-1": first, "r-2": second, "s-1": replace(first, name="s")}
    members = [Member(tmp_path, recipe, group, 0, 0, "folds") for group, recipe in recipes.items()]
    assert variant_names(members) == {
        "r-1": f"r-1 (epochs={first.epochs}, model.kernels=[3,5])",
        "r-2": "r-2 (epochs=2, model.kernels=[7])",
        "s-1": "s-1",
    }


def test_ablate_tabulates_the_members_of_model_dir_with_only_the_small_download(trained, cli):
    settings = trained(copy=True)
    shutil.rmtree(settings.raw_data_dir / "train_eegs")
    grid = settings.file.with_name("grid.toml")
    settings.file.with_name("renamed.toml").write_text('extends = "eeg1d-small"')
    grid.write_text('recipe = "renamed.toml"\nfolds = [0, 1]\n[axes.length]\nshort = ["epochs=2"]')
    assert "0 of 2 runs are left" in cli("ablate", grid, "--dry-run", "--settings", settings.file).out
    cli("ablate", grid, "--settings", settings.file)
    (row,) = csv.DictReader((settings.logs_dir / "ablations/grid-renamed.csv").read_text().splitlines())
    members = [member for member in find_members(settings.model_dir) if member.recipe.name == "eeg1d-small"]
    assert float(row["mean"]) == pytest.approx(np.mean([member.scores["high_vote_kl"] for member in members]))
    assert not list(settings.model_dir.glob("ablations/*/*.safetensors"))


def test_only_the_same_keys_fold_and_seed_are_reused(trained):
    settings = trained()
    grid = grid_of_switches(["epochs=2,3", "average=logits,probabilities"])
    jobs = plan_study(settings, replace(grid, recipe="eeg1d-small", folds=(1, 2), seeds=(0, 9)))
    every = [(cell, job) for cell, its_jobs in jobs.items() for job in its_jobs]
    finished = [(cell, job.member.fold, job.member.seed) for cell, job in every if job.finished]
    with_weights = [cell for cell, job in every if job.trained_file]
    assert finished == [(("2", "logits"), 1, 0)]
    assert with_weights == [("2", "logits"), ("2", "probabilities")]


def test_a_dry_run_lists_the_runs_that_are_left_and_trains_none(trained, cli):
    settings = trained()
    words = ["--vary", "epochs=2,3", "--recipe", "eeg1d-small", "--folds", "0,1", "--settings", settings.file]
    lines = cli("ablate", "--dry-run", *words).out.splitlines()
    assert [line.partition(": about")[0] for line in lines[:2]] == [
        f"epochs=3: eeg1d-small, fold {fold}, seed 0" for fold in (0, 1)
    ]
    assert lines[-1] == "2 of 4 runs are left to train"
    assert not (settings.model_dir / "ablations").exists()


def test_the_published_studys_estimate_needs_no_data(project, cli, tmp_path):
    result = cli("ablate", "--dry-run", "--settings", project(tmp_path / "absent").file, ok=False)
    assert "An estimate" in result.out
    assert "hours on one T4" in result.out
