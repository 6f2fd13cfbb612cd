"""From recordings with stimulus markers to trials."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp import filters
from bihemi.dsp.gaps import fill_gaps, without_dead_stretches
from bihemi.errors import BihemiError, listing
from bihemi.recordings.bids import is_bids, sidecar
from bihemi.recordings.channels import Request
from bihemi.recordings.opening import find_recordings, is_table, open_source
from bihemi.recordings.pauses import is_boundary, on_the_clock
from bihemi.recordings.source import Events, Source
from bihemi.recordings.stamps import is_written_time, mentions_time
from bihemi.recordings.table_sources import chunks_source
from bihemi.tables.cells import column_key
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

N_TIMES = 128  # over the second after the stimulus
_BAND_HZ = (0.3, 28.0)
_BASELINE_SECONDS = 0.2
_MARKER = re.compile(r"markers?\d?|triggers?|stim(ulus)?|events?")
_TRIGGER_LINE = re.compile(r"status|trg|trig|trigger_?(\d+|channel|event)|stim?_?\d*|mark|din_?\d+")
_NOT_EEG = re.compile(
    r"|unnamed:_\d+|(sample_)?index|samples?|date|counter|battery|packet.*|"
    r"(.*[^a-z])?(aux|[hv]?eog|e[ck]g|emg|gsr|erg|resp|plet|ppg|temp|spo2|photic|acc(el)?|gyro)[xyz]?([^a-z].*)?"
)
_TEN_TEN = re.compile(r"(eeg[ _])?(fp|af|f[tc]?|t|tp|cp?|po?|o)(z|\d\d?)\b.*", re.IGNORECASE)


class _NoMarkers(BihemiError):
    """A sound recording, perhaps of another task."""


@dataclass(frozen=True)
class Reading:
    target: str = "2"
    non_target: str = "1"
    sfreq: float | None = None  # for tables; otherwise from their time column
    marker_column: str | None = None
    exclude: tuple[str, ...] = ()
    unit: str | None = None  # overrides the files'


@dataclass(frozen=True)
class Trials:
    microvolts: np.ndarray  # (n_trials, n_chans, 128)
    is_target: np.ndarray
    channels: list[str]
    origins: list[tuple[Path, float]]  # each trial's file, and its onset there in seconds


def _is_electrode(name: str) -> bool:
    return bool(_TEN_TEN.fullmatch(name))


def _code(text: str) -> str:
    """One spelling for 2, 2.0 and BrainVision's "Stimulus/S  2"."""
    number = re.fullmatch(r"(?:(?:stimulus/)?s +|stimulus/s)?0*(\d+)(?:[.,]0*)?", text.strip().lower())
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
        index
        for index, (name, key) in enumerate(zip(names, keys, strict=True))
        if not (key in left_out or _is_marker(name, Reading()) or mentions_time(name) or _NOT_EEG.fullmatch(key))
    ]
    # BioSemi's spare inputs hold the eyes, the heart or nothing.
    picks = [pick for pick in picks if not re.fullmatch(r"exg\d", keys[pick])] or picks
    if not picks:
        raise BihemiError(f"{path}: none of {listing(names, 30)} is an electrode; export the EEG channels too")
    return picks


def _is_marker(name: str, reading: Reading) -> bool:
    key = column_key(name)
    if reading.marker_column:
        return key == column_key(reading.marker_column)
    return bool(_MARKER.fullmatch(key) or _TRIGGER_LINE.fullmatch(key))


def _table_source(path: Path, reading: Reading, wanted: list[str] | None, stack: ExitStack) -> Source:
    table = read_table(path, [], is_column=lambda name: _is_marker(name, reading), keep_empty=True)
    markers = [index for index, name in enumerate(table.names) if _is_marker(name, reading)]
    markers = [index for index in markers if _MARKER.fullmatch(column_key(table.names[index]))] or markers
    if len(markers) != 1:
        raise BihemiError(
            f"{path}: {len(markers)} marker columns among {listing(table.names, 30)}; give --marker-column"
        )
    # A column of remarks has no digit in it, and is no electrode; nor is one of times, whatever its name.
    others = {
        name
        for name, cells in zip(table.names, table.cells, strict=True)
        if cells.dtype.is_temporal() or is_written_time(cells) or not cells.cast(pl.String).str.contains(r"\d").any()
    }

    def choose(names: list[str]) -> list[int]:
        return _choose(path, ["" if name in others else name for name in names], reading, wanted)

    return chunks_source([table], Request(choose, bool, reading.sfreq, reading.unit), stack, markers[0])


