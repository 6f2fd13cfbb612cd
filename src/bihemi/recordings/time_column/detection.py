"""Decide which column of a table is its time, and in what unit."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.recordings.limits import LOWEST_SFREQ, MAX_SFREQ
from bihemi.recordings.time_column.fitting import LineFit, fit_line
from bihemi.recordings.time_column.names import is_time_name, may_hold_time, mentions_time, stated_unit
from bihemi.recordings.time_column.parsing import FASTEST_GUESS, TimeParser, is_written_time
from bihemi.recordings.time_column.row_layout import RATE_TOLERANCE, ROWS_AT_ONCE, USUAL_RATES, TimeColumn, out_of_order
from bihemi.tables.cells import Table, column_key

log = logging.getLogger(__name__)

_SLOWEST = LOWEST_SFREQ * (1 - RATE_TOLERANCE)
_LONGEST_PERIOD = 0.021  # seconds; a little more than that of the slowest EEG


def _guess_unit(period: float, first: float) -> float | None:
    """The one unit, in seconds, in which `period` gives the rate of an EEG. `first` is the earliest stamp."""
    # Steps of 1 are milliseconds at 1,000 Hz or a count of samples. Only Unix time, over 1e11, tells which.
    if abs(period - 1) < 1e-3 and first < 1e11:
        return None
    if _SLOWEST <= 1 / period <= MAX_SFREQ:
        # Minutes at 100 Hz or more would pass for seconds at 6,000 Hz or more.
        in_minutes = 1 / period > 5900 and abs(1 / period / 60 - USUAL_RATES).min() < 0.5
        return None if in_minutes else 1.0
    # Spreadsheets count days from 1900, and have reached about 45,000. MATLAB has reached about 740,000.
    units = [1e-3, 1e-6, 1e-9] + [86_400.0] * (2e4 < first < 1e6)
    return next((unit for unit in units if _SLOWEST <= 1 / (period * unit) <= FASTEST_GUESS), None)


def _unstated_unit(stamps: np.ndarray, period: float, sfreq: float | None) -> float | None:
    """A unit that agrees with the user's rate, if there is one; otherwise the guess."""
    guess = _guess_unit(period, float(np.nanmin(stamps)))
    if sfreq is None:
        return guess
    agreeing = (unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if abs(sfreq * period * unit - 1) <= RATE_TOLERANCE)
    return next(agreeing, guess or 1 / (sfreq * period))


def _unit_of(table: Table, index: int, stamps: np.ndarray, fit: LineFit | None, sfreq: float | None) -> float | None:
    """The seconds that a column's 1 stands for. None if it tells nothing, and an error if it cannot be followed."""
    name, cells = table.names[index], table.cells.to_series(index)
    column = f"its column {listing([name])}"
    if fit is None:
        if not sfreq and np.isnan(stamps).all() and cells.n_unique() > 2:
            raise BihemiError(f"{table.path}: {column} is no time that is known; give --sfreq")
        return None
    if fit.period <= 0:
        raise out_of_order(table.path, listing([name]))
    if sfreq and abs(fit.period - 1) < 1e-3 and any(size < 0 for _, size in fit.jumps):
        return None  # a counter that wraps around
    if unit := 1.0 if TimeParser(cells).in_seconds else stated_unit(name) or _unstated_unit(stamps, fit.period, sfreq):
        return unit
    raise BihemiError(
        f"{table.path}: the unit of {column}, which goes up by {fit.period:.6g} a row, cannot be told; "
        "give --sfreq, or name the unit, as in `time (ms)`"
    )


def _has_fractions(stamps: np.ndarray) -> bool:
    return bool((stamps % 1 > 0).any())


def _candidates(table: Table, spare_first: bool) -> Iterator[tuple[list[int], np.ndarray]]:
    """The columns that may be the time. Each comes as its position, then that of a column of dates, and its stamps."""
    dates = [index for index, name in enumerate(table.names) if column_key(name) in ("date", "datum", "day")][:1]
    for index, (name, cells) in enumerate(zip(table.names, table.cells, strict=True)):
        likely = cells.dtype.is_temporal() or is_written_time(cells) or may_hold_time(name)
        if likely or (spare_first and index == 0):
            columns = [index, *(each for each in dates if each != index)]
            stamps = TimeParser(cells)(*(table.cells.to_series(each).head(ROWS_AT_ONCE) for each in columns))
            # No signal rises with every row, and no counter has fractions.
            if likely or ((np.diff(stamps) > 0).all() and _has_fractions(stamps)):
                yield columns, stamps


def _runs_like_a_clock(stamps: np.ndarray, fit: LineFit, n_rows: int) -> bool:
    """Unlike a trial's onset or a reaction time, a clock stamps nearly every row, seldom jumps, and stays on a line."""
    unsteady = np.isnan(stamps).mean() > 0.1 or len(fit.jumps) > n_rows / 100 or fit.scatter > 500 * fit.period
    return fit.period > 0 and not unsteady


def _passes_for_time(name: str, stamps: np.ndarray, fit: LineFit | None, n_rows: int, doubts: list[str]) -> bool:
    """Whether a column that is not plainly named as the time behaves as one. A near miss is added to `doubts`."""
    if fit is None or not _runs_like_a_clock(stamps, fit, n_rows):
        return False
    if fit.period <= _LONGEST_PERIOD or mentions_time(name):
        return True
    # This is an index whose steps are too long for seconds. It counts either milliseconds or rows.
    may_be_milliseconds = fit.period <= 1000 * _LONGEST_PERIOD and _guess_unit(fit.period, 0) is not None
    if may_be_milliseconds and not _has_fractions(stamps):  # as the row numbers of a thinned table would be
        doubts.append(f"its index goes up by {fit.period:.3g} a row; if that is milliseconds, name it so")
    return may_be_milliseconds and _has_fractions(stamps)


def find_time_column(table: Table, sfreq: float | None, stack: ExitStack, spare_first: bool) -> TimeColumn | None:
    """The best time column of a table, or None if it has none.

    Args:
        table: The first rows, by which the columns are judged.
        sfreq: The user's word on the rate, which settles a unit that the column leaves open.
        stack: Closes the temporary file in which the `TimeColumn` keeps its stamps.
        spare_first: Whether the first column is no electrode. It may then be the time, under a name in any language.

    Raises:
        BihemiError: A column is the time but cannot be followed, and no other can take its place.
    """
    usable, errors, doubts = [], [], list[str]()
    for columns, stamps in _candidates(table, spare_first):
        name, fit = table.names[columns[0]], fit_line(stamps)
        if not (is_time_name(name) or _passes_for_time(name, stamps, fit, len(table), doubts)):
            continue
        try:
            unit = _unit_of(table, columns[0], stamps, fit, sfreq)
        except BihemiError as error:
            errors.append(error)
            continue
        if fit and unit:
            # A column that starts again and again holds only a part of the time, such as the milliseconds.
            runs_on = sum(size < 0 for _, size in fit.jumps) < 3
            # Best is one that runs on; then one named as the time, the finest, and the first.
            usable.append(((runs_on, is_time_name(name), len(np.unique(stamps)), -columns[0]), columns, unit))
        else:
            doubts.append(f"its column {listing([name])} does not advance, and so gives no rate")
    if usable:
        _, columns, unit = max(usable)
        return TimeColumn(table, columns, unit, stack)
    if errors:
        raise errors[0]
    if not sfreq and len(table) > 2:
        for doubt in doubts:
            log.warning("%s: %s; --sfreq gives the rate", table.path, doubt)
    return None
