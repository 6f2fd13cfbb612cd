"""The cells of a time column as numbers: plain ones, times of day, or dates and times."""

import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np
import polars as pl

_DAY = 86_400
_SECONDS_PER = {
    r"s|secs?|seconds?|sek(unden)?": 1.0,
    r"ms|msecs?|milli(s|secs?|seconds?)": 1e-3,
    r"us|usecs?|micro(s|secs?|seconds?)": 1e-6,
    r"ns|nsecs?|nano(s|secs?|seconds?)": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": float(_DAY),
}
_TIME = re.compile(
    r"(date|unix|sample|rel|abs)?(time(s|stamps?|points?)?)|t|ts|clock|elapsed|utc|zeit|temps|tiempo|tempo|tijd"
)
_QUALIFIER = re.compile(
    r"in|and|of|since|from|start|date|stamps?|points?|unix|epoch|posix|lsl|iso|local|rel(ative)?|abs(olute)?|offset|"
    r"sample|recording|eeg|device|system|original|formatted|index|yy(yy)?|dd|hh|mm|ss|mmm|[fs]{3,}|hz|\d+"
)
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


def _words(name: str) -> list[str]:
    name = re.sub(r"(?i)^(time(?:stamp)?)([mun]s|secs?)$", r"\1 \2", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]$)", " ", re.sub("[\xb5\u03bc]", "u", name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def _seconds_per(word: str) -> float | None:
    return next((factor for pattern, factor in _SECONDS_PER.items() if re.fullmatch(pattern, word)), None)


def stated_unit(name: str) -> float | None:
    """In seconds: 0.001 for `Time [ms]`."""
    return next(filter(None, map(_seconds_per, reversed(_words(name)))), None)


@lru_cache(maxsize=1024)  # thousands of files have the same header
def is_clock(name: str) -> bool:
    words = _words(name)
    if re.search(r"\b[ths] \d", " ".join(words)):  # the electrode T3, or a sensor
        return False
    rest = [word for word in words if not (_TIME.fullmatch(word) or _seconds_per(word))]
    return len(rest) < len(words) and all(map(_QUALIFIER.fullmatch, rest))


def mentions_time(name: str) -> bool:
    """Such a column is no electrode, and is a clock if it runs like one."""
    return is_clock(name) or bool(re.search(r"time|zeit|stamp|onset|latency", name.lower()))


def is_written_time(cells: pl.Series) -> bool:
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


class Stamps:
    """Reads a time column chunk after chunk. Text that is no time becomes NaN."""

    def __init__(self, first: pl.Series) -> None:
        self._written = is_written_time(first)
        self.in_seconds = self._written or first.dtype.is_temporal()
        self._date: str | None = None
        self._thousands: str | None = None
        self._days = 0
        self._last = np.nan

    def __call__(self, cells: pl.Series, dates: pl.Series | None = None) -> np.ndarray:
        """`dates` is a column that has the date, if this one has only the time of day."""
        if cells.dtype == pl.Time:
            return self._dated(cells.to_physical().cast(pl.Float64).to_numpy() / 1e9, dates, _DAY)
        if isinstance(cells.dtype, pl.Datetime | pl.Duration):
            per_second = {"ms": 1e3, "us": 1e6, "ns": 1e9}[cells.dtype.time_unit]
            return cells.to_physical().cast(pl.Float64).to_numpy() / per_second
        if self._written:
            return self._from_text(cells, dates)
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
        parts = cells.str.strip_chars().str.extract_groups(_STAMP).struct.unnest()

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
