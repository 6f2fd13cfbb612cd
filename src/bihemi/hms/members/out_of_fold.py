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
    path: Path
    rows: pl.DataFrame
    group: str  # a foreign table is a group of its own, named after its file
    member: str | None = None
    folds_fingerprint: str | None = None
    folds: pl.DataFrame | None = None  # (eeg_id, fold), where the table says
    average: str = "logits"  # how its group's members are combined


def write_oof(member: Member, rows: pl.DataFrame, probabilities: np.ndarray) -> None:
    table = with_votes(rows.select(ROW_KEYS), probabilities)
    about = {"format_version": FORMAT_VERSION, "group": member.group, "member": member.name, "fold": member.fold}
    about |= {"folds": member.folds_fingerprint, "average": member.recipe.average}
    write_parquet(member.oof_path, table, {"bihemi": json.dumps(about)})


def keys_of(rows: pl.DataFrame) -> list[str]:
    """A table with one row for each EEG has no `eeg_sub_id`."""
    return [key for key in ROW_KEYS if key in rows.columns]


def _keys(table: Table) -> pl.DataFrame:
    return pl.DataFrame({name: table.ids(name) for name in ROW_KEYS if table.has(name)})


def _rows(table: Table, columns: Sequence[str]) -> pl.DataFrame:
    values = np.column_stack([table.finite_numbers(name) for name in columns])
    table.refuse((values < 0).any(axis=1), "a probability is negative; give probabilities, not logits")
    table.refuse(np.abs(values.sum(axis=1) - 1) > SUM_TOLERANCE, "the six values do not sum to 1; give probabilities")
    rows = with_votes(_keys(table), shares(values))
    if not table.has("eeg_sub_id"):
        repeats = rows.select(pl.col("eeg_id").is_first_distinct().not_() & pl.struct(pl.all()).is_first_distinct())
        table.refuse(repeats.to_series().to_numpy(), "its eeg_id repeats; add eeg_sub_id, or give one row for each EEG")
    return table.without_duplicates(rows, keys_of(rows))


def _validated(table: Table, rows: np.ndarray) -> Table:
    if not rows.any():
        raise BihemiError(
            f"{table.path}: every row is marked as never validated, by its fold or by lacking predictions"
        )
    if not rows.all():
        log.info("%s: %d rows were never validated, and are left out", table.path, (~rows).sum())
    return table.only(rows)


def _read_foreign(table: Table, labels: pl.DataFrame | None) -> OofTable:
    """Rows that were never validated are left out: those in no fold, and those whose predictions are all empty or 0."""
    if (folds := fold_column(table)) is not None:
        table = _validated(table, folds.is_not_null().to_numpy())
    keys = _keys(table).with_row_index("row")
    labelled = with_votes(keys.clear(), np.zeros((0, 6))) if labels is None else keys.join(labels, on=keys_of(keys))
    columns = find_predictions(
        table.path, table.names, table.numbers, labelled["row"].to_numpy(), shares(votes(labelled))
    )
    log.info("%s: its predictions are read from %s", table.path, listing(columns))
    table = _validated(table, np.abs(np.nan_to_num([table.numbers(name) for name in columns])).sum(axis=0) > 0)
    by_eeg = None if (folds := fold_column(table)) is None else _keys(table).select("eeg_id", fold=folds)
    return OofTable(table.path, _rows(table, columns), str(table.path), folds=by_eeg)


def _is_column(name: str) -> bool:
    return any(word in column_key(name) for word in ("eeg_id", "eeg_sub_id", *CLASSES))


def read_oof(path: Path, labels: pl.DataFrame | None = None) -> OofTable:
    """A member's table, or anyone's. The `labels` tell true votes in a foreign table from its predictions."""
    table, about = read_table(path, ["eeg_id"], is_column=_is_column), None
    if is_parquet(path):
        with parquet_errors(path), path.open("rb") as file:
            about = json.loads(pl.read_parquet_metadata(file).get("bihemi", "null"))
    if about is None:
        return _read_foreign(table, labels)
    check_format_version(path, about.get("format_version"), FORMAT_VERSION)
    rows = _rows(table, VOTE_COLUMNS)
    folds = rows.select("eeg_id", fold=pl.lit(str(about["fold"])))
    return OofTable(path, rows, about["group"], about["member"], about["folds"], folds, about.get("average", "logits"))


def check_same_folds(tables: Sequence[OofTable]) -> None:
    """A row that one model held out and another trained on would let the blend's score flatter it."""

    def refuse(first: OofTable, second: OofTable) -> BihemiError:
        return BihemiError(
            f"{first.path} and {second.path} were trained on different folds; "
            "train both with the same folds.csv, or leave one out"
        )

    marked = [table for table in tables if table.folds_fingerprint]
    for table in marked:
        if table.folds_fingerprint != marked[0].folds_fingerprint:
            raise refuse(marked[0], table)
    # Foreign tables may number their folds in another way; what counts is that they split the EEGs alike.
    splits: dict[str | None, tuple[OofTable, list[pl.DataFrame]]] = {}
    for table in tables:
        if table.folds is not None:
            splits.setdefault(None if table.member else table.group, (table, []))[1].append(table.folds)
    frames = [(table, pl.concat(parts).unique()) for table, parts in splits.values()]
    for table, frame in frames[1:]:
        pairs = frames[0][1].join(frame, on="eeg_id").select("fold", "fold_right").unique()
        if pairs["fold"].is_duplicated().any() or pairs["fold_right"].is_duplicated().any():
            raise refuse(frames[0][0], table)
    if len(tables) > 1 and (unknown := sum(table.folds is None for table in tables)):
        log.info("%d tables have no fold column, so it cannot be checked that their folds agree", unknown)
