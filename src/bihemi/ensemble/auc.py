"""The area under the ROC curve, and weights that maximise it."""

from collections.abc import Callable

import numpy as np

_WEIGHTS_TRIED = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0)
_SWEEPS = 2


def mean_auc(shares: np.ndarray, scores: np.ndarray) -> float:
    """The mean over the columns of (rows, columns) that have both outcomes; NaN if none has.

    A row may stand for several samples with one score: `shares` is then the part of them that is positive.
    """
    areas = []
    for share, score in zip(shares.T, scores.T, strict=True):
        rank = np.unique(score, return_inverse=True)[1]
        positive, negative = np.bincount(rank, share), np.bincount(rank, 1 - share)
        if positive.any() and negative.any():
            areas.append(positive @ (negative.cumsum() - negative / 2) / (positive.sum() * negative.sum()))
    return float(np.mean(areas)) if areas else np.nan


def weights_for_auc(
    mean: Callable[[np.ndarray, np.ndarray], np.ndarray],
    probabilities: np.ndarray,
    shares: np.ndarray,
    least_gain: float = 0.0,
) -> np.ndarray:
    """A weight in [0, 3] for each of (models, rows, columns). AUC has no gradient, so one weight moves at a time."""
    weights = np.ones(len(probabilities))
    best = mean_auc(shares, mean(probabilities, weights))
    for model in list(range(len(weights))) * _SWEEPS:
        for value in _WEIGHTS_TRIED:
            trial = np.where(np.arange(len(weights)) == model, value, weights)
            if trial.any() and (area := mean_auc(shares, mean(probabilities, trial))) > best + least_gain:
                weights, best = trial, area
    return weights
