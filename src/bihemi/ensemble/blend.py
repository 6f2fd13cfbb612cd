"""A blend is a rule for combining several models' class probabilities."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import softmax, xlogy

from bihemi.ensemble.means import TINY, arithmetic_mean, safe_log


def kl_divergence(targets: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return each row's KL divergence, sum(y ln(y / p)) over the last axis, for targets y and probabilities p.

    Probabilities are clipped to [1e-15, 1 - 1e-15], and terms with y = 0 are dropped.
    """
    clipped = np.clip(np.asarray(probabilities, np.float64), TINY, 1 - TINY)
    return xlogy(targets, targets / clipped).sum(axis=-1)


@dataclass(frozen=True)
class Blend:
    """A geometric blend is `softmax(weights . ln p + bias)`, and an arithmetic one is the weighted mean of p."""

    mean: Literal["geometric", "arithmetic"]
    weights: tuple[float, ...]  # one for each model
    bias: tuple[float, ...]  # one for each class

    @classmethod
    def plain(cls, n_models: int, n_classes: int) -> "Blend":
        """Return the geometric blend with equal weights and no bias."""
        return cls("geometric", (1 / n_models,) * n_models, (0.0,) * n_classes)

    def __call__(self, probabilities: np.ndarray, available: np.ndarray | None = None) -> np.ndarray:
        """Blend probabilities of shape (models, rows, classes) into (rows, classes).

        Models outside the mask `available`, (models,), cede their weight to the rest.
        """
        weights = np.array(self.weights)
        if available is not None:
            weights = weights * available * weights.sum() / (weights @ available)
        if self.mean == "arithmetic":
            return arithmetic_mean(probabilities, weights)
        logits = np.tensordot(weights, safe_log(probabilities), axes=1) + self.bias
        return softmax(logits, axis=-1)
