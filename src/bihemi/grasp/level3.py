"""Level 3: the average of three weighted means of level 2."""

import numpy as np

from bihemi.ensemble.auc import weights_for_auc
from bihemi.ensemble.means import arithmetic_mean, geometric_mean, power_mean

MEANS = {"arithmetic": arithmetic_mean, "geometric": geometric_mean, "power": power_mean}
_MOST_ROWS = 40_000  # the search sorts them at every step, and neighbouring rows are near copies


def fit_level3(probabilities: np.ndarray, shares: np.ndarray) -> dict[str, list[float]]:
    """`probabilities` are (n_models, n_rows, n_events)."""
    rows = slice(None, None, -(-len(shares) // _MOST_ROWS))
    sample = probabilities[:, rows].astype(np.float64)
    # One event that moves up by a quarter of the ranks gains this much. Following less than that fits noise.
    least_gain = 0.25 / max(1, (np.diff((shares > 0).astype(int), axis=0) > 0).sum())
    return {name: weights_for_auc(mean, sample, shares[rows], least_gain).tolist() for name, mean in MEANS.items()}


def level3_probabilities(weights: dict[str, list[float]], probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """Each mean and, as `final`, their average. A stack without level 3 has no weights, and takes the plain mean."""
    means = {name: MEANS[name](probabilities.astype(np.float64), np.array(each)) for name, each in weights.items()}
    return means | {"final": np.mean(list(means.values()) or probabilities, axis=0)}
