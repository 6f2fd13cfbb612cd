"""Read the table of `import-recordings --labels`, which gives each file its labels and its patient."""

import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import CLASSES, VOTE_COLUMNS
from bihemi.hms.data.vote_counts import as_counts
from bihemi.hms.importing.labels import Label, Vocabulary, Votes, folded
from bihemi.tables.cells import MISSING, Table, column_key
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

_PATIENT_COLUMNS = ("patient", "patient_id", "subject", "participant_id")
_NAMES_A_TIME = re.compile(r"(^|_)(onset|duration|start|begin|end|stop|offset|time)")


@dataclass
class LabelledFile:
    """This holds what the table says of one recording."""

    labels: list[Label] = field(default_factory=list)
    patient: str | None = None


def patient_key(name: str) -> str:
    """Return a patient's name without what typists and spreadsheets change: its case, and 007 or 7.0 for 7."""
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", " ".join(folded(name).split()))


def _files(table: Table, folder: Path, recordings: Sequence[Path]) -> list[Path]:
    """Return each row's recording. A cell holds its path, or its name with or without the suffix."""
    by_name: dict[str, list[Path]] = {}
    for file in recordings:
        relative = file.relative_to(folder)
        for name in {relative.as_posix(), relative.with_suffix("").as_posix(), file.name, file.stem}:
            by_name.setdefault(folded(name), []).append(file)
    by_path = {os.path.abspath(file): file for file in recordings}  # noqa: PTH100 (links are not to be followed)

    def candidates(cell: str) -> list[Path]:
        name = cell.replace("\\", "/")
        for base in (folder, table.path.parent, Path()):
            if os.path.isfile(base / name):  # noqa: PTH113 (a cell may hold what no path can)
                return [by_path.get(os.path.abspath(base / name), base / name)]  # noqa: PTH100
        return by_name.get(folded(name), [])

    cells = table.texts("file").fill_null("")
    found = {cell: candidates(cell) for cell in cells.unique()}
    counts = np.array([len(found[cell]) for cell in cells])
    table.refuse(counts == 0, f"there is no recording {{value}} in {folder}; correct or delete the row", cells)
    table.refuse(counts > 1, f"several recordings are called {{value}}; give its path from {folder}", cells)
    return [found[cell][0] for cell in cells]


def _votes(table: Table, vocabulary: Vocabulary) -> list[Votes | None]:
    """Return each row's votes, from the six columns if the table has them, and otherwise from its label."""
    for columns in (VOTE_COLUMNS, CLASSES):
        if all(map(table.has, columns)):
            votes = np.column_stack([table.numbers(name) for name in columns])
            votes[np.isnan(votes)] = 0
            table.refuse(((votes < 0) | np.isinf(votes)).any(axis=1), "a vote is negative or infinite; correct it")
            table.refuse(votes.sum(axis=1) == 0, "the row has no votes; delete it or fill them in")
            counts = as_counts(table, votes, of_competition=False)
            table.refuse((counts % 1).any(axis=1), "its votes are not whole numbers; give the count of each class")
            return [tuple(row) for row in counts.astype(int).tolist()]
    if not table.has("label"):
        found = listing(table.names, 24)
        raise BihemiError(f"{table.path}: no column label (found {found}); add it, or all of {listing(VOTE_COLUMNS)}")
    return [vocabulary.votes(text) for text in table.texts("label").fill_null("")]


def _times(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the second at which each row starts, and that at which it ends. A row without times has no end."""
    if not table.has("onset") and not table.has("duration"):
        other_times = [name for name in table.names if _NAMES_A_TIME.search(column_key(name))]
        if other_times:  # passing over them would give each label to the whole of its file
            raise BihemiError(
                f"{table.path}: times are read from the columns onset and duration, in seconds, and not from "
                f"{listing(other_times)}; convert those columns, or delete them if each row labels a whole file"
            )
        return np.zeros(len(table)), np.full(len(table), math.inf)
    onsets = table.numbers("onset")
    durations = table.numbers("duration")
    is_whole_file = np.isnan(onsets) & np.isnan(durations)
    has_times = np.isfinite(onsets) & (onsets >= 0) & (durations > 0)
    problem = "it needs an onset from 0 and a duration above 0; correct them, or empty both to label the whole file"
    table.refuse(~is_whole_file & ~has_times, problem)
    return np.where(is_whole_file, 0, onsets), np.where(is_whole_file, math.inf, onsets + durations)


def read_label_table(
    path: Path, folder: Path, recordings: Sequence[Path], vocabulary: Vocabulary
) -> dict[Path, LabelledFile]:
    """Return what the table at `path` says of each file that it names. `recordings` are those under `folder`."""
    table = read_table(path, ["file"])
    votes = _votes(table, vocabulary)
    onsets, ends = _times(table)
    patient_column = next(filter(table.has, _PATIENT_COLUMNS), None)
    patients = table.texts(patient_column).fill_null("").to_list() if patient_column else [""] * len(table)

    files: dict[Path, LabelledFile] = {}
    for row, file in enumerate(_files(table, folder, recordings)):
        entry = files.setdefault(file, LabelledFile())
        entry.labels.append(Label(float(onsets[row]), float(ends[row]), votes[row]))
        if patients[row].lower() in MISSING:
            continue
        if entry.patient and patient_key(entry.patient) != patient_key(patients[row]):
            raise BihemiError(f"{table.where(row)}: this file has another patient on an earlier line; correct one")
        entry.patient = patients[row]
    return files
