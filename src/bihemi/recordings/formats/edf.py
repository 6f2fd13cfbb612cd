"""EDF, EDF+ and BDF.

Only the fields that the samples depend on are read. MNE stops at odd dates and patients, and misaligns slower channels
unless it loads the whole file; edfio stops at odd numbers, and holds a whole BDF in memory.
"""

import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import clock_seconds, clock_time, field_text, number
from bihemi.recordings.formats.records import INT24, Records, calibration, unpacked
from bihemi.recordings.limits import MAX_DAYS, check_whole, lacks_too_much
from bihemi.recordings.pauses import Note, Pause, is_bad, pauses_between

_JITTER_SECONDS = 0.025  # between two records of an EDF+D; more is a pause
_ANNOTATION_LABELS = ("edf annotations", "bdf annotations")
_TIMED_TEXTS = re.compile(rb"([+-]\d+(?:[.,]\d*)?)(?:\x15([\d.,]*))?\x14([^\0]*)")


def is_edf(head: bytes, name: str) -> bool:
    """Whether a file is EDF or BDF, by its first 256 bytes and its name.

    The test is generous. A damaged header must not be taken for a table, whose errors would quote the patient's field.
    """
    if head.startswith((b"0       ", b"\xffBIOSEMI")):
        return True
    if number(field_text(head[184:192])) == 256 * (number(field_text(head[252:256])) + 1):
        return True
    dated = re.search(rb"(\d\d[.:]\d\d[.:]\d\d){2}", head) or name.lower().endswith((".edf", ".bdf"))
    return bool(dated) and b"    " in head.replace(b"\0", b" ") and not re.search(rb"[\r\n]", head)


def _is_bdf(fixed: bytes, per_record: int, n_bytes: float) -> bool:
    if fixed[0] == 0xFF or b"BIOSEMI" in fixed[:8] or fixed[192:].startswith((b"24BIT", b"BDF")):
        return True
    return field_text(fixed[:8]) != "0" and n_bytes == 3 * per_record * number(field_text(fixed[236:244]))


def _annotations(records: Records, picks: list[int], n_records: int) -> tuple[np.ndarray, list[tuple[int, Note]]]:
    """Each record's start on the clock, NaN where it gives none; and the notes on that clock, with their records."""
    starts, notes = np.full(n_records, np.nan), []
    with records.content.open("rb", buffering=0) as file:
        for record in range(n_records if picks else 0):
            for pick in picks:
                file.seek(records.offset + record * records.edges[-1] + records.edges[pick])
                for match in _TIMED_TEXTS.finditer(file.read(records.edges[pick + 1] - records.edges[pick])):
                    onset, duration = number(match[1].decode()), number((match[2] or b"0").decode())
                    if pick == picks[0] and not match.start():
                        starts[record] = onset
                    texts = filter(None, map(field_text, match[3].split(b"\x14")))
                    notes += [(record, Note(onset, duration, text)) for text in texts]
    return starts, notes


def _pauses(path: Path, starts: np.ndarray, seconds: float, length: int, discontinuous: bool) -> list[Pause]:
    stamped = np.flatnonzero(np.isfinite(starts))
    stamps = zip((stamped * length).tolist(), starts[stamped].tolist(), strict=True)
    if discontinuous:
        if np.isnan(starts).any():
            record = int(np.isnan(starts).argmax()) + 1
            raise BihemiError(f"{path}: it has pauses, but data record {record} has no time stamp; export it again")
        return pauses_between(stamps, length / seconds, _JITTER_SECONDS, drift=1e-3)  # far more than a crystal drifts
    # Some writers call every file continuous, and others stamp carelessly: believe only a sound clock that leaps.
    # It must run within 1% of the samples, and leap by half a second.
    steps = np.diff(starts[stamped]) / np.diff(stamped) / seconds
    if len(steps) and steps.min() > 0.99 and np.median(steps) < 1.01:
        return pauses_between(stamps, length / seconds, 0.5, drift=0.01)
    return []


def _stored_notes(
    notes: list[tuple[int, Note]], starts: np.ndarray, seconds: float, cuts: list[int], exact: bool
) -> list[Note]:
    """Timed by the stored samples. `cuts` are the records after a pause; a note in a pause belongs to no sample.

    With `exact` stamps a note is placed from the start of its own record, so that a drifting clock does not move it.
    """
    edges = np.array([0, *cuts, len(starts)])
    clocks, moved = np.nan_to_num(starts[edges[:-1]]), []
    ends = starts[edges[1:] - 1] + seconds if exact else clocks + np.diff(edges) * seconds
    for record, note in notes:
        if cuts and is_bad(note.text):  # it may start in a pause, or last through one
            recorded = np.fmax(0, np.minimum(ends, note.onset + note.duration) - np.maximum(clocks, note.onset))
            if recorded.any():
                onset = max(note.onset, clocks[recorded > 0].min())
                note = Note(onset, min(note.duration, recorded.sum()), note.text)
        runs = np.flatnonzero((note.onset > clocks - 1e-6) & (note.onset < ends)).tolist() if cuts else [0]
        if runs:  # more than one if the clock was set back
            run = min(runs, key=lambda run: not edges[run] <= record < edges[run + 1])
            first, end = edges[run : run + 2]
            if exact:
                first += np.searchsorted(starts[first + 1 : end], note.onset, "right")
            moved.append(note._replace(onset=float(first * seconds + note.onset - np.nan_to_num(starts[first]))))
    return sorted(moved, key=lambda note: note.onset)


