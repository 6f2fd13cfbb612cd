"""From recordings with stimulus markers to trials."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp import filters
from bihemi.dsp.gaps import fill_gaps, without_dead_stretches
from bihemi.errors import BihemiError, listing
from bihemi.recordings.bids import is_bids, onsets_include_pauses, sidecar
from bihemi.recordings.channels import Channel, Request
from bihemi.recordings.folders import files_of, find_recordings
from bihemi.recordings.formats.registry import identify
from bihemi.recordings.from_table import from_chunks
from bihemi.recordings.inspection import warn_of_damage, without_copies
from bihemi.recordings.opening import open_recording
from bihemi.recordings.pauses import on_the_clock
from bihemi.recordings.recording import Events, OpenRecording
from bihemi.recordings.time_column.names import mentions_time
from bihemi.recordings.time_column.parsing import is_written_time
from bihemi.tables.cells import column_key
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

N_TIMES = 128  # over the second after the stimulus
_BAND_HZ = (0.3, 28.0)  # without drift and hum, and with all of an ERP
_BASELINE_SECONDS = 0.2  # before the stimulus; their mean is taken from the trial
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
    """The user's options for reading: the two marker codes, and what the files do not say themselves."""

    target: str = "2"
    non_target: str = "1"
    sfreq: float | None = None  # for tables; otherwise from their time column
    marker_column: str | None = None
    exclude: tuple[str, ...] = ()
    unit: str | None = None  # overrides the files'


