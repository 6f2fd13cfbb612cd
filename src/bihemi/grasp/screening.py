"""Read every series before any is fitted, and look for what would make the scores too good.

That is a series that is there twice, or a channel that is no EEG.
"""

import logging
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.grasp.features import event_onsets
from bihemi.grasp.reading import Series, column_names, read_events, read_signal
from bihemi.recordings import non_eeg
from bihemi.recordings.copies import copied_rows, outlines
from bihemi.recordings.repeats import merged_error, merged_warnings
from bihemi.tables.cells import column_key

log = logging.getLogger(__name__)

_WINDOW_POINTS = 128  # over one second
_FIRST_SECONDS = 40  # of each series, which are cut into windows whatever its events


@dataclass(frozen=True)
class Screened:
    """This is what a stack may learn from and be scored on."""

    train: list[Series]  # each once
    channels: list[str]
    copies: list[Series]  # the series, of training or test, that repeat an earlier one


class _Windows(NamedTuple):
    """These are windows of one second: a series' first ones, and those that end with an event's frame."""

    samples: np.ndarray  # (n_windows, n_chans, 128), less each window's mean
    ends_with: np.ndarray  # (n_windows, n_events), whether the window was cut at the end of that event
    touches: np.ndarray  # (n_windows, n_events), whether that event occurs anywhere in the window


def _cut(signal: np.ndarray, marks: np.ndarray, sfreq: float) -> _Windows:
    first_ends = np.arange(round(sfreq), len(marks), round(sfreq))[:_FIRST_SECONDS]
    last_sample = len(marks) - 1
    event_ends = [last_sample - event_onsets(column[::-1]) for column in marks.T]
    ends = np.concatenate([first_ends, np.unique(np.concatenate(event_ends))])
    points = (ends[:, None] - np.linspace(sfreq, 0, _WINDOW_POINTS).astype(int)).clip(0)
    samples = signal[:, points].swapaxes(0, 1)
    ends_with = np.column_stack([np.isin(ends, each) for each in event_ends])
    return _Windows(samples - samples.mean(axis=2, keepdims=True), ends_with, marks[points].any(axis=1))


def _first_channels(first: Series, events: list[str], exclude: list[str], sfreq: float) -> list[str]:
    """Return the columns of the first series, without those that are excluded or are its events or other states."""
    columns = column_names(first.data)
    excluded = set(map(column_key, exclude))
    unknown = excluded - set(map(column_key, columns))
    if unknown:
        log.warning("%s: no channel %s to exclude", first.data, listing(sorted(unknown)))
    columns = [name for name in columns if column_key(name) not in excluded]
    states = [name for name in columns if column_key(name) in map(column_key, events)]
    others = [name for name in columns if name not in states]
    if not others:
        raise BihemiError(f"{first.data}: it has no channel besides events and excluded ones; export the EEG too")
    states += non_eeg.find_states(others, read_signal(first, others)[0], sfreq)
    non_eeg.warn_of_states(first.data, states)
    return [name for name in columns if name not in states]


class _Survey:
    """This gathers what is found in one series after another."""

    def __init__(self, channels: list[str], events: list[str], sfreq: float) -> None:
        self.channels = channels
        self.events = events
        self.sfreq = sfreq
        self.seen: dict[Series, np.ndarray] = {}
        self.copies: list[Series] = []
        self.states: set[str] = set()
        self.predictors: set[str] = set()
        self.errors: list[BihemiError] = []

    def read(self, series: Series, is_training: bool) -> _Windows | None:
        """Check one series, and return its windows unless it is faulty or a copy."""
        try:
            signal, ids = read_signal(series, self.channels)
            if is_training or series.events.exists():
                marks = read_events(series, self.events, ids)
            else:
                marks = np.zeros((len(ids), len(self.events)), bool)
        except BihemiError as error:
            self.errors.append(error)
            return None
        if is_training:
            states = non_eeg.find_states(self.channels, signal, self.sfreq)
            non_eeg.warn_of_states(series.data, [name for name in states if name not in self.states])
            self.states.update(states)
        windows = _cut(signal, marks, self.sfreq)
        outline = outlines(windows.samples)
        for other, other_outline in self.seen.items():
            if copied_rows(outline, other_outline):
                outcome = "it counts once" if is_training else "it is predicted, but not scored"
                log.warning("%s: it is a copy of %s, in whole or in part; %s", series.data, other.data, outcome)
                self.copies.append(series)
                return None
        self.seen[series] = outline
        return windows

    def read_subject(self, own: list[Series]) -> None:
        """Check one subject's training series, and note the channels that alone predict one of the events."""
        read = [self.read(series, is_training=True) for series in own]
        parts = [windows for windows in read if windows is not None]
        if not parts:
            return
        samples, ends_with, touches = map(np.concatenate, zip(*parts, strict=True))
        for labels, touched in zip(ends_with.T, touches.T, strict=True):
            rows = labels | ~touched
            self.predictors.update(non_eeg.find_predictors(self.channels, samples[rows], labels[rows]))


def screen(train: list[Series], test: list[Series], sfreq: float, exclude: list[str]) -> Screened:
    """Choose the channels and the series to use, and warn of what is left out or is doubtful.

    Raises:
        BihemiError: Some files cannot be read. It has one line for each kind of fault.
    """
    with merged_warnings():
        events = column_names(train[0].events)
        survey = _Survey(_first_channels(train[0], events, exclude, sfreq), events, sfreq)
        for _, own in groupby(train, key=lambda series: series.subject):
            survey.read_subject(list(own))
        for series in test:
            survey.read(series, is_training=False)
    if survey.errors:
        raise merged_error(survey.errors)
    channels = [name for name in survey.channels if name not in survey.states]
    folder = train[0].data.parent
    non_eeg.warn_of_odd_names(folder, channels)
    non_eeg.warn_of_predictors(folder, [name for name in channels if name in survey.predictors])
    originals = [series for series in train if series not in survey.copies]
    return Screened(originals, channels, survey.copies)