def _without_torn_end(path: Path, starts: np.ndarray) -> np.ndarray:
    """A crash can leave the last records filled with zeros, and so without their stamps."""
    whole = int(np.isfinite(starts).sum())
    if whole < 3 or np.isnan(starts[:whole]).any() or lacks_too_much(len(starts), whole):
        return starts
    check_whole(path, len(starts), whole, "data records")
    return starts[:whole]


def _start_time(fixed: bytes, first_stamp: float) -> datetime | None:
    """The header's date and time. EDF+ adds a fraction of a second, as the stamp of its first record."""
    if len(parts := re.findall(r"\d\d?", fixed[168:184].decode("latin-1"))) != 6:
        return None
    day, month, year, *time = parts
    century = 1900 if int(year) >= 85 else 2000  # as the specification says
    seconds = clock_seconds(" ".join([day, month, str(century + int(year)), *time]), "%d %m %Y %H %M %S")
    return None if seconds is None else clock_time(seconds + float(np.nan_to_num(first_stamp)))


def read_edf(path: Path, scratch: Path) -> FileContents:
    """Read EDF, EDF+, BDF or BDF+. The offsets and widths of the fields are those of https://www.edfplus.info/specs/."""
    content = unpacked(path, scratch)
    damaged = BihemiError(f"{path}: its EDF header is damaged or cut short; export the file again")
    with content.open("rb") as file:
        fixed = file.read(256)
        claimed, seconds, count = (number(field_text(fixed[a:b])) for a, b in ((236, 244), (244, 252), (252, 256)))
        if not (count >= 1 and 0 <= seconds < 1e8):
            raise damaged
        labels, _, units, *limits, _, counts = (
            [field_text(file.read(width)) for _ in range(int(count))] for width in (16, 80, 8, 8, 8, 8, 8, 80, 8)
        )
    if not all(number(text) >= 0 for text in counts) or not sum(lengths := [int(number(text)) for text in counts]):
        raise damaged
    annotated = [index for index, label in enumerate(labels) if label.lower() in _ANNOTATION_LABELS]
    if len(annotated) == len(labels):
        raise BihemiError(f"{path}: it holds annotations only and no signals; give the recording that it belongs to")
    if not seconds:
        raise damaged
    size, offset = content.stat().st_size, 256 * (len(labels) + 1)
    bdf = _is_bdf(fixed, sum(lengths), size - offset)
    if (stated := number(field_text(fixed[184:192]))) > offset and size - stated == claimed * (2 + bdf) * sum(lengths):
        offset = int(stated)
    ranges = np.array([[number(text) for text in row] for row in limits])
    gains, offsets, ranged = calibration(ranges)
    channels = [Channel(a, b, "eeg" if ok else "dead") for a, b, ok in zip(labels, units, ranged, strict=True)]
    for index, label in enumerate(labels):
        if label.lower() == "status":
            channels[index] = Channel(label, kind="other")
            if not (ranged[index] and ranges[0, index] >= 0):  # BioSemi's is bits, whatever range it claims
                gains[index], offsets[index] = 1, 0
    records = Records(path, content, offset, lengths, [INT24 if bdf else "<i2"] * len(labels), gains, offsets)
    n_records = records.count(int(np.nan_to_num(claimed)))
    signals = [index for index in range(len(labels)) if index not in annotated]
    length = max(lengths[index] for index in signals)
    contents = FileContents(
        [channels[index] for index in signals],
        [lengths[index] / seconds for index in signals],
        n_records * length,
        lambda picks, start, stop: records.read([signals[pick] for pick in picks], start, stop),
    )
    if not contents.n_times or n_records * seconds > MAX_DAYS * 86_400:  # refused, with no need to scan it
        return contents
    starts, notes = _annotations(records, annotated, n_records)
    starts, discontinuous = _without_torn_end(path, starts), fixed[195:197] == b"+D"
    pauses = _pauses(path, starts, seconds, length, discontinuous)
    moved = _stored_notes(notes, starts, seconds, [pause.sample // length for pause in pauses], discontinuous)
    start_time = _start_time(fixed, starts[0])
    return replace(contents, n_times=len(starts) * length, pauses=pauses, notes=moved, start_time=start_time)
