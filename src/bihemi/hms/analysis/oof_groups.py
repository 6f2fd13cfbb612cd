"""Gather out-of-fold tables by the model that they are of."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from bihemi.errors import BihemiError
from bihemi.hms.members.out_of_fold import OofTable, keys_of, read_oof

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"\d+")


def _files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the tables in it. A file that is named twice counts once."""
    files = []
    for path in paths:
        inside = sorted(each for pattern in ("*.csv*", "*.tsv", "*.parquet") for each in path.glob(pattern))
        if path.is_dir() and not inside:
            raise BihemiError(f"{path}: this folder holds no CSV or parquet table; name the files")
        files += inside or [path]
    return list({path.resolve(): path for path in files}.values())


def _share_no_row(tables: Sequence[OofTable]) -> bool:
    keys = [table.rows.select(keys_of(table.rows)) for table in tables]
    return len({frame.width for frame in keys}) == 1 and not pl.concat(keys).is_duplicated().any()


def _without_numbers(path: Path, place: int | None) -> str:
    """With a star for its number at that place, counted from the end, or for all."""
    found = list(_NUMBER.finditer(text := str(path)))
    if place is None:
        return _NUMBER.sub("*", text)
    return f"{text[: found[-place].start()]}*{text[found[-place].end() :]}" if place <= len(found) else text


def _join_fold_files(tables: list[OofTable]) -> list[OofTable]:
    """Foreign tables are one model's folds if their paths differ only in numbers and they share no row."""
    joined = {table.path: table for table in tables}
    for place in (None, *range(1, 6)):
        alike: dict[str, list[OofTable]] = {}
        for table in (table for table in joined.values() if table.group == str(table.path)):
            alike.setdefault(_without_numbers(table.path, place), []).append(table)
        for files in alike.values():
            if len(files) > 1 and _share_no_row(files):
                name = _name_for([table.path for table in files])
                log.info("%s: these %d files are taken as the folds of one model", name, len(files))
                for table in files:
                    by_file = table.rows.select("eeg_id", fold=pl.lit(str(table.path)))
                    joined[table.path] = replace(
                        table, group=name, folds=by_file if table.folds is None else table.folds
                    )
    return list(joined.values())


def _name_for(paths: list[Path]) -> str:
    """Their path, with a star for each number in which they differ."""
    parts = zip(*(re.split(r"(\d+)", str(path)) for path in paths), strict=True)
    return "".join(part[0] if len(set(part)) == 1 else "*" for part in parts)


def _warn_of_split_patients(name: str, tables: Sequence[OofTable], labels: pl.DataFrame) -> None:
    if not (folds := [table.folds for table in tables if table.folds is not None]):
        return
    pairs = pl.concat(folds).join(labels.select("eeg_id", "patient_id").unique(), on="eeg_id")
    if n_split := len(pairs.group_by("patient_id").agg(pl.col("fold").n_unique()).filter(pl.col("fold") > 1)):
        log.warning(
            "%s: %d patients are in more than one fold, so its score is too good and it may get too much weight; "
            "train it with folds that keep each patient whole",
            *(name, n_split),
        )


def read_groups(paths: Sequence[Path], labels: pl.DataFrame) -> dict[str, list[OofTable]]:
    """The tables of each model, by its name."""
    groups: dict[str, list[OofTable]] = {}
    for table in _join_fold_files([read_oof(path, labels) for path in _files(paths)]):
        groups.setdefault(table.group, []).append(table)
    for name, tables in groups.items():
        _warn_of_split_patients(name, tables, labels)
    return groups