@dataclass(frozen=True)
class Trials:
    """The second after each stimulus, filtered and less its baseline."""

    microvolts: np.ndarray  # (n_trials, n_chans, 128)
    is_target: np.ndarray
    channels: list[str]
    origins: list[tuple[Path, float]]  # each trial's file, and its onset there in seconds
    files: Sequence[Path] = ()  # all that were read, with their samples, markers and BIDS tables

    def labelled(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These trials, and whether each is a target."""
        return self.microvolts[rows], self.is_target[rows]

    def only(self, channels: list[str]) -> "Trials":
        """The same trials with these of their channels."""
        if len(channels) == len(self.channels):
            return self
        keys = [column_key(name) for name in self.channels]
        rows = [keys.index(column_key(name)) for name in channels]
        return replace(self, microvolts=self.microvolts[:, rows], channels=[self.channels[row] for row in rows])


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
        return [index for name in wanted for index, key in enumerate(keys) if key == column_key(name)]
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


def _open_table(path: Path, reading: Reading, wanted: list[str] | None, stack: ExitStack) -> OpenRecording:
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

    def choose(channels: list[Channel]) -> list[int]:
        return _choose(path, ["" if each.name in others else each.name for each in channels], reading, wanted)

    return from_chunks([table], Request(choose, bool, reading.sfreq, reading.unit), stack, markers[0])


def _marker_lists(recording: OpenRecording, reading: Reading) -> Iterator[Events]:
    """Wherever a recording may keep its markers, from the most deliberate place to the least."""
    if table := sidecar(recording.path, "events", ["onset"]):
        onsets = table.numbers("onset")
        by_clock = onsets_include_pauses(onsets[np.isfinite(onsets)], recording)
        for column in filter(table.has, [reading.marker_column] if reading.marker_column else ["value", "trial_type"]):
            events = [(t, text) for t, text in zip(onsets.tolist(), table.texts(column), strict=True) if np.isfinite(t)]
            yield events if by_clock else on_the_clock(events, recording.segments, recording.sfreq)
    channels = [read for name, read in recording.triggers.items() if _is_marker(name, reading)]
    if not (reading.marker_column and channels):
        yield recording.annotations
    yield from (read() for read in channels)


def _stimuli(recording: OpenRecording, reading: Reading) -> list[tuple[float, bool]]:
    codes, found = {_code(reading.target): True, _code(reading.non_target): False}, set()
    for markers in _marker_lists(recording, reading):
        if events := [(onset, codes[_code(text)]) for onset, text in markers if _code(text) in codes]:
            return events
        found |= {text for _, text in markers}
    raise _NoMarkers(
        f"{recording.path}: no marker {reading.target} or {reading.non_target} (found {listing(sorted(found))}); "
        "give --target and --non-target"
    )


def _cut(recording: OpenRecording, reading: Reading) -> Trials:
    events = _stimuli(recording, reading)
    recording = without_dead_stretches(without_copies(recording, [column_key(name) for name in recording.names]))
    if recording.sfreq <= 2 * _BAND_HZ[1]:
        raise BihemiError(f"{recording.path}: {recording.sfreq:g} Hz is too slow for a band up to {_BAND_HZ[1]:g} Hz")
    warn_of_damage(recording)
    trials, kept = [], []
    before = round(_BASELINE_SECONDS * recording.sfreq)
    for start_seconds, start, stop in recording.segments:
        x, present = fill_gaps(recording.read(start, stop), round(0.05 * recording.sfreq))  # less than a peak lasts
        x = filters.zero_phase(filters.butterworth(*_BAND_HZ, recording.sfreq, 4), x, recording.sfreq)
        for onset, is_target in events:
            first = round((onset - start_seconds) * recording.sfreq)
            # The band-pass leaves nothing that could alias, so interpolation is resampling enough.
            points = first + np.arange(N_TIMES) * recording.sfreq / N_TIMES
            left, share = points.astype(int), points % 1
            if first >= before and left[-1] + 2 <= x.shape[1] and present[:, first - before : left[-1] + 2].all():
                baseline = x[:, first - before : first].mean(axis=1, keepdims=True)
                trials.append(x[:, left] * (1 - share) + x[:, left + 1] * share - baseline)
                kept.append((onset, is_target))
    if (lost := len(events) - len(kept)) > 0.05 * len(events):  # a few at the ends are lost in any recording
        log.warning("%s: %d of %d trials touch a gap or an end; left out", recording.path, lost, len(events))
    microvolts = np.array(trials, np.float32).reshape(-1, len(recording.names), N_TIMES)
    origins = [(recording.path, onset) for onset, _ in kept]
    files = files_of(recording.path, recording.named_files)
    return Trials(microvolts, np.array([is_target for _, is_target in kept], bool), recording.names, origins, files)


def join(parts: list[Trials]) -> Trials:
    """The trials of several recordings, which have the same channels, one after another."""
    return Trials(
        np.concatenate([each.microvolts for each in parts]),
        np.concatenate([each.is_target for each in parts]),
        parts[0].channels,
        [origin for each in parts for origin in each.origins],
        [file for each in parts for file in each.files],
    )


def read_trials(path: Path, reading: Reading, channels: list[str] | None = None) -> Trials:
    """One file, or every recording under a folder; in the order of `channels`, or else of the first file.

    A channel that any of the files marks as bad is left out of all. If it is one of `channels`, that is an error.
    """
    parts = _read_files(find_recordings(path) if path.is_dir() else [path], reading, channels)
    return join(list(parts.values()))


def _read_file(path: Path, reading: Reading, wanted: list[str] | None) -> Trials:
    def choose(channels: list[Channel]) -> list[int]:
        return _choose(path, [channel.name for channel in channels], reading, wanted)

    with ExitStack() as stack:
        if identify(path)[0].read is None:
            return _cut(_open_table(path, reading, wanted, stack), reading)
        request = Request(choose, _is_electrode, reading.sfreq, reading.unit)
        return _cut(stack.enter_context(open_recording(path, request)), reading)


def _read_files(files: list[Path], reading: Reading, needed: list[str] | None) -> dict[Path, Trials]:
    """A BIDS study keeps the recordings of other tasks in the same folders, so there they are passed over."""
    if _code(reading.target) == _code(reading.non_target):
        raise BihemiError(f"--target and --non-target are both {reading.target}; give two codes")
    parts, other_tasks, channels = {}, [], needed or []
    for file in files:
        try:
            parts[file] = _read_file(file, reading, channels)
        except _NoMarkers as error:
            if not is_bids(file):
                raise
            other_tasks.append(error)
            continue
        kept = {column_key(name) for name in parts[file].channels}
        if bad := [name for name in channels if column_key(name) not in kept]:
            if needed:
                raise BihemiError(f"{file}: the model needs {listing(bad)}, marked as bad; train one with --exclude")
            log.warning("left %s out of every recording, since all must have the same channels", listing(bad))
        channels = parts[file].channels
    if not parts:
        raise other_tasks[0]
    for skipped in other_tasks:
        log.warning("left out: %s", skipped)
    return {file: trials.only(channels) for file, trials in parts.items()}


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
        if (fewest := np.bincount(sessions[-1].is_target, minlength=2).min()) < 5:  # a fifth is kept to validate
            raise BihemiError(f"{name}: one class has only {fewest} trials; check --target and --non-target")
    n_trials = sum(len(session.is_target) for session in sessions)
    log.info("%d sessions, %d trials, electrodes %s", len(sessions), n_trials, listing(sessions[0].channels))
    return sessions
