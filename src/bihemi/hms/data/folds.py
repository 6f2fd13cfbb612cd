"""Folds of patients, stored once in folds.csv and shared by every recipe. That table says how many there are."""

import logging
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.ensemble.splits import balanced_folds
from bihemi.hms.data.labels import find_table, read_labels
from bihemi.log import warn_once
from bihemi.storage.atomic import locked, write_text
from bihemi.storage.settings import Settings
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

N_FOLDS = 5  # unless the user's table has another number
_FILE = "folds.csv"


def _numbers_for_new_patients(known: pl.DataFrame) -> np.ndarray:
    """Return the folds among which new patients are spread: those of the table, if it shows how many there are.

    A table with a single fold does not, nor does one with a few patients who each have their own.
    """
    numbers = np.unique(known["fold"].to_numpy())
    few_patients_with_a_fold_each = len(known) < N_FOLDS and len(known) == len(numbers)
    if len(numbers) < 2 or few_patients_with_a_fold_each:
        return np.union1d(numbers, range(N_FOLDS))
    return numbers


def assign_folds(labels: pl.DataFrame, known: pl.DataFrame | None = None) -> pl.DataFrame:
    """Return a table of patient_id and fold, balanced in the number of EEGs. Patients in `known` keep their folds."""
    if known is None:
        known = pl.DataFrame(schema={"patient_id": pl.Int64, "fold": pl.Int64})
    sizes = labels.group_by("patient_id").agg(eegs=pl.col("eeg_id").n_unique()).sort("patient_id")
    placed = sizes.join(known, on="patient_id")
    new = sizes.join(known, on="patient_id", how="anti").sort("patient_id")
    numbers = _numbers_for_new_patients(known)
    loads = np.array([placed.filter(fold=number)["eegs"].sum() for number in numbers])
    positions = balanced_folds(new["eegs"].to_numpy(), len(numbers), loads)
    added = new.select("patient_id", fold=pl.Series(numbers[positions]))
    return pl.concat([known, added]).sort("patient_id")


def _read(path: Path) -> pl.DataFrame:
    table = read_table(path, ["patient_id", "fold"])
    folds = table.ids("fold")
    table.refuse(folds < 0, "fold must be a whole number from 0; correct it")
    frame = pl.DataFrame({"patient_id": table.ids("patient_id"), "fold": folds})
    return table.without_duplicates(frame, ["patient_id"])


def fold_numbers(clean_dir: Path) -> list[int]:
    """Return the folds that a complete recipe has: those of folds.csv, or the usual five before it exists."""
    path = clean_dir / _FILE
    if not path.exists():
        return list(range(N_FOLDS))
    return sorted(set(_read(path)["fold"]))


def with_folds(labels: pl.DataFrame, clean_dir: Path, given: pl.DataFrame | None = None) -> pl.DataFrame:
    """Return `labels` with a `fold` column from folds.csv, to which any new patients are added first.

    If that file does not exist yet, it begins with the folds that are `given`.
    """
    path = clean_dir / _FILE
    with locked(path):
        known = _read(path) if path.exists() else None
        folds = assign_folds(labels, given if known is None else known)
        if known is None or len(folds) > len(known):
            write_text(path, folds.write_csv())
            if known is not None:
                log.info("%s: added %d new patients", path, len(folds) - len(known))
    return labels.join(folds, on="patient_id", maintain_order="left")


def _given_folds(table: Path, labels: pl.DataFrame) -> pl.DataFrame | None:
    """Return a table of patient_id and fold from the labels' own column, or warn and return None if it is unusable."""
    pairs = labels.select("patient_id", "fold").drop_nulls().unique()
    given = pairs.with_columns(pl.col("fold").cast(pl.UInt32, strict=False).cast(pl.Int64))
    n_split = given.filter(given["patient_id"].is_duplicated())["patient_id"].n_unique()
    if given["fold"].has_nulls() or given["fold"].n_unique() < 2:
        problem = "does not hold two or more whole numbers from 0"
    elif n_split:
        problem = f"puts {n_split} patients in more than one fold, which would flatter every score"
    else:
        return given
    warn_once(log, f"{table}: its fold column {problem}; it is not used")
    return None


def labels_with_folds(settings: Settings) -> pl.DataFrame:
    """Return train.csv with each row's fold. A `fold` column of its own is used where there is no folds.csv yet."""
    table = find_table(settings.raw_data_dir, "train")
    labels = read_labels(table, with_fold=True)
    given = _given_folds(table, labels) if "fold" in labels.columns else None
    labels = with_folds(labels.drop("fold", strict=False), settings.clean_data_dir, given)
    if given is None:
        return labels
    n_moved = len(given.join(labels, on=["patient_id", "fold"], how="anti"))
    if n_moved:
        warn_once(
            log,
            f"{table}: its fold column disagrees with {settings.clean_data_dir / _FILE} on {n_moved} patients, and "
            "that file is used; delete it to use the column, after which all members are trained anew",
        )
    return labels
