"""Weighted means of probabilities, over the first axis."""

import numpy as np

TINY = 1e-15


def arithmetic_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.tensordot(weights / weights.sum(), probabilities, axes=1)


def geometric_mean(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Not normalised over classes."""
    return np.exp(arithmetic_mean(np.log(np.maximum(probabilities, TINY)), weights))
