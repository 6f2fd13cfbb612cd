"""Place a table's rows in time, by a time column of any length."""

import logging
import re
import tempfile
from bisect import bisect_right
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.recordings.pauses import Pause
from bihemi.recordings.time_column.fitting import LineFit, fit_line
from bihemi.recordings.time_column.parsing import TimeParser
from bihemi.tables.cells import Table

log = logging.getLogger(__name__)

ROWS_AT_ONCE = 2**18  # 17 minutes at 256 Hz: enough to fit a rate to, and only 2 MB of stamps
RATE_TOLERANCE = 0.02  # two rates that differ by less are the same; 250 and 256 Hz differ by more
USUAL_RATES = np.array([100, 125, 128, 160, 200, 240, 250, 256, 300, 400, 500, 512, 1000, 1024, 2000, 2048])
_MARGIN_ROWS = 2**13  # read on both sides of a block, so that a jump at its edge is seen
_SHORTEST_PAUSE = 1.0  # seconds; a shorter jump is lost rows
_MOST_SCATTER = 1.5  # seconds; packets come more often than this, so more scatter is a rate that wanders


@dataclass(frozen=True)
class RowLayout:
    """Where a table's rows lie among the samples of its recording."""

    sfreq: float
    runs: list[tuple[int, int, int]]  # (first sample, first row, end row); between runs, samples are missing
    pauses: list[Pause]
    start_time: datetime | None = None

    @property
    def n_times(self) -> int:
        sample, first, end = self.runs[-1]
        return sample + end - first

    def sample_of(self, row: int) -> int:
        """The sample that a row of the table holds."""
        sample, first, _ = self.runs[max(0, bisect_right(self.runs, row, key=lambda run: run[1]) - 1)]
        return sample + row - first


def _first_time(cells: pl.Series) -> datetime | None:
    """The first row's date and time, if it has both and the year comes first. Any other order leaves a doubt."""
    text = str(cells[0]).strip()
    try:
        return datetime.fromisoformat(text).replace(tzinfo=None) if re.match(r"\d{4}-\d\d-\d\d.\d", text) else None
    except ValueError:
        return None


class TimeColumn:
    """Collects a time column chunk by chunk, and then lays the rows out.

    `unit` is the seconds that one of its numbers stands for. The stamps wait in a file, so that memory stays flat.
    """

    def __init__(self, table: Table, columns: list[int], unit: float, stack: ExitStack) -> None:
        self.path, self.name, self.unit = table.path, listing([table.names[columns[0]]]), unit
        self.file = stack.enter_context(tempfile.SpooledTemporaryFile(2**23))  # on disk from a million rows on
        self.columns = columns  # the time's, and perhaps the date's
        self.parse = TimeParser(table.cells.to_series(columns[0]))
        self.start_time = _first_time(table.cells.to_series(columns[0]))
        self.n_rows = self.n_stamps = self.last_stamped = 0

    def append(self, *cells: pl.Series) -> None:
        """Take the next chunk: the cells of each of `columns`."""
        seconds = self.parse(*cells) * self.unit
        self.file.write(seconds.tobytes())
        if len(stamped := np.flatnonzero(np.isfinite(seconds))):
            self.n_stamps, self.last_stamped = self.n_stamps + len(stamped), self.n_rows + int(stamped[-1])
        self.n_rows += len(seconds)

    def _fits(self) -> list[LineFit]:
        fits = []
        for start, stop in pairwise(np.linspace(0, self.n_rows, max(1, self.n_rows // ROWS_AT_ONCE) + 1).astype(int)):
            low, high = max(0, int(start) - _MARGIN_ROWS), min(self.n_rows, stop + _MARGIN_ROWS)
            self.file.seek(8 * low)
            if fit := fit_line(np.frombuffer(self.file.read(8 * (high - low)))):
                jumps = [(low + row, size) for row, size in fit.jumps if start <= low + row < stop]
                repeats = [low + row for row in fit.repeats if start <= low + row < stop]
                fits.append(fit._replace(jumps=jumps, repeats=repeats))
        return fits

    def _unsteady(self) -> BihemiError:
        return BihemiError(f"{self.path}: its column {self.name} does not keep one rate; split it where that changes")

    def _rate(self, fits: list[LineFit], sfreq: float | None) -> float:
        if not fits or any(fit.period <= 0 for fit in fits):
            raise out_of_order(self.path, self.name)
        periods = np.array([fit.period for fit in fits])
        rate = 1 / float(np.average(periods, weights=[fit.weight for fit in fits]))
        scatter = max(fit.scatter for fit in fits)
        if np.abs(periods * rate - 1).max() > RATE_TOLERANCE or scatter > _MOST_SCATTER:
            raise self._unsteady()
        # A recorder's crystal is a little off its nominal rate, and so is an estimate from scattered stamps.
        leeway = max(5e-4, min(RATE_TOLERANCE / 2, scatter * rate / self.n_rows / 2))
        usual = USUAL_RATES[np.abs(USUAL_RATES - rate).argmin()]
        rate = next((float(each) for each in (usual, round(rate)) if abs(each / rate - 1) <= leeway), round(rate, 4))
        if sfreq and abs(rate / sfreq - 1) > RATE_TOLERANCE:
            raise BihemiError(
                f"{self.path}: its time column runs at {rate:g} Hz, not {sfreq:g}; give --sfreq {rate:g}, or none"
            )
        return sfreq or rate

    def layout(self, sfreq: float | None) -> RowLayout:
        """Where the rows lie, with a warning for those that are lost or left out.

        `sfreq` is the user's word on the rate. It is an error if the stamps disagree with it, or keep no one rate.
        """
        fits = self._fits()
        rate = self._rate(fits, sfreq)
        # Below rows that all have their time, one without is a total or a remark.
        n_rows = self.last_stamped + 1 if self.n_stamps > 0.99 * self.last_stamped else self.n_rows
        jumps = {row: round(size * rate) for fit in fits for row, size in fit.jumps}
        repeats = {row for fit in fits for row in fit.repeats}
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
            (sum(fit.strays for fit in fits), "stamps are out of order; the rows keep the file's order"),
            (self.n_rows - n_rows, "rows at the end have no time, and were left out"),
        ):
            if count:
                log.warning("%s: by its column %s, %d %s", self.path, self.name, count, what)
        return RowLayout(rate, [*runs, (sample, first, n_rows)], pauses, self.start_time)


def out_of_order(path: Path, name: str) -> BihemiError:
    """The error for a table whose time column, `name`, does not run forwards."""
    return BihemiError(f"{path}: its rows are not in the order of its column {name}; sort them by it")
