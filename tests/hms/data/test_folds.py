"""The user's own folds, in folds.csv or in train.csv, and labels that leave a recipe nothing."""

import polars as pl
import pytest

from bihemi.hms.data.folds import assign_folds, labels_with_folds
from bihemi.hms.data.labels import VOTE_COLUMNS, read_train
from bihemi.hms.learning.planning import plan_jobs
from bihemi.hms.recipe import load_recipe
from tests.helpers import errors

BY_PATIENT = pl.col("patient_id").rank("dense")


def edit_labels(settings, *changes, **columns):
    labels = read_train(settings.raw_data_dir).with_columns(*changes, **columns)
    (settings.raw_data_dir / "train.csv").write_text(labels.write_csv())
    return labels


@pytest.mark.parametrize("folds", [[0, 1], [1, 2, 3, 4], list(range(7))])
def test_the_table_says_how_many_folds_there_are(project, folds):
    settings = project()
    patients = read_train(settings.raw_data_dir)["patient_id"].unique().sort()[:-1]  # and one is added
    settings.clean_data_dir.mkdir(parents=True)
    table = pl.DataFrame({"patient_id": patients, "fold": (folds * len(patients))[: len(patients)]})
    (settings.clean_data_dir / "folds.csv").write_text(table.write_csv())
    assert [job.member.fold for job in plan_jobs(settings, [load_recipe("eeg1d-small")], None, None)] == folds


def test_a_recipe_with_all_of_two_folds_is_complete(trained, cli):
    settings = trained()
    folds = labels_with_folds(settings).select("patient_id", pl.col("fold") % 2).unique()
    (settings.clean_data_dir / "folds.csv").write_text(folds.write_csv())
    assert "folds missing" not in cli("kaggle", "bundle", "--settings", settings.file).err


def test_a_table_of_a_few_patients_does_not_hold_later_ones_to_as_few_folds(simulated):
    labels = read_train(simulated)
    few = assign_folds(labels.filter(BY_PATIENT <= 2))
    assert assign_folds(labels, few)["fold"].n_unique() == 5


def test_a_fold_column_is_used_where_there_is_no_folds_csv_and_compared_where_there_is(project, cli):
    settings = project(copy=True)
    labels = edit_labels(settings, fold=(BY_PATIENT % 3).cast(pl.Float64))
    assert labels_with_folds(settings)["fold"].to_list() == labels["fold"].to_list()
    edit_labels(settings, fold=BY_PATIENT % 2)
    result = cli("train", "--recipe=eeg1d-small", "--folds=2", "--epochs=1", "--settings", settings.file)
    assert result.err.count("fold column disagrees") == 1


def test_a_fold_column_that_splits_patients_is_not_used(project, caplog):
    settings = project(copy=True)
    expected = assign_folds(edit_labels(settings, fold=pl.int_range(pl.len()) % 5))
    assert labels_with_folds(settings).select("patient_id", "fold").unique().sort("patient_id").equals(expected)
    assert "in more than one fold" in caplog.text


def test_shares_with_their_totals_train_into_the_same_folder_and_without_them_fail_at_once(project, cli):
    settings, total = project(copy=True), pl.sum_horizontal(VOTE_COLUMNS)
    clean = labels_with_folds(settings)
    edit_labels(settings, pl.col(VOTE_COLUMNS) / total, n_votes=total)
    assert labels_with_folds(settings).equals(clean)
    edit_labels(settings, pl.col(VOTE_COLUMNS) / total)
    result = cli("train", "--recipe=mixnet-small", "--set=rows.fewest_votes=9", "--settings", settings.file, ok=False)
    assert (
        "counts are lost" in result.err and "no rows to learn from" in errors(result)[0] and "epoch" not in result.err
    )
