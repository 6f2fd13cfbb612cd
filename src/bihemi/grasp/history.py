"""Looking back, and never ahead."""

import numpy as np
from scipy.signal import lfilter


class Tape:
    """Several series of (n_times, n_features), end to end. Before the start of its own series, a row's past is zero."""

    def __init__(self, series: list[np.ndarray]) -> None:
        self.values = np.concatenate(series)
        self.starts = np.cumsum([0, *map(len, series)])[:-1]

    def rows(self, positions: list[np.ndarray]) -> np.ndarray:
        """Positions in each series, as row numbers of the tape."""
        return np.concatenate([start + each for start, each in zip(self.starts, positions, strict=True)])

    def past(self, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """(n_rows, n_lags, n_features) in float32."""
        wanted = rows[:, None] - lags
        first = self.starts[np.searchsorted(self.starts, rows, "right") - 1]
        out = self.values[np.maximum(wanted, 0)].astype(np.float32, copy=False)
        out[wanted < first[:, None]] = 0
        return out


def lags_for(seconds: float, points: int, rate: float, spacing: str = "linear") -> np.ndarray:
    """How many rows back to look, oldest first and ending at 0. Logarithmic spacing favours the recent past."""
    longest = seconds * rate
    lags = np.linspace(0, longest, points) if spacing == "linear" else np.geomspace(1, longest + 1, points) - 1
    return np.unique(lags.round().astype(int))[::-1]


def running_mean(x: np.ndarray, memory: float, prior: np.ndarray | float = 0.0, prior_rows: float = 0.0) -> np.ndarray:
    """The mean of the rows so far, whose weights fade by 1/e in `memory` rows. `prior_rows` of `prior` come first."""
    fading = np.exp(-1 / memory)
    faded = prior_rows * fading ** np.arange(1, len(x) + 1).reshape(-1, *[1] * (x.ndim - 1))
    totals, counts = (lfilter([1], [1, -fading], each, axis=0) for each in (x, np.ones_like(faded)))
    return ((totals + faded * prior) / (counts + faded)).astype(np.float32)


def held_shares(events: np.ndarray, positions: np.ndarray, step: int) -> np.ndarray:
    """For how much of the `step` samples from each position, while its output is held, each event is on."""
    totals = np.vstack([np.zeros((1, events.shape[1])), events.cumsum(axis=0)])
    ends = np.minimum(positions + step, len(events))
    return ((totals[ends] - totals[positions]) / (ends - positions)[:, None]).astype(np.float32)
