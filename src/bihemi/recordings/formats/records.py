"""Samples stored record after record, each with a run of every channel in turn. A record may be one sample long."""

import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.limits import check_whole
from bihemi.storage.text import is_gzip, open_unpacked

INT24 = "V3"  # NumPy has no integer of three bytes
_BYTES_AT_ONCE = 2**23  # this bounds the memory, and changes no result


def unpacked(path: Path, scratch: Path) -> Path:
    """`path`, or if it is gzipped a plain copy in `scratch`, in which any record can be reached at once."""
    if not is_gzip(path):
        return path
    with open_unpacked(path) as packed, (scratch / "recording").open("wb") as file:
        shutil.copyfileobj(packed, file)
    return scratch / "recording"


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
    """Where the records lie in a file. A channel's values are its stored numbers times its gain, plus its offset."""

    path: Path  # for messages
    content: Path  # the file to read, which is not `path` if that is compressed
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
        """How many records the file has room for; a fraction if the last is torn."""
        return max(0, self.content.stat().st_size - self.offset) / self.edges[-1]

    def count(self, claimed: int, what: str = "data records") -> int:
        """The whole records. A recorder that was never stopped claims -1 or too few, so the file's size decides."""
        check_whole(self.path, claimed, self.held, what)
        return int(self.held)

    def read(self, picks: list[int], start: int, stop: int) -> np.ndarray:
        """As `FileContents.read`. It uses plain reads, since a memory map would keep a day's file resident."""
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
                samples = _numbers(cells, self.dtypes[pick])
                row[low - start : high - start] = samples[low - first * length : high - first * length]
        out *= self.gains[picks, None]
        out += self.offsets[picks, None]
        return out
