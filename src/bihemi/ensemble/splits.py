"""Split groups of rows into folds."""

import numpy as np


def balanced_folds(sizes: np.ndarray, n_folds: int, loads: np.ndarray | None = None) -> np.ndarray:
    """Return a fold for each group, so that the folds are of about equal size.

    The groups, whose `sizes` are (n_groups,), are taken from the largest down, and each goes to the lightest fold.
    `loads`, (n_folds,), is what the folds hold already.
    """
    loads = np.zeros(n_folds) if loads is None else loads.astype(float)
    folds = np.empty(len(sizes), np.int64)
    largest_first = np.argsort(-sizes.astype(np.int64), kind="stable")
    for group in largest_first:
        lightest = loads.argmin()
        folds[group] = lightest
        loads[lightest] += sizes[group]
    return folds
