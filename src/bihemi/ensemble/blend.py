"""A rule for combining several models' class probabilities."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import softmax, xlogy

from bihemi.ensemble.means import TINY, arithmetic_mean


def kl_divergence(targets: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """sum(y ln(y / p)) over the last axis, with p clipped to [1e-15, 1 - 1e-15] and terms with y = 0 dropped."""
    clipped = np.clip(np.asarray(probabilities, np.float64), TINY, 1 - TINY)
    return xlogy(targets, targets / clipped).sum(axis=-1)


@dataclass(frozen=True)
class Blend:
    """`softmax(weights . ln p + bias)`, or the arithmetic mean with those weights."""

    mean: Literal["geometric", "arithmetic"]
    weights: tuple[float, ...]
    bias: tuple[float, ...]

    @classmethod
    def plain(cls, n_models: int, n_classes: int) -> "Blend":
        return cls("geometric", (1 / n_models,) * n_models, (0.0,) * n_classes)

    def __call__(self, probabilities: np.ndarray, available: np.ndarray | None = None) -> np.ndarray:
        """(models, rows, classes) to (rows, classes). Models that are not `available` cede their weight to the rest."""
        weights = np.array(self.weights)
        if available is not None:
            weights = weights * available * weights.sum() / (weights @ available)
        if self.mean == "arithmetic":
            return arithmetic_mean(probabilities, weights)
        return softmax(np.tensordot(weights, np.log(np.maximum(probabilities, TINY)), axes=1) + self.bias, axis=-1)
