"""Compute the report's tables, in which each score has an interval from resampling patients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bihemi.ensemble.blend import kl_divergence
from bihemi.hms.analysis.intervals import Interval, bootstrap
from bihemi.hms.analysis.oof_groups import NEARLY_ALL
from bihemi.hms.analysis.report.predictions import Predictions
from bihemi.hms.data.labels import is_high_vote, shares, votes
from bihemi.hms.data.metrics import losses_by_eeg
from bihemi.hms.data.traces import CLASS_NAMES


class Difference(NamedTuple):
    """By how much a model's KL exceeds the best group's, on the EEGs that both have predicted."""

    n_eegs: int
    interval: Interval | None  # None if they share no EEG


class Ranking(NamedTuple):
    """The best group, and each other model's difference from it, by the model's name."""

    best: str
    differences: dict[str, Difference]
    high_votes_only: bool  # which is so unless no model has predicted a high-vote row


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


def differences_from_best(models: dict[str, Predictions], groups: Sequence[str]) -> Ranking:
    """Compare each model with the best of `groups`, EEG by EEG, so that the EEGs' own difficulty cancels.

    A group with fewer folds than another cannot be the best, since its folds may be the easy ones.
    """
    high_votes_only = any(is_high_vote(models[name].rows).any() for name in groups)
    losses = {}
    for name, (rows, probabilities) in models.items():
        scored = is_high_vote(rows) if high_votes_only else np.ones(len(rows), bool)
        eegs, eeg_losses = losses_by_eeg(rows, probabilities, scored)
        losses[name] = eegs.select("eeg_id", "patient_id").with_columns(loss=eeg_losses)

    widest = max((losses[name]["eeg_id"] for name in groups), key=len)
    on_widest = {name: losses[name].filter(pl.col("eeg_id").is_in(widest.to_list())) for name in groups}
    complete = [name for name in groups if len(on_widest[name]) >= NEARLY_ALL * len(widest)]
    best = min(complete, key=lambda name: on_widest[name]["loss"].to_numpy().mean())

    best_losses = losses.pop(best).select("eeg_id", best_loss="loss")
    differences = {}
    for name, its_losses in losses.items():
        pairs = its_losses.join(best_losses, on="eeg_id")
        excess = (pairs["loss"] - pairs["best_loss"]).to_numpy()
        differences[name] = Difference(len(pairs), _mean_over_eegs(pairs, excess))
    return Ranking(best, differences, high_votes_only)
