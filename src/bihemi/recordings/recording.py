"""An open recording, read piece by piece so that its length does not matter."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

Read = Callable[[int, int], np.ndarray]
Events = list[tuple[float, str]]  # (seconds on the clock of `Segment.start_seconds`, text)


class Segment(NamedTuple):
    """Samples `start` to `stop`, recorded without a pause from `start_seconds` on."""

    start_seconds: float
    start: int
    stop: int


@dataclass(frozen=True)
class OpenRecording:
    """A recording of any format, with the channels that were asked for.

    `read(start, stop)` gives those samples as (n_chans, n_times) in microvolts, with NaN where one is missing.
    Samples are numbered straight on across a pause; `segments` says where the pauses are.
    """

    path: Path
    names: list[str]
    sfreq: float
    segments: list[Segment]
    read: Read
    annotations: Events = field(default_factory=list)
    triggers: dict[str, Callable[[], Events]] = field(default_factory=dict)  # by channel; each is read when called
    named_files: Sequence[Path] = ()  # the other files that were read because the header names them
    start_time: datetime | None = None  # of the first sample, by the recorder's clock; None if the file has none
    file_seconds: float = 0.0  # the whole file's length on the clock, with any filling at its end; 0 if unknown
    has_bad_marks: bool = False  # whether any stretch is marked as bad, other than by the file's own pauses

    @property
    def n_times(self) -> int:
        return self.segments[-1].stop

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The seconds at which each segment starts and ends."""
        return [(first, first + (stop - start) / self.sfreq) for first, start, stop in self.segments]


def by_segment(segments: list[Segment], n_chans: int, piece: Callable[[Segment, int, int], np.ndarray]) -> Read:
    """A reader that asks `piece(segment, start, stop)` only for samples of that segment; any others are missing."""
    stops = [segment.stop for segment in segments]

    def read(start: int, stop: int) -> np.ndarray:
        out = np.full((n_chans, stop - start), np.nan, np.float32)
        for segment in segments[bisect_right(stops, start) : bisect_left(stops, stop) + 1]:
            if (low := max(start, segment.start)) < (high := min(stop, segment.stop)):
                out[:, low - start : high - start] = piece(segment, low, high)
        return out

    return read
