"""Write the files of `classify --events`: the seizures as SzCORE's table, and all five patterns as EDF+ annotations."""

import itertools
import logging
import os
from pathlib import Path

import edfio

from bihemi.errors import BihemiError
from bihemi.hms.clinical.events import Event
from bihemi.hms.clinical.timeline import Timeline
from bihemi.recordings.bids import events_place
from bihemi.storage.atomic import write_bytes, write_text
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.text import first_bytes
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

_TABLE_SUFFIX = "_events.tsv"
_EDF_SUFFIX = "_patterns.edf"
_SZCORE_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
_EDF_YEARS = range(1985, 2085)  # all that its two digits can stand for
_EQUIPMENT = "bihemi"
_RECORDING_FIELD = slice(88, 168)  # of an EDF header


def szcore_table(timeline: Timeline, events: list[Event]) -> str:
    """Return the seizures as a table of SzCORE (Dan and others, 2024), which has no label for the other patterns.

    A recording without a seizure has one row of background. The format has no room for a remark.
    """
    total_seconds = timeline.duration_seconds
    date = timeline.start_time.isoformat(" ", "seconds") if timeline.start_time else "n/a"

    def row(onset: float, end: float, event_type: str, confidence: str) -> tuple[str, ...]:
        # The end is rounded, and not the duration, so that no event runs past the recording or into a pause.
        duration = round(end, 2) - round(onset, 2)
        return f"{onset:.2f}", f"{duration:.2f}", event_type, confidence, "n/a", date, f"{total_seconds:.2f}"

    rows = []
    for event in events:
        if event.pattern == "seizure":
            rows.append(row(event.onset, event.onset + event.duration, "sz", f"{event.confidence:.2f}"))
    if not rows:
        rows.append(row(0.0, total_seconds, "bckg", "n/a"))
    return "".join("\t".join(line) + "\n" for line in [_SZCORE_COLUMNS, *rows])


def _recording_id(recording: Path) -> str:
    """Return an id that tells a recording's files from another's, and hides its path, which may name a patient."""
    return fingerprint(str(recording.resolve()), 16)


def annotations_edf(timeline: Timeline, events: list[Event]) -> bytes:
    """Return an EDF+ file that holds the events and no signals, and starts when the recording does.

    A remark, such as the caution about the members, is an annotation without a duration.
    """
    annotations = []
    if timeline.caution:
        annotations.append(edfio.EdfAnnotation(0, None, f"Caution: {timeline.caution}"))
    if not events:  # the file must hold at least one annotation
        annotations.append(edfio.EdfAnnotation(0, None, "No pattern was found"))
    for event in events:
        annotations.append(edfio.EdfAnnotation(event.onset, event.duration, event.pattern))
    start = timeline.start_time
    date = start.date() if start and start.year in _EDF_YEARS else None
    time = start.time() if start else None
    field = edfio.Recording(startdate=date, equipment_code=_EQUIPMENT, additional=[_recording_id(timeline.path)])
    return edfio.Edf([], recording=field, starttime=time, annotations=annotations).to_bytes()


def _recording_field(file: Path) -> list[str]:
    """Return the words of an EDF's recording field. In our own files, the last two are "bihemi" and the id."""
    if not file.is_file() or file.stat().st_size == 0:
        return []
    header = first_bytes(file, 256)
    return header[_RECORDING_FIELD].decode("latin-1").split()


def is_event_file(file: Path) -> bool:
    """Return whether a file holds annotations that bihemi wrote, and so is no recording."""
    if not file.name.endswith(_EDF_SUFFIX):
        return False
    words = _recording_field(file)
    return len(words) >= 2 and words[-2] == _EQUIPMENT


def _was_written_for(recording: Path, edf: Path) -> bool:
    words = _recording_field(edf)
    return bool(words) and words[-1] == _recording_id(recording)


def _warn_of_another_duration(reference: Path, timeline: Timeline) -> None:
    """Warn if the study's table states another duration than ours. SzCORE's evaluator compares the whole seconds."""
    try:
        stated = read_table(reference, ["recordingDuration"]).finite_numbers("recordingDuration")[0]
    except BihemiError:  # the study states none, so the evaluator has no use for its table
        return
    ours = round(timeline.duration_seconds, 2)
    if int(stated) != int(ours):
        message = "%s: its recordingDuration is %.2f s, but the recording lasts %.2f s; SzCORE will drop the detections"
        log.warning(message, reference, stated, ours)


def _lies_in_study(table: Path, study: Path, reference: Path) -> bool:
    """Return whether `table` lies in a subject's folder or beside the study's own table, once links are followed."""
    study_folders = {Path(os.path.realpath(folder)) for folder in [*study.glob("sub-*"), reference.parent]}
    real_table = Path(os.path.realpath(table.parent), table.name)
    return any(folder in study_folders for folder in real_table.parents)


def _table_checksum(recording: Path, content: bytes) -> bytes:
    return fingerprint([_recording_id(recording), content.hex()], 16).encode()


def _write_as_in_study(folder: Path, timeline: Timeline, text: str) -> list[Path]:
    """Write a BIDS recording's table at the relative path of the study's own, where SzCORE's evaluator looks for it.

    A study's own table may be the same to the byte, so a hidden file beside ours says that it was written here.
    """
    location = events_place(timeline.path)
    if location is None:
        return []
    study, relative_path = location
    reference = study / relative_path
    table = folder / relative_path
    if _lies_in_study(table, study, reference):  # even where the study has no table, ours would pass for its reviewers'
        log.warning("%s: not written, since it would lie among the study's files; give --events another folder", table)
        return []
    checksum_file = table.with_name(f".{table.name}.bihemi")
    is_ours = False
    if table.is_file() and checksum_file.is_file():
        is_ours = checksum_file.read_bytes() == _table_checksum(timeline.path, table.read_bytes())
    if os.path.lexists(table) and not is_ours:
        log.warning("%s: not written, since another table lies there; move it, or give --events another folder", table)
        return []
    write_bytes(checksum_file, _table_checksum(timeline.path, text.encode()))
    write_text(table, text)
    _warn_of_another_duration(reference, timeline)
    return [table]


def write_event_files(folder: Path, timeline: Timeline, events: list[Event]) -> list[Path]:
    """Write `<stem>_events.tsv`, `<stem>_patterns.edf` and, for a BIDS study, the table once more; return the paths.

    Only this recording's own earlier files are replaced. If the names are taken by any others, such as those of a
    recording with the same stem or a reviewer's own table, the stem becomes `<stem>-2`, `<stem>-3` and so on.
    """
    stem = Path(timeline.path.name.removesuffix(".gz")).stem
    for count in itertools.count(1):
        name = stem if count == 1 else f"{stem}-{count}"
        table = folder / (name + _TABLE_SUFFIX)
        edf = folder / (name + _EDF_SUFFIX)
        is_taken = table.exists() or edf.exists()
        if not is_taken or _was_written_for(timeline.path, edf):
            break
    write_bytes(edf, annotations_edf(timeline, events))  # first, since it says whose the pair is
    text = szcore_table(timeline, events)
    write_text(table, text)
    return [table, edf, *_write_as_in_study(folder, timeline, text)]
