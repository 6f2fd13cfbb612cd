"""Draw bags, which are the random subsets on which a model is fitted again before the fits are averaged."""

import numpy as np


def draw_bags(n_items: int, n_bags: int, fraction: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Return `n_bags` sorted subsets of `range(n_items)`, each with `fraction` of the items and at least one."""
    size = min(n_items, max(1, round(fraction * n_items)))
    return [np.sort(rng.choice(n_items, size, replace=False)) for _ in range(n_bags)]
