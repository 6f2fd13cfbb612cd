"""Level 3 is the average of three weighted means of level 2.

There may be several such models, each of which reads a subset of level 2. They are then averaged too.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bihemi.ensemble.auc import weights_for_auc
from bihemi.ensemble.bagging import draw_bags
from bihemi.ensemble.means import arithmetic_mean, geometric_mean, power_mean

MEANS = {"arithmetic": arithmetic_mean, "geometric": geometric_mean, "power": power_mean}
_MOST_ROWS = 40_000  # the search sorts them at every step, and neighbouring rows are near copies
_BAG_FRACTION = 0.6  # of the level-2 models: the subsets differ, and each still has most

Subsets = Sequence[list[int]]  # the places of the level-2 models that each level-3 model reads; none means one for all


def draw_subsets(n_models: int, n_bags: int, seed: int) -> list[list[int]]:
    """Draw the level-2 models that each of `n_bags` level-3 models reads. A single one needs no subset."""
    if n_bags == 1:
        return []
    return [bag.tolist() for bag in draw_bags(n_models, n_bags, _BAG_FRACTION, np.random.default_rng(seed))]


def _inputs(probabilities: np.ndarray, subsets: Subsets) -> Iterator[np.ndarray]:
    for subset in subsets or [list(range(len(probabilities)))]:
        yield probabilities[subset].astype(np.float64)


def fit_level3(probabilities: np.ndarray, shares: np.ndarray, subsets: Subsets = ()) -> dict[str, list[float]]:
    """Return each mean's weights, one subset after another. `probabilities` are (n_models, n_rows, n_events)."""
    rows = slice(None, None, -(-len(shares) // _MOST_ROWS))
    # One event that moves up by a quarter of the ranks gains this much. Following less than that fits noise.
    least_gain = 0.25 / max(1, (np.diff((shares > 0).astype(int), axis=0) > 0).sum())
    weights: dict[str, list[float]] = {name: [] for name in MEANS}
    for sample in _inputs(probabilities[:, rows], subsets):
        for name, mean in MEANS.items():
            weights[name] += weights_for_auc(mean, sample, shares[rows], least_gain).tolist()
    return weights


def level3_probabilities(
    weights: dict[str, list[float]], probabilities: np.ndarray, subsets: Subsets = ()
) -> dict[str, np.ndarray]:
    """Return each mean and, as `final`, their average, all as (n_rows, n_events).

    A stack without level 3 has no weights, and takes the plain mean.
    """
    n_bags = len(subsets) or 1
    means = {}
    for name, joined in weights.items():
        bags = zip(_inputs(probabilities, subsets), np.reshape(joined, (n_bags, -1)), strict=True)
        means[name] = np.divide(sum(MEANS[name](inputs, bag_weights) for inputs, bag_weights in bags), n_bags)
    return means | {"final": np.mean(list(means.values()) or probabilities, axis=0)}
