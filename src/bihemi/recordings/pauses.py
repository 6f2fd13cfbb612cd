"""Pauses, however a format marks them. A file stores no time for a pause, so its time and the clock's differ."""

import logging
import math
import re
from bisect import bisect_right
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from bihemi.recordings.recording import Events, Segment

log = logging.getLogger(__name__)

# They survive conversion, so any format may have any other's.
_BOUNDARY = re.compile(r"(.*/)?((bad|edge)[ _])?boundary/?|new segment(/.*)?|amplifier reconnected", re.IGNORECASE)
_SKIP = re.compile(r"(.*/)?bad_acq_skip", re.IGNORECASE)
# As in MNE, any case will do, and so will "bad blink". BrainVision puts a marker's type and a slash before its text.
_BAD = re.compile(r"(.*/)?bad_|(comment/)?bad\b", re.IGNORECASE)


class Pause(NamedTuple):
    """A place where the recording stopped, and later went on."""

    sample: int  # the first one after it
    seconds: float = 0.0  # 0 or less if its length is unknown
    filler: int = 0  # samples from `sample` on that only stand in for it


class Note(NamedTuple):
    """An annotation or a marker in a file."""

    onset: float  # in seconds of stored samples
    duration: float
    text: str


def pauses_between(
    stamps: Iterable[tuple[int, float | None]], sfreq: float, tolerance: float, drift: float = 0.0
) -> list[Pause]:
    """The pauses that a file's time stamps show.

    Args:
        stamps: Samples in order, each with the clock's seconds there. None means a pause of unknown length.
        sfreq: The rate at which samples count.
        tolerance: The seconds by which the clock may be off without there being a pause.
        drift: The further seconds by which it may be off for each second since the last stamp.
    """
    pauses, anchor, origin = [], 0, None
    for sample, seconds in stamps:
        elapsed = (sample - anchor) / sfreq
        if seconds is None or origin is None:
            pauses.append(Pause(sample))
        elif abs(seconds - origin - elapsed) >= tolerance + drift * elapsed:
            pauses.append(Pause(sample, seconds - origin - elapsed))
        elif not drift:  # small errors may add up to a pause, unless the clock is known to drift
            continue
        anchor, origin = sample, seconds
    return [pause for pause in pauses if pause.sample > 0]


def is_boundary(text: str) -> bool:
    """Whether an annotation marks a place where two stretches were joined."""
    return bool(_BOUNDARY.fullmatch(text))


def is_bad(text: str) -> bool:
    """Whether an annotation marks its stretch as unfit for use, as `BAD_movement` does."""
    return bool(_BAD.match(text.strip()))


def pauses_in(notes: list[Note], sfreq: float) -> list[Pause]:
    """The pauses that annotations mark."""
    pauses = []
    for onset, duration, text in notes:
        duration = duration if math.isfinite(duration) else 0.0
        if _SKIP.fullmatch(text):
            pauses.append(Pause(round(onset * sfreq), 0.0, round(duration * sfreq)))
        elif text == "BAD_disconnection":  # from the last sample before ANT's amplifier was lost to the first after
            pauses.append(Pause(round(onset * sfreq) + 1, 0.0, max(0, round(duration * sfreq) - 1)))
        elif is_boundary(text):
            # EEGLAB's lie between two samples, and last as long as what was cut out; one sample means unknown.
            # Adding 0.75 takes both such an onset and one on a sample to the first sample after the pause.
            known = text == "boundary" and duration * sfreq > 1.5
            pauses.append(Pause(math.floor(onset * sfreq + 0.75), duration if known else 0.0))
    return pauses


def divide(path: Path, n_times: int, sfreq: float, pauses: list[Pause]) -> list[Segment]:
    """The stretches between pauses. One of unknown length takes no time on the clock."""
    merged: dict[int, Pause] = {}
    for pause in pauses:
        twin = merged.get(sample := max(0, pause.sample), Pause(0))
        merged[sample] = Pause(sample, max(pause.seconds, twin.seconds) * (sample > 0), max(pause.filler, twin.filler))
    inside = [pause for pause in sorted(merged.values()) if pause.sample < n_times]
    segments, start, lost = [], 0, 0.0
    for sample, seconds, filler in [*inside, Pause(n_times)]:
        if sample > start:
            segments.append(Segment(round(start / sfreq + lost, 9), start, sample))
        start, lost = max(start, sample + filler), lost + seconds
    if unknown := sum(pause.sample > 0 and not (pause.seconds or pause.filler) for pause in inside):
        log.warning("%s: it does not say how long %d of its pauses last, so later times leave them out", path, unknown)
    return segments or [Segment(0.0, 0, 0)]


def on_the_clock(events: Events, segments: list[Segment], sfreq: float) -> Events:
    """Events timed in seconds of stored samples, moved on by the pauses before them."""
    starts, moved = [(segment.start - 0.5) / sfreq for segment in segments], []
    for onset, text in events:
        segment = segments[max(0, bisect_right(starts, onset) - 1)]
        moved.append((round(onset + segment.start_seconds - segment.start / sfreq, 9), text))
    return moved