def _include_the_pauses(onsets: np.ndarray, source: Source) -> bool:
    """BIDS's onsets count stored samples, except beside an EDF+D, whose own notes follow the clock."""
    if len(source.segments) == 1:
        return False
    if source.path.suffix.lower() in (".edf", ".bdf") and not any(is_boundary(text) for _, text in source.annotations):
        return True
    spans = [(first, first + (stop - start) / source.sfreq) for first, start, stop in source.segments]
    all_recorded = np.any([(onsets >= first) & (onsets <= last) for first, last in spans], axis=0).all()
    if all_recorded and (onsets > source.n_times / source.sfreq).sum() > 1:
        log.warning(
            "%s: its events run past the stored samples, so their onsets are taken to count pauses", source.path
        )
        return True
    return False


def _marker_lists(source: Source, reading: Reading) -> Iterator[Events]:
    """Wherever a recording may keep its markers, from the most deliberate place to the least."""
    if table := sidecar(source.path, "events", ["onset"]):
        onsets = table.numbers("onset")
        by_clock = _include_the_pauses(onsets[np.isfinite(onsets)], source)
        for column in filter(table.has, [reading.marker_column] if reading.marker_column else ["value", "trial_type"]):
            events = [(t, text) for t, text in zip(onsets.tolist(), table.texts(column), strict=True) if np.isfinite(t)]
            yield events if by_clock else on_the_clock(events, source.segments, source.sfreq)
    channels = [read for name, read in source.triggers.items() if _is_marker(name, reading)]
    if not (reading.marker_column and channels):
        yield source.annotations
    yield from (read() for read in channels)


def _stimuli(source: Source, reading: Reading) -> list[tuple[float, bool]]:
    codes, found = {_code(reading.target): True, _code(reading.non_target): False}, set()
    for markers in _marker_lists(source, reading):
        if events := [(onset, codes[_code(text)]) for onset, text in markers if _code(text) in codes]:
            return events
        found |= {text for _, text in markers}
    raise _NoMarkers(
        f"{source.path}: no marker {reading.target} or {reading.non_target} (found {listing(sorted(found))}); "
        "give --target and --non-target"
    )


def _cut(source: Source, reading: Reading) -> Trials:
    events, source = _stimuli(source, reading), without_dead_stretches(source)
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
    if path.is_dir() and (files := find_recordings(path)) != [path]:  # some formats are folders themselves
        return join(list(_read_files(files, reading, channels).values()))
    with ExitStack() as stack:
        if is_table(path):
            return _cut(_table_source(path, reading, channels, stack), reading)
        choose = partial(_choose, path, reading=reading, wanted=channels)
        opened = open_source(path, choose, _is_electrode, sfreq=reading.sfreq, unit=reading.unit)
        return _cut(stack.enter_context(opened), reading)


def _read_files(files: list[Path], reading: Reading, channels: list[str] | None) -> dict[Path, Trials]:
    """A BIDS study keeps the recordings of other tasks in the same folders, so there they are passed over."""
    parts, other_tasks = {}, []
    for file in files:
        try:
            parts[file] = read_trials(file, reading, channels)
            channels = parts[file].channels
        except _NoMarkers as error:
            if not is_bids(file):
                raise
            other_tasks.append(error)
    if not parts:
        raise other_tasks[0]
    for skipped in other_tasks:
        log.warning("left out: %s", skipped)
    return parts


def _sessions(folder: Path, files: list[Path]) -> dict[Path, list[Path]]:
    """A subfolder each. In BIDS, each subject's each session; or if there is only one, each of its runs."""
    bids, sessions = all(map(is_bids, files)), dict[Path, list[Path]]()
    for file in files:
        if bids:
            sessions.setdefault(file.parent, []).append(file)
        elif folder not in (file, file.parent):
            sessions.setdefault(folder / file.relative_to(folder).parts[0], []).append(file)
    sessions = {file: [file] for file in files} if bids and len(sessions) == 1 else sessions
    if len(sessions) < 2:
        raise BihemiError(
            f"{folder}: it has {len(sessions)} session folders with recordings; put each of two or more in its own"
        )
    names = sorted(sessions, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(9), str(path)))
    return {name: sessions[name] for name in names}


def read_sessions(folder: Path, reading: Reading) -> list[Trials]:
    """One session per subfolder, or per session of a BIDS study."""
    found = _sessions(folder, find_recordings(folder))
    parts = _read_files([file for files in found.values() for file in files], reading, None)
    sessions = []
    for name, files in _sessions(folder, list(parts)).items():
        sessions.append(join([parts[file] for file in files]))
        if (fewest := np.bincount(sessions[-1].is_target, minlength=2).min()) < 5:
            raise BihemiError(f"{name}: one class has only {fewest} trials; check --target and --non-target")
    log.info(
        "%d sessions, %d trials, electrodes %s",
        len(sessions),
        sum(len(s.is_target) for s in sessions),
        listing(sessions[0].channels),
    )
    return sessions
