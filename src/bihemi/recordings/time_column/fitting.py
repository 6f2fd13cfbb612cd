"""Fit a line through the stamps of a table's rows: its slope is the sampling period, and its breaks are jumps in time.

Real stamps may be rounded, late, given for only some rows, or bunched because the rows arrived in packets.
"""

from typing import NamedTuple

import numpy as np

_LASTING = 128  # stamps on each side; a late stamp is caught up with sooner, and a jump never is


class LineFit(NamedTuple):
    """How the stamps of some rows advance."""

    period: float  # in the stamps' unit
    weight: float  # how much this stretch tells of the period
    scatter: float  # of the stamps about a steady clock, from lowest to highest
    jumps: list[tuple[int, float]]  # (the row after it, its size)
    repeats: list[int]  # rows that were written twice
    strays: int  # stamps that are wild, or go back where the clock is otherwise exact


_DISORDER = LineFit(-1.0, 0.0, 0.0, [], [], 0)


def _first_guess(rows: np.ndarray, times: np.ndarray) -> tuple[float, bool]:
    """A period, and whether nearly every step is about that long."""
    steps, counts = np.diff(times), np.diff(rows)
    typical = float(np.median(steps / counts))
    # Just over a half, so that rounding to half a period is ordinary and a lost row is not.
    ordinary = np.abs(steps / counts - typical) <= 0.55 * typical
    # Rows that arrive in bunches take much of their time in waits that are short and come again and again. A step
    # under 40 microseconds is quicker than any rate that is read, so it too is a step inside a bunch.
    waits = steps[~ordinary & (steps > 0) & (steps < 250 * typical)]
    bunched = typical < 4e-5 or (len(waits) > len(steps) / 128 and waits.sum() > 0.4 * steps[ordinary].sum())
    if ordinary.mean() >= 0.9 and not bunched:
        return float(steps[ordinary].sum() / counts[ordinary].sum()), True
    # Stamps that lie far apart average the bunches out, and the median still passes over a few pauses.
    lag = int(np.clip(len(times) // 16, 1, 2048))
    return float(np.median((times[lag:] - times[:-lag]) / (rows[lag:] - rows[:-lag]))), False


def _cuts(rows: np.ndarray, times: np.ndarray, period: float, scatter: float) -> np.ndarray:
    """The stamps from which on the clock stays ahead of all that went before, or behind it."""
    from scipy import ndimage

    ahead = times - rows * period
    extremes = (ndimage.minimum_filter1d, ndimage.maximum_filter1d)
    (low_before, high_before), (low_after, high_after) = (
        [extreme(ahead, _LASTING, mode="nearest", origin=origin)[part] for extreme in extremes]
        for origin, part in (((_LASTING - 1) // 2, slice(-1)), (-(_LASTING // 2), slice(1, None)))
    )
    grain = ndimage.maximum_filter1d(np.diff(rows), 5, mode="nearest")  # a coarse clock hides a small jump
    # A jump must exceed the clock's own step. On a fine clock, 0.6 periods lies between jitter and one lost row.
    least = period * np.where(grain > 1, 1.05 * grain, 0.6)
    for end in (least[:_LASTING], least[-_LASTING:]):  # too few stamps are left there to show a late one up
        np.maximum(end, 3 * scatter, out=end)
    back = (np.diff(times) < 0) & (low_before - high_after > least)
    return 1 + np.flatnonzero((low_after - high_before > least) | back)


def _slope(rows: np.ndarray, times: np.ndarray, cuts: np.ndarray) -> tuple[float, float, np.ndarray]:
    """One line for each run between cuts, all of one slope: that slope, its weight and the residuals."""
    run = np.searchsorted(cuts, np.arange(len(rows)), "right")
    # A coarse stamp that opens a run was due before the run began.
    used = np.ones(len(rows), bool)
    opening = np.r_[0, cuts]
    used[opening] = np.diff(rows, append=rows[-1] + 1)[opening] == 1
    run, rows, times = run[used], rows[used], times[used]
    sizes = np.maximum(1, np.bincount(run))
    x, y = (values - (np.bincount(run, values) / sizes)[run] for values in (rows, times))
    slope = float(x @ y / (x @ x)) if x.any() else np.nan
    return slope, float(x @ x), y - slope * x


def fit_line(stamps: np.ndarray) -> LineFit | None:
    """Fit one period to `stamps`, which has a number for each row and NaN where a row has no stamp.

    Returns None if fewer than three stamps differ. A period that is not above 0 means that they are out of order.
    """
    from scipy import ndimage  # slow to import, and the competition's files have no time column

    stamped = np.flatnonzero(np.isfinite(stamps))
    if len(stamped) < 3:
        return None
    times = stamps[stamped] - stamps[stamped[0]]
    steps = np.diff(times)
    new = np.r_[True, steps != 0]
    if new.sum() < 3:
        return None
    rows, times = stamped[new], times[new]
    period, steady = _first_guess(rows, times)
    if not period > 0 or ((steps < 0).mean() > 0.1 and np.median(np.abs(steps)) > 100 * period):
        return _DISORDER
    # One stamp that is a thousand periods from its neighbours was miswritten, since a real jump would last.
    wild = np.abs(times - ndimage.median_filter(times, 5, mode="nearest")) > 8 * _LASTING * period
    rows, times = rows[~wild], times[~wild]
    # Where equal stamps are rare and the other steps are even, neither rounding nor jitter explains them.
    even = (np.abs(steps - period) < 0.3 * period).mean() > 0.99
    repeats = stamped[~new] if even and (~new).mean() < 0.005 else stamped[:0]
    scatter = 0.0
    kept = rows - np.searchsorted(repeats, rows)
    for _ in range(2):  # the second pass looks for jumps with the scatter that the first has measured
        cuts = _cuts(kept, times, period, scatter)
        slope, weight, residuals = _slope(kept, times, cuts)
        if not slope > 0:
            return _DISORDER
        period, scatter = slope, float(np.ptp(np.quantile(residuals, [0.02, 0.98])))
    ahead, edges = times - kept * period, np.r_[0, cuts, len(rows)]
    jumps = [
        (int(rows[cut]), float(np.median(ahead[cut:end][:_LASTING]) - np.median(ahead[start:cut][-_LASTING:])))
        for start, cut, end in zip(edges, edges[1:], edges[2:], strict=False)
    ]
    strays = len(np.setdiff1d(1 + np.flatnonzero(np.diff(times) < 0), cuts)) * steady + int(wild.sum())
    return LineFit(period, weight, scatter, jumps, repeats.tolist(), strays)
