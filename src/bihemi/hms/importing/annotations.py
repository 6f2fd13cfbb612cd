"""Read a recording's labels where there is no table: from the files of events beside it, or from its annotations."""

import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path

import edfio
import numpy as np

from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data.electrodes import open_electrodes
from bihemi.hms.importing.labels import Label, Vocabulary
from bihemi.recordings.bids import find_sidecar, onsets_include_pauses, sidecar
from bihemi.recordings.formats.registry import identify
from bihemi.recordings.isolation import read_apart
from bihemi.recordings.pauses import Note, is_bad, is_boundary, on_the_clock
from bihemi.recordings.recording import OpenRecording
from bihemi.tables.cells import MISSING, Table
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

PATTERNS_SUFFIX = "_patterns.edf"  # of the annotations that `classify --events` writes
_LABEL_COLUMNS = ("eventType", "event_type", "trial_type", "label", "description", "value")
_REMARKS = ("Caution: ", "No pattern was found")  # what `classify` adds to its annotations


def _listed_notes(table: Table) -> list[Note]:
    """Return the rows of an events.tsv. A row's text is that of the first of the usual columns that has one."""
    columns = [table.texts(name).fill_null("") for name in _LABEL_COLUMNS if table.has(name)]
    if not columns:
        raise BihemiError(f"{table.path}: no column says what its events are; name one {listing(_LABEL_COLUMNS)}")
    texts = [next((cell for cell in row if cell.lower() not in MISSING), "n/a") for row in zip(*columns, strict=True)]
    onsets = table.finite_numbers("onset").tolist()
    durations = table.numbers("duration").tolist()
    return [Note(*row) for row in zip(onsets, durations, texts, strict=True)]


def _bids_notes(recording: OpenRecording) -> list[Note]:
    """Return the events of a BIDS recording, timed by the clock."""
    table = sidecar(recording.path, "events", ["onset", "duration"])
    if table is None:
        return []
    notes = _listed_notes(table)
    is_szcore = table.has("recordingDuration")  # whose times are the clock's
    if is_szcore or onsets_include_pauses(np.array([note.onset for note in notes]), recording):
        return notes
    moved = on_the_clock([(note.onset, note.text) for note in notes], recording.segments, recording.sfreq)
    return [note._replace(onset=onset) for note, (onset, _) in zip(notes, moved, strict=True)]


def _seizure_times(notes: list[Note]) -> np.ndarray:
    return np.array(sorted(note[:2] for note in notes if note.text in ("sz", "seizure")))


def _pattern_notes(patterns: Path, table: Path) -> list[Note]:
    """Return the events that `classify` wrote. Its `table` has the seizures too, and either may have been edited."""
    try:
        annotations = edfio.read_edf(patterns).annotations
    except Exception as error:  # edfio has no error of its own
        raise BihemiError(f"{patterns}: cannot read it ({one_line(error)}); write it again, or delete it") from error
    notes = [Note(onset, duration or 0, text) for onset, duration, text in annotations if not text.startswith(_REMARKS)]
    if table.is_file():
        ours = _seizure_times(notes)
        listed = _seizure_times(_listed_notes(read_table(table, ["onset", "duration"])))
        if ours.shape != listed.shape or not np.allclose(ours, listed, rtol=0, atol=0.1):
            raise BihemiError(f"{patterns}: its seizures differ from those of {table.name}; delete the outdated file")
    log.warning("%s: these labels are a model's, unless someone has reviewed them", patterns)
    return notes


def _own_notes(recording: OpenRecording) -> list[Note]:
    """Return the annotations in a recording's file, timed by the clock. An open recording lacks their durations."""
    form, file = identify(recording.path)
    if form.read is None or not recording.annotations:
        return []
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if form.native:
            notes = stack.enter_context(read_apart(form.read, file, scratch)).notes
        else:
            notes = form.read(file, scratch).notes
    return [note._replace(onset=onset) for note, (onset, _) in zip(notes, recording.annotations, strict=True)]


def _notes(path: Path, sfreq: float | None, unit: str | None) -> list[Note]:
    """Return the notes from the first place that a recording has: BIDS's table, our own files, or the file itself."""
    stem = Path(path.name.removesuffix(".gz")).stem
    patterns = path.with_name(stem + PATTERNS_SUFFIX)
    table = path.with_name(f"{stem}_events.tsv")
    has_bids_events = find_sidecar(path, "events") is not None
    if not has_bids_events and patterns.is_file():
        return _pattern_notes(patterns, table)
    if not has_bids_events and table.is_file():
        return _listed_notes(read_table(table, ["onset", "duration"]))
    with open_electrodes(path, sfreq, unit) as (recording, _):
        return _bids_notes(recording) if has_bids_events else _own_notes(recording)


def read_annotations(path: Path, vocabulary: Vocabulary, sfreq: float | None, unit: str | None) -> list[Label]:
    """Return the labels of the recording at `path`. Marks of pauses and bad stretches are the reader's affair."""
    labels = []
    for onset, duration, text in _notes(path, sfreq, unit):
        if is_bad(text) or is_boundary(text):
            continue
        votes = vocabulary.votes(text)
        if duration > 0:
            labels.append(Label(onset, onset + duration, votes))
        elif votes:
            log.warning(
                "%s: a label (%s) has no duration, so its time counts as unmarked; add one", path, listing([text])
            )
    return labels
