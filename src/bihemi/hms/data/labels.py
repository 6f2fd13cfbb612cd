"""Read train.csv and test.csv, and get the votes, their shares and the prior out of the label rows."""

import hashlib
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.hms.data.vote_counts import as_counts, as_high_votes
from bihemi.tables.cells import MISSING, Table
from bihemi.tables.reading import read_table

CLASSES = ("seizure", "lpd", "gpd", "lrda", "grda", "other")
VOTE_COLUMNS = tuple(f"{name}_vote" for name in CLASSES)
ROW_KEYS = ["eeg_id", "eeg_sub_id"]
EEG_OFFSET = "eeg_label_offset_seconds"
SPECTROGRAM_OFFSET = "spectrogram_label_offset_seconds"
MOST_VOTES = 28
HIGH_VOTES = 0.3 * MOST_VOTES  # real totals are 1 to 7 or 10 to 28, and the test set has only the latter
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".7z", ".rar")


def remedy_for_absent(raw_dir: Path, name: str, otherwise: str) -> str:
    """Return what to do about a table or folder of this `name` that `raw_dir` lacks. It may be at hand all the same."""
    if is_own_recordings(raw_dir):
        if name.startswith("test"):
            return "imported recordings have no test set, so use `bihemi classify FILE` to predict"
        return "run `bihemi import-recordings` again"
    further_down = [*raw_dir.glob(f"*/{name}"), *raw_dir.glob(f"*/*/{name}"), *raw_dir.glob(f"*/{name}.gz")]
    if further_down:
        found = further_down[0]
        if name.endswith(".csv"):
            return f"there is one in {found.parent}, so set RAW_DATA_DIR in SETTINGS.json to that folder"
        return f"there is one in {found.parent}, so move it up"
    beside = [raw_dir.parent / (raw_dir.name + suffix) for suffix in _ARCHIVE_SUFFIXES]
    nearby = [raw_dir, *beside, *sorted(raw_dir.glob("*"))]
    archives = [path for path in nearby if path.name.lower().endswith(_ARCHIVE_SUFFIXES) and path.is_file()]
    if raw_dir in archives:
        return "it is an archive, so unpack it, and set RAW_DATA_DIR in SETTINGS.json to the folder"
    if archives:
        return f"if the data is in {listing((path.name for path in archives), 3)}, unpack it into {raw_dir}"
    return otherwise


def find_table(raw_dir: Path, split: str) -> Path:
    """Return the path of the table of `split`, which is train.csv or test.csv, perhaps gzipped."""
    if not raw_dir.is_dir():
        usual = "set RAW_DATA_DIR in SETTINGS.json, or run `bihemi kaggle download`"
        raise BihemiError(f"{raw_dir}: no such folder; {remedy_for_absent(raw_dir, f'{split}.csv', usual)}")
    plain = raw_dir / f"{split}.csv"
    gzipped = raw_dir / f"{split}.csv.gz"
    if not plain.exists() and not gzipped.exists():
        usual = "unpack the competition's data there, or run `bihemi kaggle download`"
        raise BihemiError(f"{plain}: no such file; {remedy_for_absent(raw_dir, plain.name, usual)}")
    return plain if plain.exists() else gzipped


def has_table(raw_dir: Path, split: str) -> bool:
    """Return whether the folder has the table of `split`, which is "train" or "test"."""
    return any((raw_dir / f"{split}{suffix}").exists() for suffix in (".csv", ".csv.gz"))


def _not_negative(table: Table, column: str) -> np.ndarray:
    values = table.finite_numbers(column)
    table.refuse(values < 0, f"{column} is negative; correct it")
    return values


def fold_column(table: Table) -> pl.Series | None:
    """Return a table's `fold` or `kfold` column as text, in which 1.0 is 1, or None if it has neither.

    It is null where a row is in no fold, which people mark as -1 or leave empty.
    """
    names = [name for name in ("fold", "kfold") if table.has(name)]
    if not names:
        return None
    folds = table.texts(names[0]).str.replace(r"[.,]0*$", "").rename("fold")
    text = folds.fill_null("").str.to_lowercase()
    is_negative = text.str.contains(r"^([-\u2212]\d+|\([\d.,]+\)|[\d.,]+-)$")  # as spreadsheets write that too
    return folds.set(text.is_in(MISSING) | is_negative, None)


