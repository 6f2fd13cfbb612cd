"""The Grasp-and-Lift layout: subj<N>_series<M>_data.csv and _events.csv under train/ and test/."""

import logging
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.recordings.folders import unread_data
from bihemi.tables.cells import Table, column_key
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

_DEPTH = 3  # of the folders that unpacking adds, as in download/train/train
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


def _series_folders(root: Path) -> list[Path]:
    """Return the folders with data files, among `root` and those a few levels under it."""
    patterns = ["/".join(["*"] * (depth + 1)) for depth in range(_DEPTH + 1)]
    files = [file for pattern in patterns for file in root.glob(pattern) if _NAME.fullmatch(file.name)]
    return sorted({file.parent for file in files})


def _not_found(path: Path, root: Path) -> BihemiError:
    """Return the error for a `path` without series. It names what else under `root` may be the data."""
    cause = "no file is named like subj1_series1_data.csv" if path.exists() else "no such folder"
    remedy = "the layout is train/ and test/, with subj1_series1_data.csv and so on"
    elsewhere = _series_folders(root)
    if elsewhere:
        remedy += f"; such files are in {', '.join(map(str, elsewhere[:4]))}"
    return BihemiError(f"{path}: {cause}; {remedy}{unread_data(root)}")


def find_split(root: Path, split: str) -> list[Series]:
    """Return the series of `train` or `test`. That folder may lie further down in `root`, if it is the only one."""
    folder = root / split
    folders = _series_folders(root)
    if folder not in folders:
        candidates = [each for each in folders if each.name.lower() == split]
        if len(candidates) != 1:
            raise _not_found(folder, root)
        (folder,) = candidates
        log.info("the %s series are those in %s", split, folder)
    unread = unread_data(folder)
    deeper = [each.relative_to(folder) for each in folders if folder in each.parents]
    if deeper:
        unread += f"; move the series up from {listing(deeper)}"
    if unread:
        log.warning("%s: only the CSV files that lie in it are read%s", folder, unread)
    return find_series(folder)


def find_series(path: Path) -> list[Series]:
    """The data files in a folder, or the one that `path` names."""
    if not path.exists():
        raise _not_found(path, path)
    named = ((file, _NAME.fullmatch(file.name)) for file in (path.iterdir() if path.is_dir() else [path]))
    found = sorted(Series(int(match[1]), int(match[2]), file) for file, match in named if match)
    if not found:
        raise _not_found(path, path)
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
