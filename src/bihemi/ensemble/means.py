"""Weighted means of probabilities, over the first axis."""

import numpy as np

TINY = 1e-15


def arithmetic_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.tensordot(weights / weights.sum(), probabilities, axes=1)


def geometric_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Not normalised over classes."""
    return np.exp(arithmetic_mean(np.log(np.maximum(probabilities, TINY)), weights))


def power_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Barachant and Cycon's third mean: sigmoid(sum(x_i ** w_i))."""
    exponents = weights.reshape(-1, *[1] * (probabilities.ndim - 1))
    return 1 / (1 + np.exp(-(probabilities**exponents).sum(axis=0)))
