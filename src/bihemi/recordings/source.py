"""An open recording, read piece by piece so that its length does not matter; and the limits on one."""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bihemi.errors import BihemiError

log = logging.getLogger(__name__)

MAX_DAYS = 30
MAX_SFREQ = 20_000
MAX_CHANNELS = 1_024

Read = Callable[[int, int], np.ndarray]
Events = list[tuple[float, str]]  # (seconds on the clock of `Segment.start_seconds`, text)


class Segment(NamedTuple):
    """Samples `start` to `stop`, recorded without a pause from `start_seconds` on."""

    start_seconds: float
    start: int
    stop: int


@dataclass(frozen=True)
class Source:
    """An open recording. `read(start, stop)` gives (n_chans, n_times) in microvolts, NaN where a sample is missing."""

    path: Path
    names: list[str]
    sfreq: float
    segments: list[Segment]
    read: Read
    annotations: Events = field(default_factory=list)
    triggers: dict[str, Callable[[], Events]] = field(default_factory=dict)  # by channel; each is read when called

    @property
    def n_times(self) -> int:
        return self.segments[-1].stop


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


def check_size(path: Path, n_chans: int, n_times: int, sfreq: float) -> None:
    if not 0 < sfreq <= MAX_SFREQ:
        raise BihemiError(f"{path}: a rate of {sfreq:g} Hz is outside 0 to {MAX_SFREQ:,} Hz; check or lower the rate")
    if n_chans > MAX_CHANNELS:
        raise BihemiError(f"{path}: {n_chans:,} channels is over the limit of {MAX_CHANNELS:,}; export fewer")
    if n_times / sfreq > MAX_DAYS * 86_400:
        raise BihemiError(f"{path}: it is longer than the limit of {MAX_DAYS} days; split it")


def lacks_too_much(claimed: int, held: float) -> bool:
    return claimed - held > max(2, claimed // 10)


def check_whole(path: Path, claimed: int, held: float, what: str) -> None:
    """A crash costs the end of a file, and gets a warning. A header that claims far more belongs to a broken copy."""
    if lacks_too_much(claimed, held):
        raise BihemiError(
            f"{path}: its header claims {claimed:,} {what} but the file holds {int(held):,}; copy or export it again"
        )
    if held >= 1 and (claimed > held or held % 1):
        log.warning("%s: its end is torn off; read the %s whole %s", path, f"{int(held):,}", what)
