"""The report's tables: each score with an interval from resampling patients."""

from typing import NamedTuple

import numpy as np
import polars as pl

from bihemi.ensemble.blend import kl_divergence
from bihemi.hms.data.labels import is_high_vote, shares, votes
from bihemi.hms.data.metrics import high_vote_losses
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
    counts, patients, high = votes(rows), rows["patient_id"].to_numpy(), is_high_vote(rows)
    losses = kl_divergence(shares(counts), probabilities)

    def weighted(chosen: np.ndarray) -> Interval | None:
        return bootstrap(losses[chosen], counts.sum(axis=1)[chosen], patients[chosen])

    per_eeg, eeg_patients = high_vote_losses(rows, probabilities)
    return {
        "Overall and by vote band": {
            "High-vote KL": bootstrap(per_eeg, np.ones(len(per_eeg)), eeg_patients),
            "Vote-weighted KL": weighted(np.ones(len(rows), bool)),
            "Rows with few votes": weighted(~high),
            "Rows with many votes": weighted(high),
        },
        "Vote-weighted KL by fold": {
            f"Fold {n}": weighted(rows["fold"].to_numpy() == n) for n in sorted(set(rows["fold"]))
        },
        "Vote-weighted KL by consensus class": {
            name: weighted(counts.argmax(axis=1) == n) for n, name in enumerate(CLASS_NAMES)
        },
    }
