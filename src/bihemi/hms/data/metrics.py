"""Kaggle's rules for probabilities, and the two validation scores."""

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.ensemble.blend import kl_divergence
from bihemi.ensemble.means import TINY
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import VOTE_COLUMNS, is_high_vote, shares, votes, with_votes


def check_probabilities(probabilities: np.ndarray, what: object) -> None:
    """Raise unless `probabilities`, (n_rows, 6), keep Kaggle's rules: values in [0, 1] that sum to 1 within 1e-5.

    `what` names them at the start of the message.
    """

    def refuse(bad_rows: np.ndarray | np.bool_, cause: str) -> None:
        if bad_rows.any():
            raise BihemiError(f"{what}: row {bad_rows.argmax() + 1} {cause}, so Kaggle would reject it")

    in_range = ((probabilities >= 0) & (probabilities <= 1)).all(axis=1)
    refuse(~in_range, "has a value that is missing or outside [0, 1]")
    refuse(np.abs(probabilities.sum(axis=1) - 1) > 1e-5, "does not sum to 1")


def seeded_rows(labels: pl.DataFrame, per_eeg: int) -> np.ndarray:
    """Return a mask of up to `per_eeg` rows of each EEG.

    The rows are chosen by a hash of their ids, so an EEG's draw does not depend on the other EEGs or on their order.
    """
    eeg_ids = labels["eeg_id"].to_numpy().astype(np.uint64)
    sub_ids = labels["eeg_sub_id"].to_numpy().astype(np.uint64)
    draw = eeg_ids * np.uint64(1009) + sub_ids
    for _ in range(3):
        draw = (draw ^ (draw >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    ranks = labels.with_columns(draw=draw).select(pl.col("draw").rank("ordinal").over("eeg_id"))
    return ranks.to_series().to_numpy() <= per_eeg


def by_eeg(labels: pl.DataFrame, probabilities: np.ndarray) -> tuple[pl.DataFrame, np.ndarray]:
    """Return one row for each EEG, as the test set has: up to three of its rows, votes pooled and logits averaged.

    `probabilities` are (..., rows, 6), and come back as (..., EEGs, 6). Other columns are those of the first row drawn.
    """
    rows = np.flatnonzero(seeded_rows(labels, 3))
    eeg_ids = labels["eeg_id"].to_numpy()[rows]
    _, first_rows, eeg_of_row = np.unique(eeg_ids, return_index=True, return_inverse=True)
    counts = np.zeros((len(first_rows), len(VOTE_COLUMNS)))
    np.add.at(counts, eeg_of_row, votes(labels)[rows])

    drawn = np.moveaxis(probabilities, -2, 0)[rows]  # (rows, ..., 6), since `np.add.at` sums along the first axis
    logit_sums = np.zeros(probabilities.shape[:-2] + counts.shape)
    np.add.at(np.moveaxis(logit_sums, -2, 0), eeg_of_row, np.log(np.maximum(drawn, TINY)))
    mean_logits = logit_sums / np.bincount(eeg_of_row)[:, None]
    return with_votes(labels[rows[first_rows]], counts), softmax(mean_logits, axis=-1)


def losses_by_eeg(labels: pl.DataFrame, probabilities: np.ndarray, rows: np.ndarray) -> tuple[pl.DataFrame, np.ndarray]:
    """Return the EEGs of the mask `rows`, as `by_eeg` gives them, and the KL divergence of each."""
    eegs, pooled = by_eeg(labels.filter(rows), probabilities[rows])
    return eegs, kl_divergence(shares(votes(eegs)), pooled)


def validation_scores(labels: pl.DataFrame, probabilities: np.ndarray) -> dict[str, float | None]:
    """Return the two scores of `probabilities`, (n_rows, 6).

    `high_vote_kl` tracks the leaderboard, and is None without high-vote rows. `vote_weighted_kl` is over all rows.
    """
    _, eeg_losses = losses_by_eeg(labels, probabilities, is_high_vote(labels))
    counts = votes(labels)
    row_losses = kl_divergence(shares(counts), probabilities)
    return {
        "high_vote_kl": float(eeg_losses.mean()) if len(eeg_losses) else None,
        "vote_weighted_kl": float(np.average(row_losses, weights=counts.sum(axis=1))),
    }
