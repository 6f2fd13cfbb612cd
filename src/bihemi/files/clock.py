"""The time column that many exported recordings have."""

import re

import numpy as np

from bihemi.errors import BihemiError
from bihemi.files.cells import Table, column_key

_NAME = re.compile(r"time(_?stamps?)?(_?\(?m?s\)?)?|seconds")


def is_clock(name: str) -> bool:
    return bool(_NAME.fullmatch(column_key(name)))


def clock_rate(table: Table) -> float | None:
    """In whole Hz; None without a column that counts seconds, or milliseconds by its name, at an EEG's rate."""
    name = next(filter(is_clock, table.names), None)
    if name is None or len(table) < 8:
        return None
    try:
        time = table.numbers(name) / (1000 if re.search(r"ms\)?$", column_key(name)) else 1)
    except BihemiError:  # a time of day, say
        return None
    lag = min(256, len(time) // 4)  # stamps are rounded and jitter, so neighbours tell little
    periods = (time[lag:] - time[:-lag]) / lag
    period = np.median(periods[np.isfinite(periods)]) if np.isfinite(periods).any() else 0
    return round(1 / period) if 1e-5 < period < 0.02 else None
