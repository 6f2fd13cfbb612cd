"""Samples stored record after record, each with a run of every channel in turn. A record may be one sample long."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.source import check_whole

INT24 = "V3"
_BYTES_AT_ONCE = 2**23


def _numbers(cells: np.ndarray, dtype: str) -> np.ndarray:
    if dtype != INT24:
        return np.ascontiguousarray(cells).view(dtype).ravel()
    wide = np.zeros((cells.size // 3, 4), np.uint8)
    wide[:, 1:] = cells.reshape(-1, 3)
    return wide.view("<i4").ravel() >> 8


def calibration(ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the physical and the digital minimum and maximum: each channel's gain and offset, and if it has a range."""
    low, high, bottom, top = ranges
    with np.errstate(all="ignore"):
        gains = (high - low) / (top - bottom)
        return gains, low - bottom * gains, np.isfinite(gains) & (gains != 0)


@dataclass(frozen=True)
class Records:
    path: Path  # for messages
    content: Path
    offset: int  # of the first record, in bytes
    lengths: list[int]  # each channel's samples in a record
    dtypes: list[str]
    gains: np.ndarray
    offsets: np.ndarray

    @cached_property
    def edges(self) -> list[int]:
        """The byte at which each channel starts in a record, and then the record's size."""
        sizes = [length * np.dtype(dtype).itemsize for length, dtype in zip(self.lengths, self.dtypes, strict=True)]
        return np.cumsum([0, *sizes]).tolist()

    @property
    def held(self) -> float:
        return max(0, self.content.stat().st_size - self.offset) / self.edges[-1]

    def count(self, claimed: int, what: str = "data records") -> int:
        """The whole records. A recorder that was never stopped claims -1 or too few, so the file's size decides."""
        check_whole(self.path, claimed, self.held, what)
        return int(self.held)

    def read(self, picks: list[int], start: int, stop: int) -> np.ndarray:
        """By plain reads: a memory map would keep a day's file resident."""
        length, size, out = self.lengths[picks[0]], self.edges[-1], np.empty((len(picks), stop - start))
        step, end = max(1, _BYTES_AT_ONCE // size), -(-stop // length)
        for first in range(start // length, end, step):
            n_records = min(step, end - first)
            block = np.fromfile(self.content, np.uint8, n_records * size, offset=self.offset + first * size)
            if len(block) < n_records * size:
                raise BihemiError(f"{self.path}: it shrank while it was being read; try again")
            low, high = max(start, first * length), min(stop, (first + n_records) * length)
            for row, pick in zip(out, picks, strict=True):
                cells = block.reshape(n_records, size)[:, self.edges[pick] : self.edges[pick + 1]]
                row[low - start : high - start] = _numbers(cells, self.dtypes[pick])[low - first * length :][
                    : high - low
                ]
        out *= self.gains[picks, None]
        out += self.offsets[picks, None]
        return out
