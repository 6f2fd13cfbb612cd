"""An open recording, read piece by piece so that its length does not matter; and the limits on one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bihemi.errors import BihemiError

MAX_DAYS = 30
MAX_SFREQ = 20_000
MAX_CHANNELS = 1_024
MICROVOLTS_PER = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6}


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
    read: Callable[[int, int], np.ndarray]
    annotations: list[tuple[float, str]] = field(default_factory=list)  # (seconds from the start, text)

    @property
    def n_times(self) -> int:
        return self.segments[-1].stop


# Given every channel name in a file, returns the positions to read, or raises if the file is of no use.
Choose = Callable[[list[str]], list[int]]


def microvolts_per(unit: str) -> float | None:
    """The factor from `unit` to microvolts, for the ways in which recorders spell a voltage."""
    key = unit.strip()
    for micro in ("\xc2\xb5", "\xce\xbc", "\x83\xca", "\xb5", "\u03bc"):  # UTF-8 and Shift JIS, read as Latin-1
        key = key.replace(micro, "u")
    key = key.lower().replace("micro", "u").replace("milli", "m").replace("nano", "n")
    return MICROVOLTS_PER.get(key.replace("volts", "v").replace("volt", "v"))


def check_size(path: Path, n_chans: int, n_times: int, sfreq: float) -> None:
    if not 0 < sfreq <= MAX_SFREQ:
        raise BihemiError(f"{path}: a rate of {sfreq:g} Hz is outside 0 to {MAX_SFREQ:,} Hz; check or lower the rate")
    if n_chans > MAX_CHANNELS:
        raise BihemiError(f"{path}: {n_chans:,} channels is over the limit of {MAX_CHANNELS:,}; export fewer")
    if n_times / sfreq > MAX_DAYS * 86_400:
        raise BihemiError(f"{path}: it is longer than the limit of {MAX_DAYS} days; split it")
