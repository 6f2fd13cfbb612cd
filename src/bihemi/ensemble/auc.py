"""Measure the area under the ROC curve, and find weights that maximise it."""

from collections.abc import Callable
from itertools import product

import numpy as np

_WEIGHTS_TRIED = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0)
_SWEEPS = 2


def auc_of_counts(positive: np.ndarray, negative: np.ndarray) -> float:
    """Return the AUC from the counts of both outcomes at each distinct score, from the lowest. NaN if one has none."""
    if not (positive.any() and negative.any()):
        return np.nan
    negative_below = negative.cumsum() - negative / 2  # a tie counts half
    return float(positive @ negative_below / (positive.sum() * negative.sum()))


def mean_auc(shares: np.ndarray, scores: np.ndarray) -> float:
    """Return the mean AUC of the columns that have both outcomes, or NaN if none has.

    Both arrays are (rows, columns). A row may stand for several samples with one score, and `shares` is the part of
    them that is positive.
    """
    areas = []
    for share, score in zip(shares.T, scores.T, strict=True):
        _, rank = np.unique(score, return_inverse=True)
        areas.append(auc_of_counts(np.bincount(rank, share), np.bincount(rank, 1 - share)))
    areas = [area for area in areas if not np.isnan(area)]
    return float(np.mean(areas)) if areas else np.nan


def weights_for_auc(
    mean: Callable[[np.ndarray, np.ndarray], np.ndarray],
    probabilities: np.ndarray,
    shares: np.ndarray,
    least_gain: float = 0.0,
) -> np.ndarray:
    """Return a weight in [0, 3] for each model, chosen so that the models' `mean` has a high AUC.

    `probabilities` are (models, rows, columns), and `shares` are as in `mean_auc`. AUC has no gradient, so one weight
    moves at a time, and a move is kept if it gains more than `least_gain`.
    """
    n_models = len(probabilities)
    weights = np.ones(n_models)
    best_area = mean_auc(shares, mean(probabilities, weights))
    for _, model, value in product(range(_SWEEPS), range(n_models), _WEIGHTS_TRIED):
        tried = weights.copy()
        tried[model] = value
        if not tried.any():
            continue
        area = mean_auc(shares, mean(probabilities, tried))
        if area > best_area + least_gain:
            weights = tried
            best_area = area
    return weights
