"""What the name of a column says about time."""

import re
from functools import lru_cache

from bihemi.tables.cells import column_key

_SECONDS_PER = {
    r"s|secs?|seconds?|sek(unden)?": 1.0,
    r"ms|msecs?|milli(s|secs?|seconds?)": 1e-3,
    r"us|usecs?|micro(s|secs?|seconds?)": 1e-6,
    r"ns|nsecs?|nano(s|secs?|seconds?)": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": 86_400.0,
}
_TIME = re.compile(
    r"(date|unix|sample|rel|abs)?(time(s|stamps?|points?)?)|t|ts|clock|elapsed|utc|zeit|temps|tiempo|tempo|tijd|tid|czas"
)
_QUALIFIER = re.compile(
    r"in|and|of|since|from|start|date|stamps?|points?|unix|epoch|posix|lsl|iso|local|rel(ative)?|abs(olute)?|offset|"
    r"sample|recording|eeg|device|system|original|formatted|index|yy(yy)?|dd|hh|mm|ss|mmm|[fs]{3,}|hz|\d+"
)
_INDEX = re.compile(r"|unnamed:_\d+|index(_level_0)?|date")


def _words(name: str) -> list[str]:
    name = re.sub(r"(?i)^(time(?:stamp)?)([mun]s|secs?)$", r"\1 \2", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]$)", " ", re.sub("[\xb5\u03bc]", "u", name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def _seconds_per(word: str) -> float | None:
    return next((factor for pattern, factor in _SECONDS_PER.items() if re.fullmatch(pattern, word)), None)


def stated_unit(name: str) -> float | None:
    """The unit of time in a name, in seconds: 0.001 for `Time [ms]`. None if it has none."""
    return next(filter(None, map(_seconds_per, reversed(_words(name)))), None)


@lru_cache(maxsize=1024)  # thousands of files have the same header
def is_time_name(name: str) -> bool:
    """Whether a name says time and nothing else, as `Elapsed time (s)` does and `reaction time` does not."""
    words = _words(name)
    if re.search(r"\b[ths] \d", " ".join(words)):  # the electrode T3, or a sensor
        return False
    rest = [word for word in words if not (_TIME.fullmatch(word) or _seconds_per(word))]
    return len(rest) < len(words) and all(map(_QUALIFIER.fullmatch, rest))


def mentions_time(name: str) -> bool:
    """Whether a name has a word or a unit of time. Such a column is no electrode, but need not be the clock."""
    bracketed = any(map(stated_unit, re.findall(r"[(\[]\s*([^\W\d_]+)\s*[)\]]", name)))
    return is_time_name(name) or bracketed or bool(re.search(r"time|zeit|stamp|onset|latency", name.lower()))


@lru_cache(maxsize=1024)
def may_hold_time(name: str) -> bool:
    """Whether a column is worth a look. That includes an index, since pandas saves its times without a name."""
    return mentions_time(name) or bool(_INDEX.fullmatch(column_key(name)))
