"""Out-of-fold tables: each row's ids and six probabilities, ours or a teammate's."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import CLASSES, ROW_KEYS, VOTE_COLUMNS, fold_column, shares, votes, with_votes
from bihemi.hms.data.prediction_columns import find_predictions
from bihemi.hms.data.vote_counts import SUM_TOLERANCE
from bihemi.hms.members.member import Member
from bihemi.storage.text import check_format_version
from bihemi.tables.cells import Table, column_key
from bihemi.tables.reading import is_parquet, parquet_errors, read_table, write_parquet

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


@dataclass(frozen=True)
class OofTable:
    """One file's predictions for rows that its model has not learnt from, and what is known of that model."""

    path: Path
    rows: pl.DataFrame
    group: str  # a foreign table is a group of its own, named after its file
    member: str | None = None
    folds_fingerprint: str | None = None
    folds: pl.DataFrame | None = None  # (eeg_id, fold), where the table says
    average: str = "logits"  # how its group's members are combined


def write_oof(member: Member, rows: pl.DataFrame, probabilities: np.ndarray) -> None:
    """Store the member's probabilities, (n_rows, 6), for these label rows of its fold."""
    table = with_votes(rows.select(ROW_KEYS), probabilities)
    about = {
        "format_version": FORMAT_VERSION,
        "group": member.group,
        "member": member.name,
        "fold": member.fold,
        "folds": member.folds_fingerprint,
        "average": member.recipe.average,
    }
    write_parquet(member.oof_path, table, {"bihemi": json.dumps(about)})


def keys_of(rows: pl.DataFrame) -> list[str]:
    """Return the id columns that these rows have. A table with one row for each EEG has no `eeg_sub_id`."""
    return [key for key in ROW_KEYS if key in rows.columns]


def _keys(table: Table) -> pl.DataFrame:
    return pl.DataFrame({name: table.ids(name) for name in ROW_KEYS if table.has(name)})


def _rows(table: Table, columns: Sequence[str]) -> pl.DataFrame:
    values = np.column_stack([table.finite_numbers(name) for name in columns])
    table.refuse((values < 0).any(axis=1), "a probability is negative; give probabilities, not logits")
    table.refuse(np.abs(values.sum(axis=1) - 1) > SUM_TOLERANCE, "the six values do not sum to 1; give probabilities")
    rows = with_votes(_keys(table), shares(values))
    if not table.has("eeg_sub_id"):
        has_known_id = pl.col("eeg_id").is_first_distinct().not_()
        is_new_row = pl.struct(pl.all()).is_first_distinct()
        conflicts = rows.select(has_known_id & is_new_row).to_series().to_numpy()
        table.refuse(conflicts, "its eeg_id repeats; add eeg_sub_id, or give one row for each EEG")
    return table.without_duplicates(rows, keys_of(rows))


def _validated(table: Table, rows: np.ndarray) -> Table:
    if not rows.any():
        raise BihemiError(
            f"{table.path}: every row is marked as never validated, by its fold or by lacking predictions"
        )
    if not rows.all():
        log.info("%s: %d rows were never validated, and are left out", table.path, (~rows).sum())
    return table.only(rows)


def _prediction_columns(table: Table, labels: pl.DataFrame | None) -> list[str]:
    """Return the six columns that hold predictions. Any that equal the `labels` hold the true votes instead."""
    keys = _keys(table).with_row_index("row")
    if labels is None:
        labelled = with_votes(keys.clear(), np.zeros((0, len(CLASSES))))
    else:
        labelled = keys.join(labels, on=keys_of(keys))
    return find_predictions(table.path, table.names, table.numbers, labelled["row"].to_numpy(), shares(votes(labelled)))


def _read_foreign(table: Table, labels: pl.DataFrame | None) -> OofTable:
    """Rows that were never validated are left out: those in no fold, and those whose predictions are all empty or 0."""
    folds = fold_column(table)
    if folds is not None:
        table = _validated(table, folds.is_not_null().to_numpy())
    columns = _prediction_columns(table, labels)
    log.info("%s: its predictions are read from %s", table.path, listing(columns))
    predictions = np.nan_to_num([table.numbers(name) for name in columns])
    table = _validated(table, np.abs(predictions).sum(axis=0) > 0)
    folds_by_eeg = None if folds is None else _keys(table).select("eeg_id", fold=fold_column(table))
    return OofTable(table.path, _rows(table, columns), str(table.path), folds=folds_by_eeg)


def _is_column(name: str) -> bool:
    return any(word in column_key(name) for word in ("eeg_id", "eeg_sub_id", *CLASSES))


def read_oof(path: Path, labels: pl.DataFrame | None = None) -> OofTable:
    """Read a member's table, or anyone's. The `labels` tell true votes in a foreign table from its predictions."""
    table = read_table(path, ["eeg_id"], is_column=_is_column)
    about = None
    if is_parquet(path):
        with parquet_errors(path), path.open("rb") as file:
            about = json.loads(pl.read_parquet_metadata(file).get("bihemi", "null"))
    if about is None:
        return _read_foreign(table, labels)
    check_format_version(path, about.get("format_version"), FORMAT_VERSION)
    rows = _rows(table, VOTE_COLUMNS)
    folds = rows.select("eeg_id", fold=pl.lit(str(about["fold"])))
    return OofTable(path, rows, about["group"], about["member"], about["folds"], folds, about.get("average", "logits"))


def _different_folds(first: OofTable, second: OofTable) -> BihemiError:
    return BihemiError(
        f"{first.path} and {second.path} were trained on different folds; "
        "train both with the same folds.csv, or leave one out"
    )


def _splits(tables: Sequence[OofTable]) -> list[tuple[OofTable, pl.DataFrame]]:
    """Return each split of the EEGs, as (eeg_id, fold), with a table that has it. All our members share one split."""
    firsts: dict[str | None, OofTable] = {}
    parts: dict[str | None, list[pl.DataFrame]] = {}
    for table in tables:
        if table.folds is not None:
            owner = None if table.member else table.group
            firsts.setdefault(owner, table)
            parts.setdefault(owner, []).append(table.folds)
    return [(table, pl.concat(parts[owner]).unique()) for owner, table in firsts.items()]


def check_same_folds(tables: Sequence[OofTable]) -> None:
    """Raise unless the tables split the EEGs alike, as far as they say.

    A row that one model held out and another trained on would let the blend's score flatter it.
    """
    marked = [table for table in tables if table.folds_fingerprint]
    for table in marked:
        if table.folds_fingerprint != marked[0].folds_fingerprint:
            raise _different_folds(marked[0], table)
    splits = _splits(tables)
    for table, split in splits[1:]:
        first_table, first_split = splits[0]
        # Foreign tables may number their folds in another way, so each fold must only have one counterpart.
        pairs = first_split.join(split, on="eeg_id").select("fold", "fold_right").unique()
        if pairs["fold"].is_duplicated().any() or pairs["fold_right"].is_duplicated().any():
            raise _different_folds(first_table, table)
    n_unknown = sum(table.folds is None for table in tables)
    if len(tables) > 1 and n_unknown:
        log.info("%d tables have no fold column, so it cannot be checked that their folds agree", n_unknown)
