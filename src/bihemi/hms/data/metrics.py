"""Kaggle's rules for probabilities, and the two validation scores."""

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.ensemble.blend import kl_divergence
from bihemi.ensemble.means import TINY
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import VOTE_COLUMNS, is_high_vote, shares, votes, with_votes


def check_probabilities(probabilities: np.ndarray, what: object) -> None:
    """Kaggle's rules: values in [0, 1], and rows that sum to 1 within 1e-5."""
    outside = ~((probabilities >= 0) & (probabilities <= 1)).all(axis=1)
    unbalanced = np.abs(probabilities.sum(axis=1) - 1) > 1e-5
    for bad, cause in ((outside, "has a value that is missing or outside [0, 1]"), (unbalanced, "does not sum to 1")):
        if bad.any():
            raise BihemiError(f"{what}: row {bad.argmax() + 1} {cause}, so Kaggle would reject it")


def seeded_rows(labels: pl.DataFrame, per_eeg: int) -> np.ndarray:
    """A mask of up to `per_eeg` rows of each EEG. An EEG's draw does not depend on the other EEGs or on their order."""
    draw = labels["eeg_id"].to_numpy().astype(np.uint64) * np.uint64(1009) + labels["eeg_sub_id"].to_numpy().astype(
        np.uint64
    )
    for _ in range(3):
        draw = (draw ^ (draw >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    ranks = labels.with_columns(draw=draw).select(pl.col("draw").rank("ordinal").over("eeg_id"))
    return ranks.to_series().to_numpy() <= per_eeg


def by_eeg(labels: pl.DataFrame, probabilities: np.ndarray) -> tuple[pl.DataFrame, np.ndarray]:
    """One row for each EEG, as the test set has: up to three of its rows, with votes pooled and logits averaged.

    `probabilities` are (..., rows, 6), and come back as (..., EEGs, 6). Other columns are those of the first row drawn.
    """
    rows = np.flatnonzero(seeded_rows(labels, 3))
    _, first, eeg = np.unique(labels["eeg_id"].to_numpy()[rows], return_index=True, return_inverse=True)
    counts = np.zeros((len(first), len(VOTE_COLUMNS)))
    np.add.at(counts, eeg, votes(labels)[rows])
    sums = np.zeros((*probabilities.shape[:-2], *counts.shape))
    np.add.at(np.moveaxis(sums, -2, 0), eeg, np.log(np.maximum(np.moveaxis(probabilities, -2, 0)[rows], TINY)))
    return with_votes(labels[rows[first]], counts), softmax(sums / np.bincount(eeg)[:, None], axis=-1)


def losses_by_eeg(labels: pl.DataFrame, probabilities: np.ndarray, rows: np.ndarray) -> tuple[pl.DataFrame, np.ndarray]:
    """The EEGs of the mask `rows`, as `by_eeg` gives them, and the KL of each."""
    eegs, pooled = by_eeg(labels.filter(rows), probabilities[rows])
    return eegs, kl_divergence(shares(votes(eegs)), pooled)


def validation_scores(labels: pl.DataFrame, probabilities: np.ndarray) -> dict[str, float | None]:
    """`high_vote_kl` (None without such rows), which tracks the leaderboard, and `vote_weighted_kl` over all rows."""
    counts, high = votes(labels), losses_by_eeg(labels, probabilities, is_high_vote(labels))[1]
    return {
        "high_vote_kl": float(high.mean()) if len(high) else None,
        "vote_weighted_kl": float(np.average(kl_divergence(shares(counts), probabilities), weights=counts.sum(axis=1))),
    }
