"""Tables as competitors publish them give the same blend and score as a clean one, or a refusal that says why."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bihemi import BihemiError, score
from bihemi.hms.data.labels import CLASSES, VOTE_COLUMNS
from tests.helpers import errors

VOTES = list(VOTE_COLUMNS)
KEYS = ["eeg_id", "eeg_sub_id"]
N = 60
rng = np.random.default_rng(0)
TRUTH = rng.dirichlet([0.5] * 6, N)
FIRST = pd.DataFrame({"eeg_id": 3_000_000_000 + 7 * np.arange(N), "eeg_sub_id": 0, "patient_id": np.arange(N) // 2})
FIRST[VOTES] = rng.multinomial(14, TRUTH)
LABELS = pd.concat([FIRST, FIRST[:20].assign(eeg_sub_id=1)], ignore_index=True)
SHARES = FIRST[VOTES] / 14
FOLDS = FIRST["patient_id"] % 5


def model(noise):
    return FIRST[KEYS].join(pd.DataFrame((1 - noise) * TRUTH + noise * rng.dirichlet([1] * 6, N), columns=VOTES))


MATE = model(0.2)
MINE = model(0.4).assign(fold=FOLDS)


def named(pattern, values=MATE):
    return values[VOTES].set_axis([pattern.format(name) for name in CLASSES], axis=1)


@pytest.fixture
def blend(project, cli, tmp_path):
    def run(*tables, names=("mate.csv",), labels=LABELS, mine=MINE, ok=True):
        paths = [tmp_path / name for name in (*names, "mine.csv", "labels.csv")]
        for path, table in zip(paths, (*tables, mine, labels), strict=True):
            path.parent.mkdir(exist_ok=True)
            table.to_csv(path, index=False)
        result = cli("blend", *paths[:-1], "--labels", paths[-1], "--json", "--settings", project().file, ok=ok)
        if ok:
            found = json.loads(result.out)
            result.numbers = [found["rows"], found["cv_kl"], *found["source_kl"]]
        return result

    return run


BESIDE_THE_TRUTH = {
    "a suffix": (FIRST[KEYS].join(SHARES).join(named("{}_vote_prediction")), "seizure_vote_prediction"),
    "a prefix, first": (named("pred_{}_vote").join(FIRST[KEYS]).join(SHARES.round(2)), "pred_seizure_vote"),
    "counts": (FIRST.join(named("OOF {}")), "OOF seizure"),
    "another order": (FIRST.join(named("p{}").iloc[:, ::-1]), "pseizure"),
    "the truth renamed": (MATE.join(named("{}_true", SHARES)), "seizure_vote"),
    "logits too": (FIRST.join(named("logit_{}", np.log(MATE[VOTES]))).join(named("{}")), "seizure"),
}


@pytest.mark.parametrize(("table", "first_column"), BESIDE_THE_TRUTH.values(), ids=BESIDE_THE_TRUTH)
def test_predictions_are_found_beside_the_true_votes(blend, table, first_column):
    result = blend(table)
    assert result.numbers == pytest.approx(blend(MATE).numbers)
    assert f"read from {first_column}, " in result.err
    assert score(FIRST, table) == pytest.approx(score(FIRST, MATE))


def test_two_sets_of_predictions_or_the_labels_themselves_are_refused(blend, caplog):
    both = MATE.join(named("tta_{}", MINE))
    assert "'*_vote' and 'tta_*' could each be" in errors(blend(both, ok=False))[0]
    with pytest.raises(BihemiError, match="could each be"):
        score(FIRST, both)
    for truth in (FIRST, FIRST[KEYS].join(SHARES.round(3)), FIRST[["eeg_id"]].join(named("pred_{}", SHARES))):
        assert "the true votes" in errors(blend(truth, ok=False))[0]
    assert score(FIRST, FIRST[KEYS].join(SHARES)) == pytest.approx(0)
    assert "equals the solution" in caplog.text


def test_one_row_for_each_eeg(blend):
    assert blend(MATE.drop(columns="eeg_sub_id")).numbers == pytest.approx(blend(MATE).numbers)
    assert "line 62: its eeg_id repeats" in errors(blend(pd.concat([MATE, MINE])[["eeg_id", *VOTES]], ok=False))[0]


@pytest.mark.parametrize("name", ["run_f{}.csv", "fold{}/oof.csv", "b0_f{0}_cv0.2{0}.csv"])
def test_a_models_files_for_each_fold_are_one_model(blend, name):
    files = [MATE[fold == FOLDS] for fold in range(5)]
    assert blend(*files, names=[name.format(fold) for fold in range(5)]).numbers == pytest.approx(blend(MATE).numbers)


def test_two_models_with_files_for_each_fold_stay_two(blend):
    files = [table[fold == FOLDS] for table in (MATE, MINE) for fold in range(5)]
    result = blend(*files, names=[f"m{number}_f{fold}.csv" for number in (1, 2) for fold in range(5)])
    assert result.numbers == pytest.approx(blend(MATE, MINE, names=["m1.csv", "m2.csv"]).numbers)
    assert "m2_f*.csv" in result.out


@pytest.mark.parametrize(
    ("fold", "value"), [(-1, None), ("(1)", None), (-1, np.nan), (np.nan, 0), (None, 0), (None, np.nan)]
)
def test_rows_that_were_never_validated_are_left_out(blend, fold, value):
    table = MATE.copy()
    unused = np.arange(N) % 6 == 0
    if fold is not None:
        table["fold"] = FOLDS.astype(object).mask(unused, fold)
    if value is not None:
        table.loc[unused, VOTES] = value
    result = blend(table)
    assert result.numbers == pytest.approx(blend(MATE[~unused]).numbers)
    assert "10 rows were never validated" in result.err


def test_folds_that_split_a_patient_get_a_warning(blend):
    result = blend(MATE.assign(fold=np.arange(N) % 5), mine=MINE.drop(columns="fold"))
    assert "mate.csv: 30 patients are in more than one fold" in result.err
    assert "more than one fold" not in blend(MATE.assign(fold=FOLDS + 1)).err


@pytest.mark.parametrize(
    ("total", "scale", "decimals"), [("n_votes", 1, 9), ("Total Evaluators", 1, 2), ("votes", 100, 1)]
)
def test_labels_as_shares_get_their_counts_back(blend, total, scale, decimals):
    as_shares = LABELS.assign(**(scale * LABELS[VOTES] / 14).round(decimals))
    result = blend(MATE, labels=as_shares.assign(**{total: 14}))
    assert result.numbers == pytest.approx(blend(MATE).numbers)
    assert "warning" not in result.err
    assert "counts are lost" in blend(MATE, labels=as_shares).err


def test_a_few_rows_of_shares_among_counts_get_the_warning_too(blend):
    assert "counts are lost" in blend(MATE, labels=pd.concat([FIRST[:50], FIRST[50:].assign(**SHARES[50:])])).err


def test_totals_that_the_competition_never_has_get_a_warning(blend):
    assert "line 2: its votes add up to 140" in blend(MATE, labels=LABELS.assign(**10 * LABELS[VOTES])).err


def test_score_matches_rows_by_the_keys_that_are_there(caplog):
    expected = score(FIRST, MATE)
    shuffled = MATE.sample(frac=1, random_state=0)
    for solution in (
        FIRST,
        FIRST.set_index("eeg_id"),
        FIRST.set_index(KEYS),
        FIRST.set_index("eeg_id").rename_axis(None),
    ):
        for submission in (shuffled, shuffled.set_index("eeg_id"), shuffled.set_index("eeg_id").rename_axis(None)):
            assert score(solution, submission) == pytest.approx(expected)
    one_eeg = {"eeg_id": 5, "eeg_sub_id": np.arange(N)}
    assert score(FIRST.assign(**one_eeg), MATE.assign(**one_eeg)[::-1]) == pytest.approx(expected)
    assert score(FIRST[VOTES], MATE[VOTES]) == pytest.approx(expected)
    assert "by position" not in caplog.text
    assert score(FIRST, MATE[VOTES]) == pytest.approx(expected)
    assert "by position" in caplog.text


def test_score_warns_of_any_unused_column_that_shows_another_order(caplog):
    files = [f"night {number}.edf" for number in range(N)]
    solution = FIRST[VOTES].assign(file=files)
    submission = MATE[VOTES].assign(file=files)
    backwards = submission[::-1].reset_index(drop=True)
    expected = score(solution, submission)
    assert score(solution, backwards, "file") == pytest.approx(expected)
    assert score(FIRST.assign(line=range(N)), MATE[::-1].assign(line=range(N))) == pytest.approx(expected)
    score(solution.assign(site=np.nan, loss=np.arange(N) / 7), submission.assign(site=np.nan, loss=np.arange(N) + 0.3))
    assert not caplog.text

    one_renamed = backwards.replace({"night 0.edf": "other.edf"})
    for table in (backwards, backwards.set_index("file"), one_renamed, pl.DataFrame(backwards.to_dict("list"))):
        caplog.clear()
        assert score(solution, table) != pytest.approx(expected)
        assert "score(solution, submission, 'file')" in caplog.text
    caplog.clear()
    score(solution.assign(eeg_id=5), backwards.assign(eeg_id=5))  # an id that cannot tell the rows apart
    assert "by file," in caplog.text


def test_score_refuses_rows_that_it_cannot_match():
    with pytest.raises(BihemiError, match="neither table has a column or index 'id'"):
        score(FIRST, MATE, "id")
    with pytest.raises(BihemiError, match="the submission has no column or index 'patient_id'"):
        score(FIRST, MATE, "patient_id")
    with pytest.raises(BihemiError, match="each eeg_id and eeg_sub_id once"):
        score(FIRST, MATE.assign(eeg_sub_id=1))
