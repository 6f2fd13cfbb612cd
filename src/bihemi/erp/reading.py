"""From recordings with stimulus markers to trials."""

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bihemi.dsp import filters
from bihemi.dsp.gaps import fill_gaps
from bihemi.errors import BihemiError, listing
from bihemi.files.cells import column_key
from bihemi.files.clock import clock_rate, is_clock
from bihemi.files.recordings import find_recordings, is_table, open_source
from bihemi.files.source import Segment, Source
from bihemi.files.tables import read_table

log = logging.getLogger(__name__)

N_TIMES = 128  # over the second after the stimulus
_BAND_HZ = (0.3, 28.0)
_BASELINE_SECONDS = 0.2
_MARKER = re.compile(r"markers?\d?|triggers?|stim(ulus)?|events?")
_NOT_EEG = re.compile(r"|unnamed:_\d+|index|samples?|status|(.*[^a-z])?(aux|[hv]?eog|e[ck]g|emg)([^a-z].*)?")


@dataclass(frozen=True)
class Reading:
    target: str = "2"
    non_target: str = "1"
    sfreq: float | None = None  # for tables; otherwise from their time column
    marker_column: str | None = None
    exclude: tuple[str, ...] = ()


@dataclass(frozen=True)
class Trials:
    microvolts: np.ndarray  # (n_trials, n_chans, 128)
    is_target: np.ndarray
    channels: list[str]
    origins: list[tuple[Path, float]]  # each trial's file, and its onset there in seconds


def _code(text: str) -> str:
    """One spelling for 2, 2.0 and BrainVision's "Stimulus/S  2"."""
    number = re.fullmatch(r"(?:stimulus/s *)?0*(\d+)(?:[.,]0*)?", text.strip().lower())
    return number[1] if number else text.strip().lower()


def _choose(path: Path, names: list[str], reading: Reading, wanted: list[str] | None) -> list[int]:
    keys = [column_key(name) for name in names]
    if wanted:
        if missing := [name for name in wanted if column_key(name) not in keys]:
            raise BihemiError(
                f"{path}: no channel {listing(missing)}, which the other data has; add it, or --exclude it"
            )
        return [keys.index(column_key(name)) for name in wanted]
    left_out = {column_key(name) for name in (*reading.exclude, reading.marker_column or "")}
    if unknown := {column_key(name) for name in reading.exclude} - set(keys):
        log.warning("%s: no channel %s to exclude", path, listing(unknown))
    picks = [
        i
        for i, key in enumerate(keys)
        if key not in left_out and not (_MARKER.fullmatch(key) or is_clock(key) or _NOT_EEG.fullmatch(key))
    ]
    if not picks:
        raise BihemiError(f"{path}: none of {listing(names, 30)} is an electrode; export the EEG channels too")
    return picks


def _table_source(path: Path, reading: Reading, wanted: list[str] | None) -> Source:
    def is_marker(name: str) -> bool:
        key = column_key(name)
        return key == column_key(reading.marker_column) if reading.marker_column else bool(_MARKER.fullmatch(key))

    table = read_table(path, [], is_column=is_marker, keep_empty=True)
    markers = [name for name in table.names if is_marker(name)]
    if len(markers) != 1:
        raise BihemiError(
            f"{path}: {len(markers)} marker columns among {listing(table.names, 30)}; give --marker-column"
        )
    if any(map(is_clock, table.names)):  # a missing sample would still have its time
        table = replace(table, cells=table.cells.filter(filled := table.filled()), lines=table.lines[filled])
    sfreq = reading.sfreq or clock_rate(table)
    if sfreq is None:
        raise BihemiError(f"{path}: it has no column of seconds that tells its sampling rate; give --sfreq")
    # A column of remarks has no digit in it, and is no electrode.
    names = [name if table.texts(index).str.contains(r"\d").any() else "" for index, name in enumerate(table.names)]
    picks = _choose(path, names, reading, wanted)
    codes = table.texts(markers[0]).fill_null("")
    onsets = (codes != codes.shift(1, fill_value="")).arg_true()  # a marker that is held marks one stimulus
    samples = np.stack([table.numbers(pick) for pick in picks])
    names, annotations = [table.names[pick] for pick in picks], [(row / sfreq, codes[row]) for row in onsets]
    return Source(path, names, sfreq, [Segment(0.0, 0, len(table))], lambda a, b: samples[:, a:b], annotations)


