"""Gather out-of-fold tables into groups, and set each group's predictions beside the label rows.

A group is the tables of one model, over its folds and seeds. Groups need not predict the same rows, since a fold may be
missing and other people's pipelines choose rows of their own.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.ensemble.means import TINY
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import ROW_KEYS, VOTE_COLUMNS, votes, with_votes
from bihemi.hms.members.out_of_fold import OofTable, keys_of, read_oof

log = logging.getLogger(__name__)

_TABLE_PATTERNS = ("*.csv*", "*.tsv", "*.parquet")
_NUMBER = re.compile(r"\d+")
# A complete group has this share of the widest group's EEGs. Pipelines drop a few EEGs with gaps, while a missing fold
# is far more.
NEARLY_ALL = 0.95


def _table_files(paths: Sequence[Path]) -> list[Path]:
    """Return the files that `paths` name. A folder stands for the tables in it, and no file counts twice."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        inside = sorted(file for pattern in _TABLE_PATTERNS for file in path.glob(pattern))
        if not inside:
            raise BihemiError(f"{path}: this folder holds no CSV or parquet table; name the files")
        files += inside
    by_real_path = {file.resolve(): file for file in files}
    return list(by_real_path.values())


def _share_no_row(tables: Sequence[OofTable]) -> bool:
    keys = [table.rows.select(keys_of(table.rows)) for table in tables]
    have_same_keys = len({frame.width for frame in keys}) == 1
    return have_same_keys and not pl.concat(keys).is_duplicated().any()


def _without_numbers(path: Path, position: int | None) -> str:
    """Return the path with a star for its number at `position`, where 1 is the last. None stands for every number."""
    text = str(path)
    if position is None:
        return _NUMBER.sub("*", text)
    numbers = list(_NUMBER.finditer(text))
    if position > len(numbers):
        return text
    start, end = numbers[-position].span()
    return f"{text[:start]}*{text[end:]}"


def _common_name(paths: list[Path]) -> str:
    """Return the path that the files have in common, with a star for each number in which they differ."""
    split_paths = [re.split(r"(\d+)", str(path)) for path in paths]
    return "".join(parts[0] if len(set(parts)) == 1 else "*" for parts in zip(*split_paths, strict=True))


def _as_fold_of(group: str, table: OofTable) -> OofTable:
    """Return the table as a part of `group`. Unless it names its folds, the whole file counts as one fold."""
    folds = table.folds
    if folds is None:
        folds = table.rows.select("eeg_id", fold=pl.lit(str(table.path)))
    return replace(table, group=group, folds=folds)


def _join_fold_files(tables: list[OofTable]) -> list[OofTable]:
    """Put foreign tables into one group if their paths differ only in numbers and they share no row."""
    by_path = {table.path: table for table in tables}
    for position in (None, 1, 2, 3, 4, 5):
        by_pattern: dict[str, list[OofTable]] = {}
        for table in by_path.values():
            is_ungrouped = table.group == str(table.path)
            if is_ungrouped:
                by_pattern.setdefault(_without_numbers(table.path, position), []).append(table)
        for alike in by_pattern.values():
            if len(alike) > 1 and _share_no_row(alike):
                name = _common_name([table.path for table in alike])
                log.info("%s: these %d files are taken as the folds of one model", name, len(alike))
                for table in alike:
                    by_path[table.path] = _as_fold_of(name, table)
    return list(by_path.values())


def _warn_of_split_patients(name: str, tables: Sequence[OofTable], labels: pl.DataFrame) -> None:
    folds = [table.folds for table in tables if table.folds is not None]
    if not folds:
        return
    patients = labels.select("eeg_id", "patient_id").unique()
    eegs = pl.concat(folds).join(patients, on="eeg_id")
    folds_per_patient = eegs.group_by("patient_id").agg(n_folds=pl.col("fold").n_unique())
    n_split = len(folds_per_patient.filter(pl.col("n_folds") > 1))
    if n_split:
        log.warning(
            "%s: %d patients are in more than one fold, so its score is too good and it may get too much weight; "
            "train it with folds that keep each patient whole",
            name,
            n_split,
        )


def read_groups(paths: Sequence[Path], labels: pl.DataFrame) -> dict[str, list[OofTable]]:
    """Read the out-of-fold tables in these files and folders, and return each group's tables by the group's name."""
    all_tables = [read_oof(file, labels) for file in _table_files(paths)]
    groups: dict[str, list[OofTable]] = {}
    for table in _join_fold_files(all_tables):
        groups.setdefault(table.group, []).append(table)
    for name, tables in groups.items():
        _warn_of_split_patients(name, tables, labels)
    return groups


def _average_as_logits(rows: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Return one row of probabilities for each value of `keys`: the softmax of its rows' mean logits."""
    logits = pl.col(VOTE_COLUMNS).clip(TINY).log()
    means = rows.group_by(keys, maintain_order=True).agg(logits.mean())
    return with_votes(means, softmax(votes(means), axis=1))


def pool(tables: Sequence[OofTable]) -> pl.DataFrame:
    """Return a group's tables as one, with the rows of all folds, and the seeds averaged as they are in prediction."""
    rows = pl.concat([table.rows for table in tables])
    if tables[0].average == "logits":
        return _average_as_logits(rows, keys_of(rows))
    return rows.group_by(keys_of(rows), maintain_order=True).mean()


def for_each_row(labels: pl.DataFrame, table: pl.DataFrame) -> np.ndarray:
    """Return the table's probabilities for each label row, (rows, 6), with NaN where it has none.

    The rows of an EEG that have the same votes are overlapping windows of one labelled event, and many pipelines
    predict just one of them, each its own. That prediction then stands for the others.
    """
    first_row_of_event = pl.col("eeg_sub_id").min().over("eeg_id", *VOTE_COLUMNS)
    rows = labels.select(*ROW_KEYS, event=first_row_of_event)
    own = rows.join(table, on=keys_of(table), how="left", maintain_order="left")
    by_event = _average_as_logits(own.drop_nulls(), ["eeg_id", "event"])
    borrowed = rows.join(by_event, on=["eeg_id", "event"], how="left", maintain_order="left")
    return np.where(np.isnan(votes(own)), votes(borrowed), votes(own))


def is_predicted(probabilities: np.ndarray) -> np.ndarray:
    """Return a mask, (..., rows), of the rows of `probabilities`, (..., rows, 6), that are not NaN."""
    return ~np.isnan(probabilities[..., 0])


def complete_groups(labels: pl.DataFrame, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the groups that predict nearly all the EEGs of the widest group, and the rows that all of those predict.

    `predicted` says which rows each group has, (groups, rows). The results are masks, (groups,) and (rows,).
    """
    eegs_by_group = [set(labels["eeg_id"].filter(rows)) for rows in predicted]
    widest = max(eegs_by_group, key=len)
    complete = np.array([len(eegs & widest) >= NEARLY_ALL * len(widest) for eegs in eegs_by_group])
    shared_rows = predicted[complete].all(axis=0)
    return complete, shared_rows
