"""The blend is fitted, chosen and reported for the test set's population: high-vote rows, with each EEG once."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

from bihemi.hms.analysis.blend import fit_blend
from bihemi.hms.analysis.oof_groups import for_each_row
from bihemi.hms.analysis.report.predictions import gather_predictions
from bihemi.hms.analysis.report.scores import score_tables
from bihemi.hms.data.labels import ROW_KEYS, read_train, shares, votes, with_votes
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.members.ensemble import read_blend
from bihemi.hms.members.member import find_members
from bihemi.hms.members.out_of_fold import read_oof

EEGS = 200


def made_up(seed=0, first_eeg=0, total=15):
    """Return labels with a row for each EEG and patient, and the logits from which their votes were drawn."""
    rng = np.random.default_rng(seed)
    ids = first_eeg + np.arange(EEGS)
    logits = rng.normal(0, 1.5, (EEGS, 6))
    keys = pl.DataFrame({"eeg_id": ids, "eeg_sub_id": np.zeros(EEGS, int), "patient_id": ids})
    return with_votes(keys, rng.multinomial(total, softmax(logits, axis=1)).astype(float)), logits


def noisy(logits, noise, seed):
    return softmax(logits + np.random.default_rng(seed).normal(0, noise, logits.shape), axis=1)


@pytest.fixture
def blend_of(tmp_path):
    def fit(labels, *models):
        paths = [tmp_path / f"model {name}.parquet" for name in "abcd"[: len(models)]]
        for path, probabilities in zip(paths, models, strict=True):
            with_votes(labels.select(ROW_KEYS), probabilities).drop_nans().write_parquet(path)
        return fit_blend(paths, labels, tmp_path)

    return fit


def fitted(blend):
    return [blend["cv_kl"], blend["eegs"], *blend["weights"], *blend["bias"], *blend["source_kl"]]


def test_an_eeg_with_many_rows_counts_once(blend_of):
    labels, logits = made_up()
    models = [noisy(logits + np.eye(6)[0], noise, seed) for seed, noise in enumerate((0.3, 0.8))]
    rows = np.r_[np.arange(EEGS), np.arange(10).repeat(100)]
    repeated = labels[rows].with_columns(eeg_sub_id=pl.int_range(pl.len()))
    once = blend_of(labels, *models)
    often = blend_of(repeated, *(each[rows] for each in models))
    assert once["method"] == "bias"
    assert fitted(often) == pytest.approx(fitted(once), abs=1e-6)


def test_rows_with_few_votes_change_nothing(blend_of):
    (labels, logits) = made_up()
    (few, others) = made_up(1, EEGS, total=7)
    models = [noisy(logits, 0.2, 0), noisy(logits, 2, 1)]
    reversed_merits = [np.r_[models[0], noisy(others, 2, 2)], np.r_[models[1], noisy(others, 0.2, 3)]]
    assert fitted(blend_of(pl.concat([labels, few]), *reversed_merits)) == fitted(blend_of(labels, *models))


@pytest.mark.parametrize(("noise", "share_of_the_mean_weight"), [(0.3, 0.2), (9, 0)])
def test_a_model_with_one_fold_leaves_the_others_their_rows(blend_of, noise, share_of_the_mean_weight):
    labels, logits = made_up()
    models = [noisy(logits, 0.3, 0), noisy(logits, 0.9, 1)]
    one_fold = noisy(logits, noise, 2)
    one_fold[EEGS // 5 :] = np.nan
    without = blend_of(labels, *models)
    blend = blend_of(labels, one_fold, *models)
    assert (blend["eegs"], blend["cv_kl"], blend["bias"]) == (EEGS, without["cv_kl"], without["bias"])
    first, *others = blend["weights"]
    assert shares(np.array(others)) == pytest.approx(shares(np.array(without["weights"])))
    assert first == pytest.approx(share_of_the_mean_weight * np.mean(others))
    assert sum(blend["weights"]) == pytest.approx(sum(without["weights"]))


def test_models_that_share_no_fold_get_equal_weights(blend_of):
    labels, logits = made_up()
    first = noisy(logits, 0.3, 0)
    second = noisy(logits, 0.3, 1)
    first[100:] = second[:100] = np.nan
    assert shares(np.array(blend_of(labels, first, second)["weights"])) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("n_bags", [0, 3])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_model_that_knows_nothing_keeps_its_weight_and_gets_a_warning(tmp_path, caplog, seed, n_bags):
    labels, logits = made_up()
    path = tmp_path / "noise.parquet"
    with_votes(labels.select(ROW_KEYS), noisy(0 * logits, 1, seed)).write_parquet(path)
    blend = fit_blend([path], labels, tmp_path, n_bags)
    assert (blend["method"], blend["weights"]) == ("plain", (1,))
    assert [each["name"] for each in blend["candidates"] if each["ignores_models"]][:1] == ["bias"]
    assert blend["prior_kl"] < blend["cv_kl"]
    assert "no blend clearly beats the class prior" in caplog.text


def test_an_overconfident_model_is_softened_and_not_set_aside(blend_of, caplog):
    labels, logits = made_up()
    blend = blend_of(labels, noisy(4 * logits, 0.5, 0))
    assert blend["method"] == "bias"
    assert blend["weights"] == pytest.approx([0.25], abs=0.03)
    assert "class prior" not in caplog.text


def test_real_tables_with_every_row_blend_no_worse_than_their_plain_mean(reference, blend_of):
    labels = read_train(reference / "hms_labels")
    models = [for_each_row(labels, read_oof(path).rows) for path in sorted(reference.glob("hms_oof/*.parquet"))[:4]]
    known = ~np.isnan(np.sum(models, axis=(0, 2)))
    labels = labels.filter(known)
    models = np.array(models)[:, known]
    blend = blend_of(labels, *models)
    plain = validation_scores(labels, softmax(np.log(models).mean(axis=0), axis=1))["high_vote_kl"]
    assert blend["rows"] > 39_000
    assert blend["eegs"] < 6_000
    assert votes(labels).sum(axis=1).min() > 8
    assert blend["candidates"][0]["cv_kl"] == pytest.approx(plain)
    assert blend["cv_kl"] <= plain + 1e-9


def test_train_blend_and_report_give_a_model_the_same_score(trained, cli, monkeypatch):
    monkeypatch.setattr("bihemi.hms.analysis.blend.N_SPLITS", 1)  # one fold has few patients
    settings = trained()
    for path in settings.model_dir.glob("*/fold1*"):
        path.unlink()
    trained_scores = {member.group: member.scores["high_vote_kl"] for member in find_members(settings.model_dir)}
    blend = json.loads(cli("blend", "--json", "--settings", settings.file).out)
    assert blend["source_kl"] == pytest.approx([trained_scores[each["name"]] for each in blend["sources"]])
    reported = gather_predictions(settings).models
    for group, score in trained_scores.items():
        assert score_tables(*reported[group])["Overall"]["High-vote KL"].value == pytest.approx(score)


def test_a_blend_that_counted_rows_opens_with_one_warning(trained, cli):
    settings = trained()
    blend = json.loads(cli("blend", "--json", "--settings", settings.file).out)
    assert "blend` again" not in cli("predict", "--settings", settings.file).err
    del blend["eegs"]
    (settings.model_dir / "blend.json").write_text(json.dumps(blend))
    assert cli("predict", "--settings", settings.file).err.count("run `bihemi blend` again") == 1
    assert read_blend(settings.model_dir / "blend.json").blend.weights == tuple(blend["weights"])
