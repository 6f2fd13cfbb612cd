"""Validation as a recipe's authors did it, to hold against the figures that they published."""

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.ensemble.blend import kl_divergence
from bihemi.hms.data.labels import shares, votes
from bihemi.hms.learning.sampling import group_rows
from bihemi.hms.members.recipe_schema import Rows


def validation_rows(labels: pl.DataFrame, method: str) -> np.ndarray:
    """(n_cases, rows per case)."""
    if method == "three-rows-max":  # bilzard's ablation: with replacement, and the same every time
        groups, rng = group_rows(labels, Rows()), np.random.default_rng(0)
        return np.column_stack([groups.draw(rng) for _ in range(3)])
    if method == "middle-row":  # VIPEEGNet's second stage
        return group_rows(labels, Rows("votes", "random-alike", 10)).middle()[:, None]
    rows = group_rows(labels, Rows("votes", "central", 9)).candidates  # the third place: each EEG's first such group
    return rows[np.unique(labels["eeg_id"].to_numpy()[rows], return_index=True)[1], None]


def authors_kl(labels: pl.DataFrame, logits: np.ndarray, method: str) -> float | None:
    """None if no row is of the kind that they scored."""
    rows = validation_rows(labels, method)
    if not len(rows):
        return None
    counts = votes(labels)[rows].sum(axis=1)
    losses = kl_divergence(shares(counts), softmax(logits[rows].max(axis=1), axis=1))
    return float(np.average(losses, weights=counts.sum(axis=1) if method == "three-rows-max" else None))
