"""The tables that lie beside a recording in a BIDS folder."""

import logging
import os
import re
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.pauses import Note, is_bad, is_boundary
from bihemi.recordings.recording import OpenRecording
from bihemi.storage.text import open_text
from bihemi.tables.cells import Table, column_key
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

_RECORDING = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+)*)_eeg\.[\w.]+", re.IGNORECASE)
_SIDECAR = re.compile(
    r"(participants|samples|(.*_)?(events|channels|electrodes|scans|sessions|physio|stim|beh))\.tsv(\.gz)?"
)
_CHANNEL_COLUMNS = ("name", "type", "status", "reference")
_EVENT_COLUMNS = ("trial_type", "value", "eventtype", "event_type", "description")


def is_bids(path: Path) -> bool:
    """Whether a recording is named as BIDS asks, such as `sub-01_task-rest_eeg.edf`."""
    return bool(_RECORDING.fullmatch(path.name))


def is_sidecar(path: Path) -> bool:
    """Whether a table is one of those that describe a study, and so no recording."""
    return bool(_SIDECAR.fullmatch(path.name))


def _has_rows(path: Path) -> bool:
    """Converters write a header alone, or nothing, for a task without events."""
    if not path.stat().st_size:
        return False
    with open_text(path) as file:
        return sum(bool(line.strip()) for line in file) > 1


def find_sidecar(path: Path, kind: str) -> Path | None:
    """A recording's `events` or `channels`: the nearest such table, up to the study's root, whose name fits its own."""
    if not (match := _RECORDING.fullmatch(path.name)):
        return None
    entities = set(match[1].split("_"))
    for folder in path.absolute().parents[:4]:  # eeg/, the session, the subject and the study
        fitting = [file for file in folder.glob(f"*{kind}.tsv") if set(file.stem.split("_")) - entities == {kind}]
        if fitting:
            return max(fitting, key=lambda file: len(file.name))
        if folder.name != "eeg" and folder.name not in entities:
            break
    return None


def sidecar(path: Path, kind: str, required: list[str]) -> Table | None:
    """The table that `find_sidecar` finds, which must have the `required` columns. None if it has no rows."""
    file = find_sidecar(path, kind)
    return read_table(file, required) if file and _has_rows(file) else None


def events_place(path: Path) -> tuple[Path, Path] | None:
    """A recording's study, and the path within it at which its `events.tsv` lies or would lie. None outside a study.

    Links are resolved only if the path as it is given shows no subject's folder.
    """
    for file in (Path(os.path.abspath(path)), path.parent.resolve() / path.name, path.resolve()):  # noqa: PTH100
        subject = next((folder for folder in file.parents[:3] if folder.name.startswith("sub-")), None)
        if subject and (match := _RECORDING.fullmatch(file.name)):
            table, own = file.with_name(f"{match[1]}_events.tsv"), find_sidecar(file, "events")
            if own and own != table and own.is_relative_to(subject):  # it may serve several recordings
                served = [each for each in own.parent.rglob("*_eeg.*") if find_sidecar(each, "events") == own]
                table = own if all(each.name.startswith(f"{match[1]}_eeg.") for each in served) else table
            return subject.parent, table.relative_to(subject.parent)
    return None


def _may_mark_as_bad(path: Path) -> bool:
    """Whether a recording's `events.tsv` says "bad" anywhere. If not, a fault in that table does not matter."""
    if (file := find_sidecar(path, "events")) is None or (file.is_file() and not file.stat().st_size):
        return False
    try:
        with open_text(file) as text:
            return any("bad" in line.lower() for line in text)
    except BihemiError as error:
        log.warning("%s (until then, any marks of bad stretches in it go unseen)", error)
        return False


def onsets_include_pauses(onsets: np.ndarray, recording: OpenRecording) -> bool:
    """BIDS's onsets count stored samples, except beside an EDF+D, whose own notes follow the clock."""
    if len(recording.segments) == 1:
        return False
    was_cut = any(is_boundary(text) for _, text in recording.annotations)
    if recording.path.suffix.lower() in (".edf", ".bdf") and not was_cut:
        return True
    all_recorded = np.any([(onsets >= first) & (onsets <= last) for first, last in recording.spans], axis=0).all()
    if all_recorded and (onsets > recording.n_times / recording.sfreq).sum() > 1:
        log.warning("%s: its events run past the stored samples, so they are taken to count pauses", recording.path)
        return True
    return False


def bad_marks_in_events(recording: OpenRecording) -> list[Note]:
    """The rows of a recording's `events.tsv` that mark a stretch as bad, timed by the stored samples."""
    table = sidecar(recording.path, "events", ["onset"]) if _may_mark_as_bad(recording.path) else None
    if table is None:
        return []
    texts = [""] * len(table)
    for name, cells in zip(table.names, table.cells, strict=True):
        # In another column, a small "bad" may be an answer or a picture's name.
        names_events = column_key(name) in _EVENT_COLUMNS
        for row, cell in enumerate(cells.fill_null("").str.strip_chars()):
            if cell.startswith("BAD_") or (names_events and is_bad(cell)):
                texts[row] = texts[row] or cell
    if not any(texts):
        return []
    onsets = table.numbers("onset")
    table.refuse((np.array(texts) != "") & ~np.isfinite(onsets), "a bad stretch has no onset; fill it in")
    ends = onsets + (np.fmax(0, table.numbers("duration")) if table.has("duration") else 0)
    if onsets_include_pauses(onsets[np.isfinite(onsets)], recording):
        stored = np.array([segment[1:] for segment in recording.segments]).ravel() / recording.sfreq
        onsets, ends = np.interp([onsets, ends], np.ravel(recording.spans), stored)
    return [Note(onset, end - onset, text) for onset, end, text in zip(onsets, ends, texts, strict=True) if text]


def channel_rows(path: Path) -> list[dict[str, str]]:
    """The `name`, `type`, `status` and `reference` of each row of `channels.tsv`. What is not given is empty."""
    if (table := sidecar(path, "channels", ["name"])) is None:
        if empty := find_sidecar(path, "channels"):
            log.warning("%s: it lists no channels, so any marks of bad ones are lost; export it again", empty)
        return []
    columns = {key: table.texts(key) if table.has(key) else [""] * len(table) for key in _CHANNEL_COLUMNS}
    return [
        {key: "" if (cell or "n/a").lower() == "n/a" else cell for key, cell in zip(columns, row, strict=True)}
        for row in zip(*columns.values(), strict=True)
    ]
