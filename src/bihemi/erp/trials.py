"""Cut one recording with stimulus markers into trials."""

import logging
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp import filters
from bihemi.dsp.gaps import fill_gaps, without_dead_stretches
from bihemi.erp.markers import MARKER, Reading, find_stimuli, is_marker
from bihemi.errors import BihemiError, listing
from bihemi.recordings.channels import Channel, Request
from bihemi.recordings.folders import files_of
from bihemi.recordings.formats.registry import identify
from bihemi.recordings.from_table import from_chunks
from bihemi.recordings.inspection import only_rows, warn_of_damage, without_copies
from bihemi.recordings.non_eeg import OTHER_SENSOR, find_states, warn_of_states
from bihemi.recordings.opening import open_recording
from bihemi.recordings.recording import OpenRecording
from bihemi.recordings.time_column.names import mentions_time
from bihemi.recordings.time_column.parsing import is_written_time
from bihemi.tables.cells import column_key
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

N_TIMES = 128  # over the second after the stimulus
FEWEST_OF_A_CLASS = 5  # in a session, of which a fifth is kept to validate
_BAND_HZ = (0.3, 28.0)  # without drift and hum, and with all of an ERP
_BASELINE_SECONDS = 0.2  # before the stimulus; their mean is taken from the trial
_NOT_EEG = re.compile(r"|unnamed:_\d+|(sample_)?index|samples?|date|counter|battery|packet.*|" + OTHER_SENSOR.pattern)
# Only such a name makes an electrode of a channel that its format does not call EEG.
_TEN_TEN = re.compile(r"(eeg[ _])?(fp|af|f[tc]?|t|tp|cp?|po?|o)(z|\d\d?)\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Trials:
    """The second after each stimulus, filtered and less its baseline."""

    microvolts: np.ndarray  # (n_trials, n_chans, 128)
    is_target: np.ndarray
    channels: list[str]
    origins: list[tuple[Path, float]]  # each trial's file, and its onset there in seconds
    files: Sequence[Path] = ()  # all that were read, with their samples, markers and BIDS tables
    absent_codes: frozenset[str] = frozenset()  # those of the user's codes that none of the files has

    @property
    def fewest_of_a_class(self) -> int:
        """The rarer class has this many trials."""
        return int(np.bincount(self.is_target, minlength=2).min())

    def only_trials(self, is_kept: np.ndarray) -> "Trials":
        """Return the trials for which `is_kept` is true."""
        if is_kept.all():
            return self
        origins = [self.origins[row] for row in np.flatnonzero(is_kept)]
        return replace(self, microvolts=self.microvolts[is_kept], is_target=self.is_target[is_kept], origins=origins)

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
        if not (key in left_out or is_marker(name, Reading()) or mentions_time(name) or _NOT_EEG.fullmatch(key))
    ]
    # BioSemi's spare inputs hold the eyes, the heart or nothing.
    picks = [pick for pick in picks if not re.fullmatch(r"exg\d", keys[pick])] or picks
    if not picks:
        raise BihemiError(f"{path}: none of {listing(names, 30)} is an electrode; export the EEG channels too")
    return picks


def _open_table(path: Path, reading: Reading, wanted: list[str] | None, stack: ExitStack) -> OpenRecording:
    table = read_table(path, [], is_column=lambda name: is_marker(name, reading), keep_empty=True)
    markers = [index for index, name in enumerate(table.names) if is_marker(name, reading)]
    markers = [index for index in markers if MARKER.fullmatch(column_key(table.names[index]))] or markers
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


def _cut(recording: OpenRecording, reading: Reading, keep_states: bool) -> Trials:
    states = []
    if not keep_states:
        states = find_states(recording.names, recording.read(0, recording.n_times), recording.sfreq)
    events, absent_codes = find_stimuli(recording, reading, states)
    if states:
        warn_of_states(recording.path, states)
        recording = only_rows(recording, [row for row, name in enumerate(recording.names) if name not in states])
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
    labels = np.array([is_target for _, is_target in kept], bool)
    return Trials(microvolts, labels, recording.names, origins, files, absent_codes)


def join(parts: list[Trials]) -> Trials:
    """The trials of several recordings, which have the same channels, one after another."""
    return Trials(
        np.concatenate([each.microvolts for each in parts]),
        np.concatenate([each.is_target for each in parts]),
        parts[0].channels,
        [origin for each in parts for origin in each.origins],
        [file for each in parts for file in each.files],
        frozenset.intersection(*(each.absent_codes for each in parts)),
    )


def read_file(path: Path, reading: Reading, wanted: list[str] | None, keep_states: bool) -> Trials:
    """Read the trials of one recording, with the `wanted` channels or else with all its electrodes.

    Channels that hold states or events are left out, unless `keep_states` says that a saved model needs them all.
    """

    def choose(channels: list[Channel]) -> list[int]:
        return _choose(path, [channel.name for channel in channels], reading, wanted)

    with ExitStack() as stack:
        if identify(path)[0].read is None:
            return _cut(_open_table(path, reading, wanted, stack), reading, keep_states)
        request = Request(choose, _is_electrode, reading.sfreq, reading.unit)
        return _cut(stack.enter_context(open_recording(path, request)), reading, keep_states)