def _cut(source: Source, reading: Reading) -> Trials:
    codes = {_code(reading.target): True, _code(reading.non_target): False}
    events = [(onset, codes[_code(text)]) for onset, text in source.annotations if _code(text) in codes]
    if not events:
        found = sorted({text for _, text in source.annotations})
        raise BihemiError(
            f"{source.path}: no marker {reading.target} or {reading.non_target} (found {listing(found)}); "
            "give --target and --non-target"
        )
    if source.sfreq <= 2 * _BAND_HZ[1]:
        raise BihemiError(f"{source.path}: {source.sfreq:g} Hz is too slow for a band up to {_BAND_HZ[1]:g} Hz")
    trials, kept = [], []
    before = round(_BASELINE_SECONDS * source.sfreq)
    for start_seconds, start, stop in source.segments:
        x, present = fill_gaps(source.read(start, stop), round(0.05 * source.sfreq))
        x = filters.zero_phase(filters.butterworth(*_BAND_HZ, source.sfreq, 4), x, source.sfreq)
        for onset, is_target in events:
            first = round((onset - start_seconds) * source.sfreq)
            # The band-pass leaves nothing that could alias, so interpolation is resampling enough.
            points = first + np.arange(N_TIMES) * source.sfreq / N_TIMES
            left, share = points.astype(int), points % 1
            if first >= before and left[-1] + 2 <= x.shape[1] and present[:, first - before : left[-1] + 2].all():
                trials.append(
                    x[:, left] * (1 - share) + x[:, left + 1] * share - x[:, first - before : first].mean(1)[:, None]
                )
                kept.append((onset, is_target))
    if len(kept) < 0.95 * len(events):
        log.warning(
            "%s: %d of %d trials touch a gap or an end; left out", source.path, len(events) - len(kept), len(events)
        )
    microvolts = np.array(trials, np.float32).reshape(-1, len(source.names), N_TIMES)
    return Trials(
        microvolts, np.array([each for _, each in kept], bool), source.names, [(source.path, t) for t, _ in kept]
    )


def join(parts: list[Trials]) -> Trials:
    return Trials(
        np.concatenate([each.microvolts for each in parts]),
        np.concatenate([each.is_target for each in parts]),
        parts[0].channels,
        [origin for each in parts for origin in each.origins],
    )


def read_trials(path: Path, reading: Reading, channels: list[str] | None = None) -> Trials:
    """One file, or every recording under a folder; in the order of `channels`, or else of the first file."""
    if _code(reading.target) == _code(reading.non_target):
        raise BihemiError(f"--target and --non-target are both {reading.target}; give two codes")
    if path.is_dir():
        parts: list[Trials] = []
        for file in find_recordings(path):
            parts.append(read_trials(file, reading, parts[0].channels if parts else channels))
        return join(parts)
    if is_table(path):
        return _cut(_table_source(path, reading, channels), reading)
    with open_source(path, lambda names: _choose(path, names, reading, channels), bool, sfreq=1) as source:
        return _cut(source, reading)


def read_sessions(folder: Path, reading: Reading) -> list[Trials]:
    """One session per subfolder."""
    names = sorted({file.relative_to(folder).parts[0] for file in find_recordings(folder) if file.parent != folder})
    if len(names) < 2:
        raise BihemiError(
            f"{folder}: it has {len(names)} session folders with recordings; put each of two or more in its own"
        )
    sessions: list[Trials] = []
    for name in sorted(names, key=lambda text: re.sub(r"\d+", lambda digits: digits[0].zfill(9), text)):
        sessions.append(read_trials(folder / name, reading, sessions[0].channels if sessions else None))
        if (fewest := np.bincount(sessions[-1].is_target, minlength=2).min()) < 5:
            raise BihemiError(f"{folder / name}: one class has only {fewest} trials; check --target and --non-target")
    log.info(
        "%d sessions, %d trials, electrodes %s",
        len(names),
        sum(len(s.is_target) for s in sessions),
        listing(sessions[0].channels),
    )
    return sessions
