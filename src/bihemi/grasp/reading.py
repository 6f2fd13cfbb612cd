"""The Grasp-and-Lift layout: subj<N>_series<M>_data.csv and _events.csv under train/ and test/."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.tables.cells import Table, column_key
from bihemi.tables.reading import read_table

_NAME = re.compile(r"subj(\d+)_series(\d+)_data\.csv(\.gz)?", re.IGNORECASE)
_INDEX_COLUMN = re.compile(r"id|index|unnamed:_\d+|")


@dataclass(frozen=True, order=True)
class Series:
    """One recording of one subject."""

    subject: int
    number: int
    data: Path

    @property
    def events(self) -> Path:
        return self.data.with_name(re.sub(r"(?i)_data\.", "_events.", self.data.name))


def find_series(path: Path) -> list[Series]:
    """The data files in a folder, or the one that `path` names."""
    if not path.exists():
        raise BihemiError(
            f"{path}: no such folder; the layout is train/ and test/, with subj1_series1_data.csv and so on"
        )
    named = ((file, _NAME.fullmatch(file.name)) for file in (path.iterdir() if path.is_dir() else [path]))
    found = sorted(Series(int(match[1]), int(match[2]), file) for file, match in named if match)
    if not found:
        raise BihemiError(f"{path}: no file is named like subj1_series1_data.csv; check the path")
    for first, second in pairwise(found):
        if (first.subject, first.number) == (second.subject, second.number):
            raise BihemiError(f"{second.data}: it is the same series as {first.data.name}; remove one")
    return found


def column_names(path: Path) -> list[str]:
    """The channels of a data file, or the events of an events file."""
    names = [name for name in read_table(path, ["id"]).names if not _INDEX_COLUMN.fullmatch(column_key(name))]
    if not names:
        raise BihemiError(f"{path}: it has no column besides id; export it again")
    return names


def _ids(table: Table) -> pl.Series:
    """Rows must be in time order without holes, or every filter would be wrong."""
    ids = table.texts("id")
    sample = ids.str.extract(r"_(\d+)$").cast(pl.Int64, strict=False).fill_null(-2).to_numpy()
    table.refuse(
        (sample < 0) | (sample != sample[0] + np.arange(len(ids))),
        "id {value} is out of sequence; restore the rows",
        ids,
    )
    return ids


def read_signal(series: Series, channels: list[str]) -> tuple[np.ndarray, pl.Series]:
    """(n_chans, n_times) and the rows' ids."""
    table = read_table(series.data, ["id", *channels])
    return np.array([table.finite_numbers(name).astype(np.float32) for name in channels]), _ids(table)


def read_events(series: Series, events: list[str], ids: pl.Series) -> np.ndarray:
    """(n_times, n_events), true during an event's frame."""
    table = read_table(series.events, ["id", *events])
    if not _ids(table).equals(ids, check_names=False):
        raise BihemiError(
            f"{series.events}: its {len(table)} ids are not the {len(ids)} of {series.data.name}; export both again"
        )
    marks = np.column_stack([table.finite_numbers(name) for name in events])
    table.refuse(~np.isin(marks, (0, 1)).all(axis=1), f"{listing(events)} must each be 0 or 1; correct the row")
    return marks.astype(bool)
