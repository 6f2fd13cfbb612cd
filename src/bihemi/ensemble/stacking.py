"""Fit weights for several detectors' outputs, from few positives."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

_TRIAL_PENALTY = 30.0  # worth about a hundred trials, so a small validation set leaves the weights near equal


def non_negative_logistic(
    x: np.ndarray, shares: np.ndarray, row_weights: np.ndarray | float, penalty: float, centre: float = 0.0
) -> np.ndarray:
    """Fit a logistic regression, and return a weight for each model followed by the bias, (n_models + 1,).

    No weight is negative, which scikit-learn cannot ensure: a model that does worse than chance on a few positives
    will not go on doing so.

    Args:
        x: The models' outputs, (n_rows, n_models).
        shares: The part of each row that is positive, (n_rows,).
        row_weights: How much each row counts, or one number for all.
        penalty: How strongly the weights are pulled towards `centre`.
        centre: The weight that a model gets if the data say nothing about it.
    """
    x = x.astype(np.float64)
    n_models = x.shape[1]

    def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        weights, bias = parameters[:-1], parameters[-1]
        logits = x @ weights + bias
        excess = weights - centre
        cross_entropy = np.sum(row_weights * (np.logaddexp(0, logits) - shares * logits))
        loss = cross_entropy + penalty / 2 * excess @ excess
        slopes = row_weights * (expit(logits) - shares)
        return loss, np.r_[slopes @ x + penalty * excess, slopes.sum()]

    bounds = [(0, None)] * n_models + [(None, None)]
    return minimize(loss_and_gradient, np.zeros(n_models + 1), jac=True, bounds=bounds).x


def balanced_weights(logits: np.ndarray, is_target: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the weights, (n_models,), and the bias that combine the logits as if both classes were equally common.

    `logits` are (n_trials, n_models), and each model's may be on any scale. The mask `is_target` is (n_trials,).
    """
    mean = logits.mean(axis=0)
    spread = logits.std(axis=0) + 1e-9
    standardised = (logits - mean) / spread
    class_shares = np.where(is_target, is_target.mean(), 1 - is_target.mean())  # of each trial's own class
    found = non_negative_logistic(standardised, is_target, 0.5 / class_shares, _TRIAL_PENALTY, centre=1 / len(mean))
    weights = found[:-1] / spread
    bias = float(found[-1] - mean @ weights)
    return weights, bias
