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
    """Return each set of six columns in the order of the classes, by what their names share, such as `pred_*_vote`."""
    found: dict[str, dict[str, str]] = {}  # the columns by pattern and class
    for name in names:
        key = column_key(name)
        for label in CLASSES:
            if label in key:
                pattern = key.replace(label, "*", 1)
                found.setdefault(pattern, {})[label] = name
    sets = {}
    for pattern, by_class in found.items():
        if len(by_class) == len(CLASSES):
            sets[pattern] = [by_class[label] for label in CLASSES]
    return sets


def _are_the_votes(values: np.ndarray, rows: np.ndarray, true_shares: np.ndarray) -> bool:
    """Return whether six columns have the true shares in most rows.

    Most are enough, since votes that were pooled over an EEG differ from a row's own in some.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        own = values[rows] / values[rows].sum(axis=1, keepdims=True)
    is_same = (np.abs(own - true_shares) <= _SAME_SHARE).all(axis=1)
    is_filled = np.isfinite(own).all(axis=1)
    return len(np.unique(rows[is_same])) > len(np.unique(rows[is_filled])) / 2


def _are_probabilities(values: np.ndarray) -> bool:
    """Return whether most of the filled rows hold probabilities. The other rows are for the caller to report."""
    filled = values[np.nan_to_num(values).any(axis=1)]
    fits = (filled >= 0).all(axis=1) & (np.abs(filled.sum(axis=1) - 1) <= SUM_TOLERANCE)
    return bool(fits.sum() > len(filled) / 2)


def find_predictions(
    what: object, names: Sequence[str], read: Callable[[str], np.ndarray], rows: np.ndarray, true_shares: np.ndarray
) -> list[str]:
    """Return the names of the six columns that hold a table's predictions, in the order of the classes.

    Args:
        what: Names the table in messages.
        names: All of its columns.
        read: Gives the numbers of a column.
        rows: The table's row for each of the labels, (n,). A row may have several labels, or none.
        true_shares: Those labels, (n, 6).
    """
    sets = class_column_sets(names)
    if not sets:
        raise BihemiError(
            f"{what}: no column {listing(name for name in VOTE_COLUMNS if name not in names)} (found "
            f"{listing(names, 24)}); name six columns after the classes, with any common prefix or suffix"
        )
    values = {}
    for pattern, columns in sets.items():
        values[pattern] = np.column_stack([read(name) for name in columns])
    others = [pattern for pattern in sets if not _are_the_votes(values[pattern], rows, true_shares)]
    if not others:
        raise OnlyVotesError(
            f"{what}: {listing(sets)} equal the labels, so these are the true votes and no predictions; "
            "add the model's probabilities, in columns such as pred_seizure"
        )
    candidates = [pattern for pattern in others if _are_probabilities(values[pattern])]
    if not candidates:
        candidates = others
    if len(candidates) > 1:
        raise BihemiError(f"{what}: {' and '.join(map(repr, candidates))} could each be the predictions; keep one set")
    return sets[candidates[0]]
