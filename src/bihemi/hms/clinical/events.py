"""From the probabilities of windows to events, and to the share of the time that each pattern takes.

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
        for what, seconds in (("shortest event", self.min_duration), ("longest gap", self.max_gap)):
            if not seconds >= 0:
                raise BihemiError(f"a {what} of {seconds:g} s is not possible; use 0 s or more")


class Event(NamedTuple):
    """One pattern, from `onset` for `duration` seconds."""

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


def find_events(timeline: "Timeline", rule: EventRule) -> list[Event]:
    """The events of all five patterns, by onset. Those of different patterns may overlap."""
    (starts, ends), events = timeline.spans.T, []
    for pattern, probabilities in zip(PATTERNS, timeline.probabilities.T, strict=False):
        above = np.flatnonzero(probabilities >= rule.threshold)
        too_far = starts[above[1:]] - ends[above[:-1]] > rule.max_gap + _ROUNDING
        paused = np.diff(timeline.stretches[above]) != 0
        for run in filter(len, np.split(above, np.flatnonzero(too_far | paused) + 1)):
            rows = slice(run[0], run[-1] + 1)
            onset, duration = float(starts[run[0]]), float(ends[run[-1]] - starts[run[0]])
            if duration >= rule.min_duration - _ROUNDING:
                confidence = float(np.average(probabilities[rows], weights=ends[rows] - starts[rows]))
                events.append(Event(round(onset, 6), round(duration, 6), pattern, confidence))
    return sorted(events, key=lambda event: event.onset)


def judged_seconds(timeline: "Timeline") -> float:
    """The time that windows stand for. Pauses, missing signal and stretches under 10 s are no part of it."""
    return float(np.diff(timeline.spans).sum())


def _seconds_in_hours(spans: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """How much of the (n_spans, 2) `spans` lies in the hour from each of `onsets`."""
    lengths = np.diff(spans).ravel()
    so_far = np.c_[lengths.cumsum() - lengths, lengths.cumsum()].ravel()  # at the start and the end of each span
    return np.interp(onsets + _HOUR, spans.ravel(), so_far) - np.interp(onsets, spans.ravel(), so_far)


def burdens(timeline: "Timeline", events: list[Event]) -> list[Burden]:
    """The burden of each pattern, and then of seizure, LPD, GPD and LRDA together.

    The worst hour is any 60 minutes on the clock, or the whole of a shorter recording. An hour counts only if it has
    at least half as much judged time as the fullest one, so that a few seconds beside a pause cannot give 100%.
    """
    spans, middles = timeline.spans, timeline.spans.mean(axis=1)
    inside = {pattern: np.zeros(len(spans), bool) for pattern in PATTERNS}
    for onset, duration, pattern, _ in events:
        inside[pattern][slice(*np.searchsorted(middles, [onset, onset + duration]))] = True
    inside["+".join(_SUMMED)] = np.logical_or.reduce([inside[pattern] for pattern in _SUMMED])
    # A share is highest in an hour that starts or ends where some span does.
    onsets = np.unique(np.r_[spans.ravel(), spans.ravel() - _HOUR].clip(0, max(0, timeline.duration_seconds - _HOUR)))
    judged = _seconds_in_hours(spans, onsets)
    onsets, judged = onsets[judged >= judged.max() / 2], judged[judged >= judged.max() / 2]
    found = []
    for pattern, rows in inside.items():
        if not rows.any():
            found.append(Burden(pattern, 0.0, 0.0, 0.0, None))
            continue
        seconds, shares = float(np.diff(spans[rows]).sum()), (_seconds_in_hours(spans[rows], onsets) / judged).round(9)
        worst = shares.argmax()
        found.append(
            Burden(pattern, seconds, seconds / judged_seconds(timeline), float(shares[worst]), float(onsets[worst]))
        )
    return found
