"""The report's tables: each score with an interval from resampling patients."""

from typing import NamedTuple

import numpy as np
import polars as pl

from bihemi.ensemble.blend import kl_divergence
from bihemi.hms.data.labels import is_high_vote, shares, votes
from bihemi.hms.data.metrics import losses_by_eeg
from bihemi.hms.data.traces import CLASS_NAMES

_RESAMPLES = 1000


class Interval(NamedTuple):
    value: float
    low: float | None  # None with one patient
    high: float | None


def bootstrap(losses: np.ndarray, weights: np.ndarray, patients: np.ndarray) -> Interval | None:
    """The weighted mean and its 95% interval. Whole patients are drawn, since their rows are not independent."""
    if not len(losses):
        return None
    index = np.unique(patients, return_inverse=True)[1]
    sums, totals = np.bincount(index, losses * weights), np.bincount(index, weights)
    if len(sums) == 1:
        return Interval(float(sums[0] / totals[0]), None, None)
    draws = np.random.default_rng(0).integers(0, len(sums), (_RESAMPLES, len(sums)))
    low, high = np.quantile(sums[draws].sum(axis=1) / totals[draws].sum(axis=1), [0.025, 0.975])
    return Interval(float(sums.sum() / totals.sum()), float(low), float(high))


def score_tables(rows: pl.DataFrame, probabilities: np.ndarray) -> dict[str, dict[str, Interval | None]]:
    """One model's line of each table: by table title, then by column."""
    counts, high = votes(rows), is_high_vote(rows)
    eegs, losses = losses_by_eeg(rows, probabilities, high)
    folds, consensus = eegs["fold"].to_numpy(), votes(eegs).argmax(axis=1)

    def mean(eegs: pl.DataFrame, losses: np.ndarray) -> Interval | None:
        return bootstrap(losses, np.ones(len(losses)), eegs["patient_id"].to_numpy())

    def of(chosen: np.ndarray) -> Interval | None:
        return mean(eegs.filter(chosen), losses[chosen])

    by_row = kl_divergence(shares(counts), probabilities)
    return {
        "Overall": {
            "High-vote KL": mean(eegs, losses),
            "The same for rows with few votes": mean(*losses_by_eeg(rows, probabilities, ~high)),
            "Vote-weighted KL": bootstrap(by_row, counts.sum(axis=1), rows["patient_id"].to_numpy()),
        },
        "High-vote KL by fold": {f"Fold {n}": of(folds == n) for n in sorted(set(rows["fold"]))},
        "High-vote KL by consensus class": {name: of(consensus == n) for n, name in enumerate(CLASS_NAMES)},
    }
