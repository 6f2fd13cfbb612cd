import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bihemi import BihemiError, score
from bihemi.hms.data.folds import assign_folds, with_folds
from bihemi.hms.data.labels import VOTE_COLUMNS, class_prior, read_labels, read_train
from bihemi.hms.data.metrics import seeded_rows, validation_scores
from bihemi.hms.prediction.submission import check_submission, write_submission

HEADER = f"eeg_id,eeg_sub_id,patient_id,{','.join(VOTE_COLUMNS)}\n1,0,7,3,0,0,0,0,0\n"


def labels_from(tmp_path, rows):
    (tmp_path / "train.csv").write_text(HEADER + rows)
    return read_labels(tmp_path / "train.csv", with_windows=False)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,0,7,2,1,0,0,0,0", "eeg_id 1, eeg_sub_id 0 repeats line 2 with other values"),
        ("2,0,7,3,-1,0,0,0,0", "lpd_vote is negative"),
        ("2,0,7,0,0,0,0,0,0", "the row has no votes"),
        ("1,1,8,3,0,0,0,0,0", "this eeg_id has another patient_id"),
        ("1.63E+09,0,7,3,0,0,0,0,0", "eeg_id is .* rounded"),
    ],
)
def test_bad_rows_are_named_by_line(tmp_path, row, message):
    with pytest.raises(BihemiError, match=f"train.csv, line 3: {message}"):
        labels_from(tmp_path, row)


def test_an_exact_repeat_is_dropped(tmp_path):
    assert len(labels_from(tmp_path, "1.0,0,7,3,0,0,0,0,0")) == 1


def test_real_folds_keep_patients_whole_and_balance_eegs(reference, tmp_path):
    labels = with_folds(read_train(reference / "hms_labels"), tmp_path)
    assert len(labels) == 106_645
    assert labels.group_by("patient_id").agg(pl.col("fold").n_unique())["fold"].max() == 1
    eegs = labels.group_by("fold").agg(pl.col("eeg_id").n_unique())["eeg_id"]
    assert len(eegs) == 5
    assert eegs.max() - eegs.min() <= 1
    prior = np.tile(class_prior(labels), (len(labels), 1))
    assert validation_scores(labels, prior)["high_vote_kl"] == pytest.approx(0.842, abs=0.01)


def test_stored_folds_stay_when_patients_are_added(simulated, tmp_path):
    labels = read_train(simulated)
    early = with_folds(labels.head(20), tmp_path)
    assert with_folds(labels, tmp_path).head(20).equals(early)
    assert assign_folds(labels).equals(assign_folds(labels.reverse()))


def frame(ids, rows):
    return pd.DataFrame(rows, columns=VOTE_COLUMNS).assign(eeg_id=ids)


def test_the_metric_matches_ids_drops_zeros_and_clips():
    solution = frame([1, 2], [[1, 3, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]])
    submission = frame([2, 1], [[1, 0, 0, 0, 0, 0], [0.5, 0.25, 0.25, 0, 0, 0]])
    expected = (0.25 * math.log(0.5) + 0.75 * math.log(3) - math.log(1e-15)) / 2
    assert score(solution, submission) == pytest.approx(expected)
    with pytest.raises(BihemiError, match="each eeg_id once"):
        score(solution, submission.assign(eeg_id=[2, 3]))


@pytest.mark.parametrize("row", [[0.5, 0.50002, 0, 0, 0, 0], [1.5, -0.5, 0, 0, 0, 0], [np.nan, 1, 0, 0, 0, 0]])
def test_what_kaggle_rejects_is_neither_scored_nor_written(tmp_path, row):
    with pytest.raises(BihemiError, match="row 1"):
        score(frame([1], np.eye(1, 6)), frame([1], [row]))
    write_submission(tmp_path / "s.csv", np.array([1]), np.eye(1, 6))
    with pytest.raises(BihemiError, match="row 1"):
        write_submission(tmp_path / "s.csv", np.array([1]), np.array([row]))
    np.testing.assert_array_equal(check_submission(tmp_path / "s.csv"), np.eye(1, 6))


def test_the_two_validation_scores(tmp_path):
    labels = labels_from(tmp_path, "2,0,8,10,0,0,0,0,0\n2,1,8,0,20,0,0,0,0\n2,2,8,8,0,0,0,0,0")
    predicted = np.pad([[0.5, 0.5], [0.8, 0.2], [0.2, 0.8], [0.1, 0.9]], [(0, 0), (0, 4)])
    scores = validation_scores(labels, predicted)
    assert scores["high_vote_kl"] == pytest.approx(math.log(2 / 3) / 3 + 2 * math.log(4 / 3) / 3)
    assert scores["vote_weighted_kl"] == pytest.approx(
        -(3 * math.log(0.5) + 30 * math.log(0.8) + 8 * math.log(0.1)) / 41
    )
    assert validation_scores(labels[:1], predicted[:1])["high_vote_kl"] is None


def test_at_most_three_seeded_rows_per_eeg(tmp_path):
    labels = labels_from(tmp_path, "".join(f"2,{n},8,10,0,0,0,0,0\n" for n in range(9)))
    chosen = seeded_rows(labels, 3)
    assert (chosen[0], chosen[1:].sum()) == (True, 3)
    assert seeded_rows(labels.reverse(), 3)[::-1].tolist() == chosen.tolist()
