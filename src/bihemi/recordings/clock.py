"""The time column that many exported recordings have. It gives their rate, their pauses and their lost rows."""

import logging
import re
from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.recordings.pauses import Pause
from bihemi.recordings.source import MAX_SFREQ
from bihemi.recordings.stamps import FASTEST_GUESS, Stamps, is_clock, is_written_time, mentions_time, stated_unit
from bihemi.recordings.timing import Timing, find_timing
from bihemi.tables.cells import Table, column_key

log = logging.getLogger(__name__)

ROWS_AT_ONCE = 2**18
_MARGIN_ROWS = 2**13
_AGREEMENT = 0.02  # 250 and 256 Hz differ by more
_SHORTEST_PAUSE = 1.0  # seconds; a shorter jump is lost rows
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 240, 250, 256, 300, 400, 500, 512, 1000, 1024, 2000, 2048])
_INDEX = re.compile(r"|unnamed:_\d+|index(_level_0)?|date")


@dataclass(frozen=True)
class Layout:
    """Where a table's rows lie among the samples of its recording."""

    sfreq: float
    runs: list[tuple[int, int, int]]  # (first sample, first row, end row); between runs, samples are missing
    pauses: list[Pause]

    @property
    def n_times(self) -> int:
        sample, first, end = self.runs[-1]
        return sample + end - first

    def sample_of(self, row: int) -> int:
        sample, first, _ = self.runs[max(0, bisect_right(self.runs, row, key=lambda run: run[1]) - 1)]
        return sample + row - first


@lru_cache(maxsize=1024)  # thousands of files have the same header
def may_be_clock(name: str) -> bool:
    """By its name. pandas saves its index of times without one."""
    return mentions_time(name) or bool(_INDEX.fullmatch(column_key(name)))


def _guess_unit(period: float, first: float) -> float | None:
    """The one unit, in seconds, that makes an EEG's rate of this period."""
    if abs(period - 1) < 1e-3 and first < 1e11:  # milliseconds at 1,000 Hz, or a count of samples
        return None
    if 50 * 0.98 <= 1 / period <= MAX_SFREQ:
        in_minutes = 1 / period > 5900 and abs(1 / period / 60 - _USUAL_RATES).min() < 0.5
        return None if in_minutes else 1.0
    units = [1e-3, 1e-6, 1e-9] + [86_400.0] * (2e4 < first < 1e6)  # spreadsheets and MATLAB count days
    return next((unit for unit in units if 50 * 0.98 <= 1 / (period * unit) <= FASTEST_GUESS), None)


def _unit(stamps: np.ndarray, period: float, sfreq: float | None) -> float | None:
    guess = _guess_unit(period, float(np.nanmin(stamps)))
    if sfreq is None:
        return guess
    agreeing = (unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if abs(sfreq * period * unit - 1) <= _AGREEMENT)
    return next(agreeing, guess or 1 / (sfreq * period))


