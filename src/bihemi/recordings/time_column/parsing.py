"""Turn the cells of a time column into numbers. They may be plain numbers, times of day, or dates and times."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np
import polars as pl

FASTEST_GUESS = 5100  # Hz; a time column whose unit has to be guessed is taken to be no faster
_DAY = 86_400
_DATE_FORMATS = (
    "%Y %m %d",
    "%Y%m%d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %m %y",
    "%m %d %y",
    "%d %b %Y",
    "%d %b %y",
    "%b %d %Y",
)
_STAMP = (
    r"(?i)^[\['\"]*(?:(?<date>[^:]+?)[\sT_,-]+)?(?<sign>-)?(?:(?<h>\d+):)?(?<m>\d+):(?<s>\d\d?)(?:[.,:](?<fraction>\d+))?"
    r"\s*(?<half>[ap]m)?\s*(?:Z|UTC|GMT)?(?:(?<side>[+-])(?<zone_h>\d\d):?(?<zone_m>\d\d)?)?\s*[a-z]{0,5}[\]'\"]*$"
)


def is_written_time(cells: pl.Series) -> bool:
    """Whether a column holds text such as `10:20:30`, judged by its first rows."""
    return cells.dtype == pl.String and cells.head(2000).str.contains(r"\d:\d\d").sum() > 0


def _days_between(before: str, after: str) -> int:
    """Whether 01/02 is in January is seldom said, so take the reading that makes the least step forwards."""
    if all(counts := [re.fullmatch(r"(-?\d+) days?", text) for text in (before, after)]):
        return int(np.diff([int(count[1]) for count in counts if count])[0])
    steps = []
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            first, second = (datetime.strptime(" ".join(re.findall(r"\w+", text)), form) for text in (before, after))
            steps.append((second - first).days)
    return min(steps, key=lambda days: (days < 0, abs(days)), default=1)


def _lacks_seconds(cells: pl.Series) -> bool:
    """`10:20` is hours and minutes after a date, or where more rows share it than a second of EEG has."""
    parts = _fields(cells)
    if parts["h"].count() or parts["fraction"].count():
        return False
    return bool(parts["date"].count() or parts["half"].count() or cells.unique_counts().gt(FASTEST_GUESS).any())


def _fields(cells: pl.Series) -> pl.DataFrame:
    date_first = cells.str.replace(r"^\W*(\d+:[\d:.,]+)\s+(\d+[/.-]\d+[/.-]\d+)\W*$", "$2 $1")  # PhysioNet has it last
    return date_first.str.strip_chars().str.extract_groups(_STAMP).struct.unnest()


def _is_run_together(numbers: np.ndarray) -> bool:
    """`102059.996` and then `102100`, perhaps after a date: a time of day without its colons."""
    x = numbers[np.isfinite(numbers)]
    dated = ((x > 19e12) & (x < 21e12)).all()  # YYYYMMDDhhmmss, from the year 1900 to 2099
    if not len(x) or not (dated or (x[0] >= 1e4 and x.max() < 24e4)):
        return False
    # At the turn of a minute such a number leaps by 40, which a count of seconds never does.
    turns = (x[:-1] % 100 >= 59) & (x[1:] % 100 < 1) & (np.abs(np.diff(x)) >= 40)
    return bool((turns.any() or (dated and np.ptp(x) <= 60)) and (x % 100 <= 60).all() and (x % 1e4 < 6000).all())


class TimeParser:
    """Reads a time column chunk after chunk, and remembers the day that it has reached.

    `first` is the first chunk, which settles how the times are written. If `in_seconds` is true the results are
    seconds; otherwise they are the column's own numbers, whose unit is still to be found.
    """

    def __init__(self, first: pl.Series) -> None:
        self._written = is_written_time(first)
        self._lacks_seconds = self._written and _lacks_seconds(first)
        plain = first.dtype.is_numeric() or first.dtype == pl.String
        self._run_together = plain and _is_run_together(first.cast(pl.Float64, strict=False).to_numpy())
        self.in_seconds = self._written or self._run_together or first.dtype.is_temporal()
        self._date: str | None = None
        self._thousands: str | None = None
        self._days = 0
        self._last = np.nan

    def __call__(self, cells: pl.Series, dates: pl.Series | None = None) -> np.ndarray:
        """A stamp for each cell, NaN if it is no time. `dates` has the date, if `cells` has only the time of day."""
        if cells.dtype == pl.Time:
            return self._dated(cells.to_physical().cast(pl.Float64).to_numpy() / 1e9, dates, _DAY)
        if isinstance(cells.dtype, pl.Datetime | pl.Duration):
            per_second = {"ms": 1e3, "us": 1e6, "ns": 1e9}[cells.dtype.time_unit]
            return cells.to_physical().cast(pl.Float64).to_numpy() / per_second
        if self._written:
            return self._from_text(cells, dates)
        if self._run_together:
            x = cells.cast(pl.Float64, strict=False)
            seconds = 3600 * (x % 1e6 // 1e4) + 60 * (x % 1e4 // 100) + x % 100
            own_dates = (x // 1e6).cast(pl.Int64, strict=False)
            return self._dated(seconds.to_numpy(), own_dates if own_dates.gt(0).any() else dates, _DAY)
        if cells.dtype == pl.String:
            return self._from_digits(cells)
        return cells.cast(pl.Float64).to_numpy() if cells.dtype.is_numeric() else np.full(len(cells), np.nan)

    def _from_digits(self, cells: pl.Series) -> np.ndarray:
        """`1,004` and `1.004` mean a thousand and four if another mark follows, or if time runs forwards only then."""
        plain = cells.cast(pl.Float64, strict=False)
        if self._thousands == "" and not plain.has_nulls():
            return plain.to_numpy()
        text = cells.str.replace_all(r"[\s'=\"]|[mnu\xb5]?s(ec)?\s*$", "").str.replace("\u2212", "-")

        def numbers(mark: str) -> np.ndarray:
            digits = text.str.replace_all(mark, "", literal=True) if mark else text
            return digits.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()

        if len(marks := text.str.extract(r"^-?\d{1,3}([.,])\d{3}[.,]").drop_nulls()):
            self._thousands = marks[0]
        elif self._thousands is None:
            grouping = (
                mark for mark in ".," if not text.str.contains(rf"^-?0[{mark}]|[{mark}](\d?\d?|\d{{4,}})$").any()
            )
            self._thousands = min(["", *grouping], key=lambda mark: (np.diff(numbers(mark)) < 0).sum())
        return numbers(self._thousands or "")

    def _from_text(self, cells: pl.Series, dates: pl.Series | None) -> np.ndarray:
        parts = _fields(cells)
        if self._lacks_seconds:
            parts = parts.with_columns(h="m", m="s", s=pl.when(pl.col("s").is_not_null()).then(pl.lit("0")))

        def part(name: str) -> pl.Expr:
            return pl.col(name).cast(pl.Float64, strict=False).fill_null(0)

        half = pl.col("half").str.to_lowercase()
        hours = pl.when(half.is_null()).then(part("h")).otherwise(part("h") % 12 + 12 * (half == "pm"))
        fraction = ("0." + pl.col("fraction")).cast(pl.Float64).fill_null(0)
        zone = (3600 * part("zone_h") + 60 * part("zone_m")) * pl.when(pl.col("side") == "-").then(-1).otherwise(1)
        total = 3600 * hours + 60 * part("m") + pl.col("s").cast(pl.Float64) + fraction
        seconds = parts.select(total * pl.when(pl.col("sign").is_null()).then(1).otherwise(-1) - zone).to_series()
        period = _DAY if parts["h"].is_not_null().any() else 3600
        return self._dated(seconds.to_numpy(), parts["date"] if parts["date"].is_not_null().any() else dates, period)

    def _dated(self, seconds: np.ndarray, dates: pl.Series | None, period: int) -> np.ndarray:
        """Times of day, counted on from the first day: by their dates, or else by where they start again."""
        known = np.flatnonzero(np.isfinite(seconds))
        if not len(known):
            return seconds
        if dates is None or not (dates := dates.cast(pl.String).str.strip_chars().replace("", None)).count():
            turns = (np.diff(seconds[known], prepend=self._last) < -period / 2).astype(int)
        else:
            dates, turns, period = dates.forward_fill().backward_fill().gather(known), np.zeros(len(known), int), _DAY
            for row in dates.ne_missing(dates.shift(1, fill_value=self._date)).arg_true():
                turns[row] = _days_between(self._date, dates[row]) if self._date else 0
                self._date = dates[row]
        days = self._days + np.cumsum(turns)
        self._days, self._last = int(days[-1]), seconds[known[-1]]
        seconds = seconds.copy()
        seconds[known] += days * period
        return seconds
