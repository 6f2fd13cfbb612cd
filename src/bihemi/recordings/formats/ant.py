"""ANT Neuro's `.cnt`, through antio. MNE's reader drops the references and the pauses."""

import re
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import Sections, clock_time, number, sibling
from bihemi.recordings.pauses import Note, Pause, pauses_between

_DAY_OF_1970 = 25_569  # ANT counts days from 1900, as spreadsheets do
_DISCONNECTED, _RECONNECTED = "9001", "9002"  # the amplifier's own codes; those of its trigger port end at 255


def disconnections(notes: list[Note], sfreq: float) -> list[Pause]:
    """The pauses that the amplifier's codes mark. Any samples between the two codes are filler."""
    marks = [(round(onset * sfreq), text.partition("/")[0]) for onset, _, text in sorted(notes)]
    marks = [(sample, code) for sample, code in marks if code in (_DISCONNECTED, _RECONNECTED)]
    pauses = [Pause(sample + (code == _DISCONNECTED)) for sample, code in marks]
    for (first, code), (second, next_code) in pairwise(marks):
        if (code, next_code) == (_DISCONNECTED, _RECONNECTED):
            pauses.append(Pause(first + 1, filler=max(0, second - first - 1)))
    return pauses


def _stops(path: Path, n_times: int, sfreq: float, start_seconds: float | None) -> list[Pause]:
    """The `.seg` file has a line for each segment but the first: its day, further seconds, and number of samples."""
    file = sibling(path, f"{path.stem}.seg")
    if file is None or not file.stat().st_size:
        return []
    header = Sections(file)
    rows = [[number(cell) for cell in line.split()] for line in header.lines("") if "=" not in line]
    whole = len(rows) == header.number("", "NumberSegments") - 1 and all(len(row) == 3 for row in rows)
    if not (whole and np.isfinite(rows).all() and sum(row[2] for row in rows) < n_times):
        raise BihemiError(f"{file}: its segments do not fit {path.name}, so the pauses are unknown; export both again")
    lengths = [int(row[2]) for row in rows]
    starts = accumulate(lengths, initial=n_times - sum(lengths))
    times = [round((day - _DAY_OF_1970) * 86_400 + seconds, 4) for day, seconds, _ in rows]
    return pauses_between([(0, start_seconds), *zip(starts, times, strict=False)], sfreq, tolerance=0)


def read_ant(path: Path, scratch: Path) -> FileContents:
    """Read a `.cnt`, with its pauses from the `.seg` beside it. antio finds the `.evt` or `.trg` of its triggers."""
    from antio import parser, read_cnt

    try:
        cnt = read_cnt(path)
        names, units, references, *_ = parser.read_info(cnt)
        sfreq, n_times, date = float(cnt.get_sample_frequency()), cnt.get_sample_count(), parser.read_meas_date(cnt)
        onsets, durations, texts, _, amplifier = parser.read_triggers(cnt)
        notes = [Note(a / sfreq, b / sfreq, text) for a, b, text in zip(onsets, durations, texts, strict=True)]
    except (RuntimeError, ValueError, ArithmeticError, OSError) as error:
        raise BihemiError(f"{path}: ANT's reader cannot open it; copy or export it again") from error
    # Where the software has put words to the amplifier's codes, antio lists them apart.
    for key, code in (("start", _DISCONNECTED), ("stop", _RECONNECTED)):
        notes += [Note(sample / sfreq, 0.0, code) for sample in amplifier[key]]
    channels = [
        Channel(name, unit, "unsure" if re.fullmatch(r"BIP\d+", name) else "eeg", reference=reference)
        for name, unit, reference in zip(names, units, references, strict=True)
    ]

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        return np.array(cnt.get_samples_as_nparray(start, stop)[picks], np.float64)

    start_seconds = date.timestamp() if date else None
    pauses = _stops(path, n_times, sfreq, start_seconds) + disconnections(notes, sfreq)
    return FileContents(channels, [sfreq] * len(names), n_times, read, pauses, notes, (), clock_time(start_seconds))
