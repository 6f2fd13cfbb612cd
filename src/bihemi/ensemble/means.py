"""Take weighted means of probabilities. Their first axis is the models', and the weights are (models,)."""

import numpy as np

TINY = 1e-15  # stands in for a probability of 0


def safe_log(probabilities: np.ndarray) -> np.ndarray:
    """Return the natural logarithms of these probabilities, which are finite even for 0."""
    return np.log(np.maximum(probabilities, TINY))


def arithmetic_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean over the models. The weights need not sum to one."""
    return np.tensordot(weights / weights.sum(), probabilities, axes=1)


def geometric_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted geometric mean over the models. It is not normalised over the classes."""
    return np.exp(arithmetic_mean(safe_log(probabilities), weights))


def power_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Barachant and Cycon's third mean, sigmoid(sum(p_i ** w_i)) over the models i."""
    other_axes = tuple(range(1, probabilities.ndim))
    exponents = np.expand_dims(weights, other_axes)
    total = (probabilities**exponents).sum(axis=0)
    return 1 / (1 + np.exp(-total))
