"""Turn the probabilities of windows into events, and find the share of the time that each pattern takes.

Each window stands for its span of the recording (see `Timeline.spans`), and each pattern is treated by itself:

1. a span belongs to the pattern if the pattern's probability is at least `threshold`;
2. such spans are joined if they are at most `max_gap` seconds apart, with no pause between them;
3. what then lasts at least `min_duration` seconds is an event.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bihemi.errors import BihemiError
from bihemi.hms.data.labels import CLASSES

if TYPE_CHECKING:
    from bihemi.hms.clinical.timeline import Timeline

PATTERNS = tuple(CLASSES[:-1])  # all but "other"
_SUMMED = ("seizure", "lpd", "gpd", "lrda")  # studies of outcome add these up, and leave GRDA out
_HOUR = 3600
_ROUNDING = 1e-6  # seconds; a span of 10 s may come out a hair under or over that


@dataclass(frozen=True)
class EventRule:
    """How windows become events. The defaults are conventions, and were not tuned on patients."""

    threshold: float = 0.5  # more likely than all the other classes together
    min_duration: float = 10.0  # seconds; what the ACNS's terminology of 2021 asks of an electrographic seizure
    max_gap: float = 10.0  # seconds; one window at the default step

    def __post_init__(self) -> None:
        if not 0 < self.threshold <= 1:
            raise BihemiError(f"a threshold of {self.threshold:g} is not possible; use a probability above 0, up to 1")
        if not self.min_duration >= 0:  # unlike `< 0`, this refuses NaN too
            raise BihemiError(f"a shortest event of {self.min_duration:g} s is not possible; use 0 s or more")
        if not self.max_gap >= 0:
            raise BihemiError(f"a longest gap of {self.max_gap:g} s is not possible; use 0 s or more")


class Event(NamedTuple):
    """An occurrence of one pattern, which begins at `onset` seconds and lasts `duration` seconds."""

    onset: float
    duration: float
    pattern: str
    confidence: float  # the pattern's mean probability over the event


class Burden(NamedTuple):
    """How much of the judged time a pattern takes."""

    pattern: str
    seconds: float
    share: float  # of the whole recording
    worst_hour_share: float
    worst_hour_onset: float | None  # None if the pattern never occurs


def _events_of(pattern: str, probabilities: np.ndarray, timeline: "Timeline", rule: EventRule) -> list[Event]:
    """Return the events of one pattern, from its probability in each window, (n_windows,)."""
    above = np.flatnonzero(probabilities >= rule.threshold)
    if not len(above):
        return []
    starts, ends = timeline.spans.T
    gaps = starts[above[1:]] - ends[above[:-1]]
    too_far = gaps > rule.max_gap + _ROUNDING
    paused = np.diff(timeline.stretches[above]) != 0
    breaks = np.flatnonzero(too_far | paused) + 1
    events = []
    for run in np.split(above, breaks):
        onset = float(starts[run[0]])
        duration = float(ends[run[-1]] - starts[run[0]])
        if duration >= rule.min_duration - _ROUNDING:
            windows = slice(run[0], run[-1] + 1)  # with those in the gaps that were bridged
            confidence = float(np.average(probabilities[windows], weights=ends[windows] - starts[windows]))
            events.append(Event(round(onset, 6), round(duration, 6), pattern, confidence))
    return events


def find_events(timeline: "Timeline", rule: EventRule) -> list[Event]:
    """Return the events of all five patterns, in order of onset. Those of different patterns may overlap."""
    events = []
    for index, pattern in enumerate(PATTERNS):
        events += _events_of(pattern, timeline.probabilities[:, index], timeline, rule)
    return sorted(events, key=lambda event: event.onset)


def judged_seconds(timeline: "Timeline") -> float:
    """Return the time that windows stand for. Pauses, missing signal and stretches under 10 s are no part of it."""
    return float(np.diff(timeline.spans).sum())


def _seconds_in_hours(spans: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """Return how many seconds of the `spans`, (n_spans, 2), lie in the hour from each of `onsets`, (n_hours,)."""
    lengths = np.diff(spans).ravel()
    totals = lengths.cumsum()
    edges = spans.ravel()
    total_at_edges = np.column_stack([totals - lengths, totals]).ravel()
    return np.interp(onsets + _HOUR, edges, total_at_edges) - np.interp(onsets, edges, total_at_edges)


def _candidate_hours(timeline: "Timeline") -> tuple[np.ndarray, np.ndarray]:
    """Return the onsets of the hours that may be a pattern's worst, and the judged seconds in each, both (n_hours,)."""
    # A share is highest in an hour that starts or ends where some span does.
    edges = timeline.spans.ravel()
    latest_onset = max(0, timeline.duration_seconds - _HOUR)
    onsets = np.unique(np.concatenate([edges, edges - _HOUR]).clip(0, latest_onset))
    judged = _seconds_in_hours(timeline.spans, onsets)
    full_enough = judged >= judged.max() / 2
    return onsets[full_enough], judged[full_enough]


def _windows_in_events(timeline: "Timeline", events: list[Event]) -> dict[str, np.ndarray]:
    """Return a mask, (n_windows,), of the windows in each pattern's events, and one for the summed patterns."""
    middles = timeline.spans.mean(axis=1)
    inside = {pattern: np.zeros(len(middles), bool) for pattern in PATTERNS}
    for event in events:
        first, end = np.searchsorted(middles, [event.onset, event.onset + event.duration])
        inside[event.pattern][first:end] = True
    inside["+".join(_SUMMED)] = np.logical_or.reduce([inside[pattern] for pattern in _SUMMED])
    return inside


def burdens(timeline: "Timeline", events: list[Event]) -> list[Burden]:
    """Return the burden of each pattern, and then that of seizure, LPD, GPD and LRDA together.

    The worst hour is any 60 minutes on the clock, or the whole of a shorter recording. An hour counts only if it has
    at least half as much judged time as the fullest one, so that a few seconds beside a pause cannot give 100%.
    """
    hour_onsets, judged_in_hours = _candidate_hours(timeline)
    found = []
    for pattern, inside in _windows_in_events(timeline, events).items():
        if not inside.any():
            found.append(Burden(pattern, 0.0, 0.0, 0.0, None))
            continue
        spans = timeline.spans[inside]
        seconds = float(np.diff(spans).sum())
        share = seconds / judged_seconds(timeline)
        hour_shares = (_seconds_in_hours(spans, hour_onsets) / judged_in_hours).round(9)
        worst = hour_shares.argmax()
        found.append(Burden(pattern, seconds, share, float(hour_shares[worst]), float(hour_onsets[worst])))
    return found