class Clock:
    """Collects a time column in `file`, chunk by chunk, and then lays the rows out."""

    def __init__(self, table: Table, columns: list[int], unit: float, file: IO[bytes]) -> None:
        self.path, self.name, self.unit, self.file = table.path, listing([table.names[columns[0]]]), unit, file
        self.columns = columns  # the time's, and perhaps the date's
        self.stamps = Stamps(table.cells.to_series(columns[0]))
        self.n_rows = self.n_stamps = self.last_stamped = 0

    def append(self, *cells: pl.Series) -> None:
        seconds = self.stamps(*cells) * self.unit
        self.file.write(seconds.tobytes())
        if len(stamped := np.flatnonzero(np.isfinite(seconds))):
            self.n_stamps, self.last_stamped = self.n_stamps + len(stamped), self.n_rows + int(stamped[-1])
        self.n_rows += len(seconds)

    def _timings(self) -> list[Timing]:
        timings = []
        for start, stop in pairwise(np.linspace(0, self.n_rows, max(1, self.n_rows // ROWS_AT_ONCE) + 1).astype(int)):
            low, high = max(0, int(start) - _MARGIN_ROWS), min(self.n_rows, stop + _MARGIN_ROWS)
            self.file.seek(8 * low)
            if timing := find_timing(np.frombuffer(self.file.read(8 * (high - low)))):
                jumps = [(low + row, size) for row, size in timing.jumps if start <= low + row < stop]
                repeats = [low + row for row in timing.repeats if start <= low + row < stop]
                timings.append(timing._replace(jumps=jumps, repeats=repeats))
        return timings

    def _unsteady(self) -> BihemiError:
        return BihemiError(f"{self.path}: its column {self.name} does not keep one rate; split it where that changes")

    def _rate(self, timings: list[Timing], sfreq: float | None) -> float:
        if not timings or any(timing.period <= 0 for timing in timings):
            raise _out_of_order(self.path, self.name)
        periods = np.array([timing.period for timing in timings])
        rate = 1 / float(np.average(periods, weights=[timing.weight for timing in timings]))
        scatter = max(timing.scatter for timing in timings)
        if np.abs(periods * rate - 1).max() > _AGREEMENT or scatter > 1.5:
            raise self._unsteady()
        # A recorder's crystal is a little off its nominal rate, and so is an estimate from scattered stamps.
        leeway = max(5e-4, min(_AGREEMENT / 2, scatter * rate / self.n_rows / 2))
        usual = _USUAL_RATES[np.abs(_USUAL_RATES - rate).argmin()]
        rate = next((float(each) for each in (usual, round(rate)) if abs(each / rate - 1) <= leeway), round(rate, 4))
        if sfreq and abs(rate / sfreq - 1) > _AGREEMENT:
            raise BihemiError(
                f"{self.path}: its time column runs at {rate:g} Hz, not {sfreq:g}; give --sfreq {rate:g}, or none"
            )
        return sfreq or rate

    def layout(self, sfreq: float | None) -> Layout:
        timings = self._timings()
        rate = self._rate(timings, sfreq)
        # Below rows that all have their time, one without is a total or a remark.
        n_rows = self.last_stamped + 1 if self.n_stamps > 0.99 * self.last_stamped else self.n_rows
        jumps = {row: round(size * rate) for timing in timings for row, size in timing.jumps}
        repeats = {row for timing in timings for row in timing.repeats}
        runs, pauses, sample, first, lost = [], [], 0, 0, 0
        for row in sorted({*jumps, *repeats}):
            runs.append((sample, first, row))
            sample, first, size = sample + row - first, row + (row in repeats), jumps.get(row, 0)
            if 0 <= size < _SHORTEST_PAUSE * rate:
                sample, lost = sample + size, lost + size
            else:
                pauses.append(Pause(sample, size / rate))
        if lost > n_rows:
            raise self._unsteady()
        for count, what in (
            (lost, "rows are lost, and count as missing samples"),
            (len(repeats), "rows repeat the one before, and were left out"),
            (sum(timing.strays for timing in timings), "stamps are out of order; the rows keep the file's order"),
            (self.n_rows - n_rows, "rows at the end have no time, and were left out"),
        ):
            if count:
                log.warning("%s: by its column %s, %d %s", self.path, self.name, count, what)
        return Layout(rate, [*runs, (sample, first, n_rows)], pauses)


def _out_of_order(path: Path, name: str) -> BihemiError:
    return BihemiError(f"{path}: its rows are not in the order of its column {name}; sort them by it")


def _unit_of(table: Table, index: int, stamps: np.ndarray, timing: Timing | None, sfreq: float | None) -> float | None:
    """None for a column that tells nothing."""
    name, cells = table.names[index], table.cells.to_series(index)
    column = f"its column {listing([name])}"
    if timing is None:
        if not sfreq and np.isnan(stamps).all() and cells.n_unique() > 2:
            raise BihemiError(f"{table.path}: {column} is no time that is known; give --sfreq")
        return None
    if timing.period <= 0:
        raise _out_of_order(table.path, listing([name]))
    if sfreq and abs(timing.period - 1) < 1e-3 and any(size < 0 for _, size in timing.jumps):
        return None  # a counter that wraps around
    if unit := 1.0 if Stamps(cells).in_seconds else stated_unit(name) or _unit(stamps, timing.period, sfreq):
        return unit
    raise BihemiError(
        f"{table.path}: the unit of {column}, which goes up by {timing.period:.6g} a row, cannot be told; "
        "give --sfreq, or name the unit, as in `time (ms)`"
    )


def _ticks(stamps: np.ndarray) -> bool:
    """No signal rises with every row, and no counter has fractions."""
    return bool((np.diff(stamps) > 0).all() and (stamps % 1 > 0).any())


def find_clock(table: Table, sfreq: float | None, file: IO[bytes], spare_first: bool) -> Clock | None:
    """The finest time column whose unit can be told, judged by a table's first rows.

    If the first column is spare, being no electrode, it may be the time under a name in any language.
    """
    found, problems, doubts = [], [], []
    dates = [index for index, name in enumerate(table.names) if column_key(name) in ("date", "datum", "day")][:1]
    for index, (name, cells) in enumerate(zip(table.names, table.cells, strict=True)):
        in_seconds = cells.dtype.is_temporal() or is_written_time(cells)
        likely = in_seconds or may_be_clock(name)
        if not (likely or (spare_first and index == 0)):
            continue
        columns = [index, *(each for each in dates if each != index)]
        stamps = Stamps(cells)(*(table.cells.to_series(each).head(ROWS_AT_ONCE) for each in columns))
        if not (likely or _ticks(stamps)):
            continue
        timing, named = find_timing(stamps), is_clock(name)
        if not named:  # then it must run like a clock, and not count rows or time the trials
            if (
                not timing
                or timing.period <= 0
                or np.isnan(stamps).mean() > 0.1
                or len(timing.jumps) > len(table) / 100
            ):
                continue
            if timing.scatter > 500 * timing.period:
                continue
            if timing.period > 0.021 and not mentions_time(name):  # an index, but not of seconds
                if not _guess_unit(timing.period, 0) or timing.period > 21:
                    continue
                if not (stamps % 1 > 0).any():  # whole milliseconds, or a count of rows from which some were taken
                    doubts.append(
                        f"its index goes up by {timing.period:.3g} a row; if that is milliseconds, name it so"
                    )
                    continue
        try:
            if unit := _unit_of(table, index, stamps, timing, sfreq):
                runs_on = sum(size < 0 for _, size in timing.jumps) < 3 if timing else False  # unlike a second's parts
                found.append((runs_on, named, len(np.unique(stamps)), -index, columns, unit))
            else:
                doubts.append(f"its column {listing([name])} does not advance, and so gives no rate")
        except BihemiError as error:
            problems.append(error)
    if found:
        return Clock(table, *max(found)[4:], file)
    if problems:
        raise problems[0]
    for doubt in doubts if not sfreq and len(table) > 2 else ():
        log.warning("%s: %s; --sfreq gives the rate", table.path, doubt)
    return None
