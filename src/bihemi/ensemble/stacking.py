"""Weights for several detectors' outputs, from few positives."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

_TRIAL_PENALTY = 30.0  # worth about a hundred trials, so a small validation set leaves the weights near equal


def non_negative_logistic(
    x: np.ndarray, shares: np.ndarray, row_weights: np.ndarray | float, penalty: float, centre: float = 0.0
) -> np.ndarray:
    """A weight for each column of `x`, pulled towards `centre`, and then a bias.

    No weight is negative, which scikit-learn cannot ensure: a model that does worse than chance on a few positives
    will not go on doing so.
    """
    x = x.astype(np.float64)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logits, excess = x @ values[:-1] + values[-1], values[:-1] - centre
        slopes = row_weights * (expit(logits) - shares)
        total = np.sum(row_weights * (np.logaddexp(0, logits) - shares * logits)) + penalty / 2 * excess @ excess
        return total, np.r_[slopes @ x + penalty * excess, slopes.sum()]

    return minimize(loss, np.zeros(x.shape[1] + 1), jac=True, bounds=[(0, None)] * x.shape[1] + [(None, None)]).x


def balanced_weights(logits: np.ndarray, is_target: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights and a bias for (n_trials, n_models) on any scales, as if both classes were equally common."""
    mean, spread = logits.mean(axis=0), logits.std(axis=0) + 1e-9
    balance = 0.5 / np.where(is_target, is_target.mean(), 1 - is_target.mean())
    found = non_negative_logistic((logits - mean) / spread, is_target, balance, _TRIAL_PENALTY, 1 / len(mean))
    weights = found[:-1] / spread
    return weights, float(found[-1] - mean @ weights)
