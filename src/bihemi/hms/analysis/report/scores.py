"""Compute the report's tables, in which each score has an interval from resampling patients."""

from typing import NamedTuple

import numpy as np
import polars as pl

from bihemi.ensemble.blend import kl_divergence
from bihemi.hms.data.labels import is_high_vote, shares, votes
from bihemi.hms.data.metrics import losses_by_eeg
from bihemi.hms.data.traces import CLASS_NAMES

_RESAMPLES = 1000


class Interval(NamedTuple):
    """A score with the ends of its 95% interval, which are None if there is only one patient."""

    value: float
    low: float | None
    high: float | None


def bootstrap(losses: np.ndarray, weights: np.ndarray, patients: np.ndarray) -> Interval | None:
    """Return the weighted mean of the losses with its 95% interval, or None if there are no losses.

    All three arrays are (rows,). Whole patients are drawn, since their rows are not independent.
    """
    if not len(losses):
        return None
    _, patient_of_row = np.unique(patients, return_inverse=True)
    loss_sums = np.bincount(patient_of_row, losses * weights)
    weight_sums = np.bincount(patient_of_row, weights)
    mean = float(loss_sums.sum() / weight_sums.sum())
    n_patients = len(loss_sums)
    if n_patients == 1:
        return Interval(mean, None, None)
    draws = np.random.default_rng(0).integers(0, n_patients, (_RESAMPLES, n_patients))
    resampled_means = loss_sums[draws].sum(axis=1) / weight_sums[draws].sum(axis=1)
    low, high = np.quantile(resampled_means, [0.025, 0.975])
    return Interval(mean, float(low), float(high))


def _mean_over_eegs(eegs: pl.DataFrame, losses: np.ndarray) -> Interval | None:
    return bootstrap(losses, np.ones(len(losses)), eegs["patient_id"].to_numpy())


def score_tables(rows: pl.DataFrame, probabilities: np.ndarray) -> dict[str, dict[str, Interval | None]]:
    """Score one model's probabilities, (rows, 6). Returns its line of each table, by title and then by column."""
    high_vote = is_high_vote(rows)
    eegs, losses = losses_by_eeg(rows, probabilities, high_vote)
    few_vote_eegs, few_vote_losses = losses_by_eeg(rows, probabilities, ~high_vote)
    counts = votes(rows)
    row_losses = kl_divergence(shares(counts), probabilities)
    overall = {
        "High-vote KL": _mean_over_eegs(eegs, losses),
        "The same for rows with few votes": _mean_over_eegs(few_vote_eegs, few_vote_losses),
        "Vote-weighted KL": bootstrap(row_losses, counts.sum(axis=1), rows["patient_id"].to_numpy()),
    }

    by_fold = {}
    for fold in sorted(set(rows["fold"])):
        in_fold = eegs["fold"].to_numpy() == fold
        by_fold[f"Fold {fold}"] = _mean_over_eegs(eegs.filter(in_fold), losses[in_fold])

    by_class = {}
    consensus = votes(eegs).argmax(axis=1)
    for index, name in enumerate(CLASS_NAMES):
        in_class = consensus == index
        by_class[name] = _mean_over_eegs(eegs.filter(in_class), losses[in_class])

    return {"Overall": overall, "High-vote KL by fold": by_fold, "High-vote KL by consensus class": by_class}
