"""The files of `classify --events`: the seizures as SzCORE's table, and all five patterns as EDF+ annotations."""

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

_SEIZURES, _PATTERNS = "_events.tsv", "_patterns.edf"
_SZCORE_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
_EDF_YEARS = range(1985, 2085)  # all that its two digits can stand for
_EQUIPMENT = "bihemi"
_RECORDING_FIELD = slice(88, 168)  # of an EDF header


def szcore_table(timeline: Timeline, events: list[Event]) -> str:
    """The seizures in the format of SzCORE (Dan and others, 2024), which has no label for the other patterns.

    A recording without a seizure has one row of background. The format has no room for a remark.
    """
    total = timeline.duration_seconds
    found = [
        (onset, onset + duration, "sz", f"{confidence:.2f}")
        for onset, duration, pattern, confidence in events
        if pattern == "seizure"
    ]
    date = timeline.start_time.isoformat(" ", "seconds") if timeline.start_time else "n/a"
    # The end is rounded, and not the duration, so that no event runs past the recording or into a pause.
    rows = [
        (f"{onset:.2f}", f"{round(end, 2) - round(onset, 2):.2f}", kind, confidence, "n/a", date, f"{total:.2f}")
        for onset, end, kind, confidence in found or [(0.0, total, "bckg", "n/a")]
    ]
    return "".join("\t".join(row) + "\n" for row in [_SZCORE_COLUMNS, *rows])


def _origin(recording: Path) -> str:
    """Tells one recording's files from another's, without giving away a path that may name a patient."""
    return fingerprint(str(recording.resolve()), 16)


def annotations_edf(timeline: Timeline, events: list[Event]) -> bytes:
    """An EDF+ file without signals, which starts when the recording does. A remark has no duration."""
    remarks = [f"Caution: {timeline.caution}"] if timeline.caution else []
    remarks += [] if events else ["No pattern was found"]  # the file must hold at least one annotation
    annotations = [edfio.EdfAnnotation(0, None, remark) for remark in remarks]
    annotations += [edfio.EdfAnnotation(onset, duration, pattern) for onset, duration, pattern, _ in events]
    start = timeline.start_time
    date = start.date() if start and start.year in _EDF_YEARS else None
    field = edfio.Recording(startdate=date, equipment_code=_EQUIPMENT, additional=[_origin(timeline.path)])
    return edfio.Edf([], recording=field, starttime=start.time() if start else None, annotations=annotations).to_bytes()


def _recording_field(file: Path) -> list[str]:
    """The words of an EDF's recording field, of which the last two are ours if we wrote it."""
    head = first_bytes(file, 256) if file.is_file() and file.stat().st_size else b""
    return head[_RECORDING_FIELD].decode("latin-1").split()


def is_event_file(file: Path) -> bool:
    """Whether a file holds annotations that were written here, and so is no recording."""
    return file.name.endswith(_PATTERNS) and _recording_field(file)[-2:-1] == [_EQUIPMENT]


def _warn_of_another_duration(reference: Path, timeline: Timeline) -> None:
    """SzCORE's evaluator compares the whole seconds of the two tables' durations."""
    try:
        stated = read_table(reference, ["recordingDuration"]).finite_numbers("recordingDuration")[0]
    except BihemiError:  # the study states none, so the evaluator has no use for its table
        return
    if int(stated) != int(ours := round(timeline.duration_seconds, 2)):
        message = "%s: its recordingDuration is %.2f s, but the recording lasts %.2f s; SzCORE will drop the detections"
        log.warning(message, reference, stated, ours)


def _write_as_in_study(folder: Path, timeline: Timeline, text: str) -> list[Path]:
    """Write a BIDS recording's table at the relative path of the study's own, where SzCORE's evaluator looks for it.

    A study's own table may be the same to the byte, so a hidden file beside ours says that it was written here.
    """
    if (place := events_place(timeline.path)) is None:
        return []
    study, relative = place
    table = folder / relative
    receipt = table.with_name(f".{table.name}.bihemi")

    def receipt_for(content: bytes) -> bytes:
        return fingerprint([_origin(timeline.path), content.hex()], 16).encode()

    # Even where the study has no table, ours would pass for its reviewers'.
    studys_folders = {os.path.realpath(each) for each in (*study.glob("sub-*"), (study / relative).parent)}
    if studys_folders & set(map(str, Path(os.path.realpath(table.parent), table.name).parents)):
        log.warning("%s: not written, since it would lie among the study's files; give --events another folder", table)
        return []
    is_ours = table.is_file() and receipt.is_file() and receipt.read_bytes() == receipt_for(table.read_bytes())
    if os.path.lexists(table) and not is_ours:
        log.warning("%s: not written, since another table lies there; move it, or give --events another folder", table)
        return []
    write_bytes(receipt, receipt_for(text.encode()))
    write_text(table, text)
    _warn_of_another_duration(study / relative, timeline)
    return [table]


def write_event_files(folder: Path, timeline: Timeline, events: list[Event]) -> list[Path]:
    """Write `<stem>_events.tsv`, `<stem>_patterns.edf` and, for a BIDS study, the table once more; return the paths.

    Only this recording's own earlier files are replaced. If the names are taken by any others, such as those of a
    recording with the same stem or a reviewer's own table, the stem becomes `<stem>-2`, `<stem>-3` and so on.
    """
    stem = Path(timeline.path.name.removesuffix(".gz")).stem
    for count in itertools.count(1):
        name = stem if count == 1 else f"{stem}-{count}"
        table, edf = folder / (name + _SEIZURES), folder / (name + _PATTERNS)
        if not (table.exists() or edf.exists()) or _recording_field(edf)[-1:] == [_origin(timeline.path)]:
            break
    write_bytes(edf, annotations_edf(timeline, events))  # first, since it says whose the pair is
    write_text(table, text := szcore_table(timeline, events))
    return [table, edf, *_write_as_in_study(folder, timeline, text)]
