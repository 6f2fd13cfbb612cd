"""Which columns of someone else's table hold its predictions.

The rule: they are the one set of six columns, named after the classes with any common prefix and suffix, that holds
probabilities and is not the true votes. Many people save those votes too, often under the `*_vote` names.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import CLASSES, VOTE_COLUMNS
from bihemi.hms.data.vote_counts import SUM_TOLERANCE
from bihemi.tables.cells import column_key

_SAME_SHARE = 0.006  # true shares that were saved with two decimals lie this close to the labels'


class OnlyVotesError(BihemiError):
    """The table holds the labels themselves, and no prediction."""


def class_column_sets(names: Sequence[str]) -> dict[str, list[str]]:
    """Each set of six columns in the order of the classes, by what their names share, such as `pred_*_vote`."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        for label in (label for label in CLASSES if label in column_key(name)):
            found.setdefault(column_key(name).replace(label, "*", 1), {})[label] = name
    return {pattern: [six[label] for label in CLASSES] for pattern, six in found.items() if len(six) == len(CLASSES)}


def _are_the_votes(values: np.ndarray, rows: np.ndarray, true_shares: np.ndarray) -> bool:
    """Most rows count, since votes that were pooled over an EEG differ from a row's own in some."""
    with np.errstate(invalid="ignore", divide="ignore"):
        own = values[rows] / values[rows].sum(axis=1, keepdims=True)
    is_same = (np.abs(own - true_shares) <= _SAME_SHARE).all(axis=1)
    return len(np.unique(rows[is_same])) > len(np.unique(rows[np.isfinite(own).all(axis=1)])) / 2


def _are_probabilities(values: np.ndarray) -> bool:
    """In most rows that are filled. The others are for the caller to report."""
    filled = values[np.nan_to_num(values).any(axis=1)]
    fits = (filled >= 0).all(axis=1) & (np.abs(filled.sum(axis=1) - 1) <= SUM_TOLERANCE)
    return bool(fits.sum() > len(filled) / 2)


def find_predictions(
    what: object, names: Sequence[str], read: Callable[[str], np.ndarray], rows: np.ndarray, true_shares: np.ndarray
) -> list[str]:
    """The six columns of the table `what`, among its `names`. `read` gives a column's numbers.

    `true_shares`, (n, 6), are labels of the table's `rows`, (n,). A row may have several, or none.
    """
    sets = class_column_sets(names)
    if not sets:
        raise BihemiError(
            f"{what}: no column {listing(name for name in VOTE_COLUMNS if name not in names)} (found "
            f"{listing(names, 24)}); name six columns after the classes, with any common prefix or suffix"
        )
    values = {pattern: np.column_stack([read(name) for name in six]) for pattern, six in sets.items()}
    others = [pattern for pattern in sets if not _are_the_votes(values[pattern], rows, true_shares)]
    if not others:
        raise OnlyVotesError(
            f"{what}: {listing(sets)} equal the labels, so these are the true votes and no predictions; "
            "add the model's probabilities, in columns such as pred_seizure"
        )
    candidates = [pattern for pattern in others if _are_probabilities(values[pattern])] or others
    if len(candidates) > 1:
        raise BihemiError(f"{what}: {' and '.join(map(repr, candidates))} could each be the predictions; keep one set")
    return sets[candidates[0]]
