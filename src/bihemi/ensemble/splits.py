"""Splitting groups of rows into folds."""

import numpy as np


def balanced_folds(sizes: np.ndarray, n_folds: int, loads: np.ndarray | None = None) -> np.ndarray:
    """A fold for each group: the largest groups first, each to the lightest fold. `loads` are already there."""
    loads = np.zeros(n_folds) if loads is None else loads.astype(float)
    folds = np.empty(len(sizes), np.int64)
    for group in np.argsort(-sizes.astype(np.int64), kind="stable"):
        folds[group] = loads.argmin()
        loads[folds[group]] += sizes[group]
    return folds
