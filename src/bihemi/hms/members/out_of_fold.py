"""Out-of-fold tables: `eeg_id`, `eeg_sub_id` and the six probabilities, ours or a teammate's."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError
from bihemi.hms.data.labels import ROW_KEYS, VOTE_COLUMNS, shares, with_votes
from bihemi.hms.members.member import Member
from bihemi.storage.text import check_format_version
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


def read_oof(path: Path) -> OofTable:
    table = read_table(path, [*ROW_KEYS, *VOTE_COLUMNS])
    values = np.column_stack([table.finite_numbers(name) for name in VOTE_COLUMNS])
    table.refuse((values < 0).any(axis=1), "a probability is negative; give probabilities, not logits")
    table.refuse(np.abs(values.sum(axis=1) - 1) > 0.031, "the six values do not sum to 1; give probabilities")
    keys = pl.DataFrame({name: table.ids(name) for name in ROW_KEYS})
    rows = table.without_duplicates(with_votes(keys, shares(values)), ROW_KEYS)
    about = None
    if is_parquet(path):
        with parquet_errors(path), path.open("rb") as file:
            about = json.loads(pl.read_parquet_metadata(file).get("bihemi", "null"))
    if about is None:
        folds = keys.select("eeg_id", fold=table.texts("fold")) if table.has("fold") else None
        return OofTable(path, rows, str(path), folds=folds)
    check_format_version(path, about.get("format_version"), FORMAT_VERSION)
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