def read_labels(path: Path, *, with_windows: bool = True, with_fold: bool = False) -> pl.DataFrame:
    """Return the label rows, sorted by EEG so that the file's order changes nothing.

    The votes of a table that only a few raters made are multiplied, so that all its rows are high-vote rows.

    Args:
        path: A table in the form of train.csv.
        with_windows: Whether the columns that say where a window lies are needed. Scoring does without them.
        with_fold: Whether to keep the table's own `fold_column`, if it has one.
    """
    ids = [*ROW_KEYS, "patient_id"]
    amounts = list(VOTE_COLUMNS)
    if with_windows:
        ids.append("spectrogram_id")
        amounts = [EEG_OFFSET, SPECTROGRAM_OFFSET, *amounts]
    table = read_table(path, ids + amounts)
    columns = {name: table.ids(name) for name in ids}
    columns |= {name: _not_negative(table, name) for name in amounts}
    labels = pl.DataFrame(columns)
    table.refuse(votes(labels).sum(axis=1) == 0, "the row has no votes; delete it or fill them in")
    of_competition = not is_own_recordings(path.parent)
    counts = as_counts(table, votes(labels), of_competition=of_competition)
    labels = with_votes(labels, as_high_votes(counts, of_competition=of_competition))
    folds = fold_column(table) if with_fold else None
    if folds is not None:
        labels = labels.with_columns(folds)
    moved = labels.select(pl.col("patient_id") != pl.col("patient_id").first().over("eeg_id")).to_series()
    table.refuse(moved.to_numpy(), "this eeg_id has another patient_id on an earlier line; correct one of them")
    return table.without_duplicates(labels, ROW_KEYS).sort(ROW_KEYS)


def read_train(raw_dir: Path) -> pl.DataFrame:
    """Return the label rows of this folder's train.csv."""
    return read_labels(find_table(raw_dir, "train"))


def read_test(raw_dir: Path) -> pl.DataFrame:
    """Return the test rows in the file's order, with offsets of zero so that they read like label rows."""
    columns = ["eeg_id", "spectrogram_id"]
    table = read_table(find_table(raw_dir, "test"), columns)
    rows = table.without_duplicates(pl.DataFrame({name: table.ids(name) for name in columns}), ["eeg_id"])
    return rows.with_columns(pl.lit(0.0).alias(EEG_OFFSET), pl.lit(0.0).alias(SPECTROGRAM_OFFSET))


def votes(rows: pl.DataFrame) -> np.ndarray:
    """Return the six vote columns as float64, (n_rows, 6)."""
    return rows.select(VOTE_COLUMNS).to_numpy().astype(np.float64)


def with_votes(rows: pl.DataFrame, values: np.ndarray) -> pl.DataFrame:
    """Return `rows` with `values`, (n_rows, 6), as the six vote columns."""
    return rows.with_columns(**dict(zip(VOTE_COLUMNS, values.T, strict=True)))


def shares(counts: np.ndarray) -> np.ndarray:
    """Divide counts, (..., 6), by their total, so that each row sums to 1."""
    return counts / counts.sum(axis=-1, keepdims=True)


def is_high_vote(labels: pl.DataFrame) -> np.ndarray:
    """Return a mask, (n_rows,), of the rows that have as many votes as those of the test set."""
    return votes(labels).sum(axis=1) >= HIGH_VOTES


def class_prior(labels: pl.DataFrame) -> np.ndarray:
    """Return the mean of the EEGs' vote shares, (6,), from the high-vote rows if there are any. No class gets zero."""
    high = is_high_vote(labels)
    if high.any():
        labels = labels.filter(high)
    per_eeg = labels.group_by("eeg_id", maintain_order=True).sum()
    summed_shares = shares(votes(per_eeg)).sum(axis=0)
    return shares(summed_shares + 1 / len(CLASSES))


def frame_fingerprint(frame: pl.DataFrame) -> str:
    """Return a hash of numeric columns that does not depend on the version of any library."""
    return hashlib.sha256(np.ascontiguousarray(frame.to_numpy(), "<f8").tobytes()).hexdigest()[:12]
