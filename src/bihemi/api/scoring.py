"""The competition's metric for two tables."""

import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from bihemi.ensemble.blend import kl_divergence
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import EEG_OFFSET, VOTE_COLUMNS, shares
from bihemi.hms.data.metrics import check_probabilities
from bihemi.hms.data.prediction_columns import OnlyVotesError, class_column_sets, find_predictions

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_KEYS = ("eeg_id", "eeg_sub_id", EEG_OFFSET, "label_id")


def _key(frame: Any, name: str | None) -> list[Any] | None:
    """A column, or a level of the index. The name None stands for an index without a name."""
    if name in list(frame.columns):
        return frame[name].to_list()
    names = getattr(getattr(frame, "index", None), "names", [])
    return frame.index.get_level_values(names.index(name)).to_list() if name in names else None


def _keys_of_both(solution: Any, submission: Any, named: str | None) -> dict[str, tuple[list[Any], list[Any]]]:
    """The ids that both tables have. An index without a name counts if it holds the other table's ids."""
    found = {}
    for name in dict.fromkeys([named or _KEYS[0], *_KEYS]):
        first, second = _key(solution, name), _key(submission, name)
        if name == (named or _KEYS[0]):
            bare = first or _key(solution, None) or [], second or _key(submission, None) or []
            if bare[0] and set(bare[0]) == set(bare[1]) != set(range(len(solution))):
                first, second = bare
        if name == named and not (first and second):
            lacking = "the submission has" if first else "the solution has" if second else "neither table has"
            raise BihemiError(
                f"{lacking} {'no' if first or second else 'a'} column or index {named!r}; add it, or name another"
            )
        if first and second:
            found[name] = first, second
    return found


def _pairing(solution: Any, submission: Any, named: str | None) -> np.ndarray:
    """For each row of the solution, the submission's row."""
    both, in_order = _keys_of_both(solution, submission, named), np.arange(len(solution))
    if not both:
        has_ids = any(_key(frame, name) for frame in (solution, submission) for name in _KEYS)
        indexes = [_key(frame, None) for frame in (solution, submission)]
        if has_ids or (all(indexes) and indexes[0] != indexes[1] and set(indexes[0] or ()) == set(indexes[1] or ())):
            log.warning("the solution and the submission share no id column, so their rows are paired by position")
        return in_order
    wanted, given, used = list[tuple[Any, ...]](), list[tuple[Any, ...]](), list[str]()
    for name in both:  # further keys are added until the rows are told apart, and eeg_sub_id always
        if not used or len(set(wanted)) < len(wanted) or name == "eeg_sub_id":
            used.append(name)
            wanted, given = (list(zip(*(both[key][side] for key in used), strict=True)) for side in (0, 1))
    if wanted == given:
        return in_order
    row_of = {key: row for row, key in enumerate(given)}
    if len(row_of) < len(given) or row_of.keys() != set(wanted):
        raise BihemiError(f"the solution and the submission do not hold each {' and '.join(used)} once")
    return np.array([row_of[key] for key in wanted])


def score(solution: "pd.DataFrame", submission: "pd.DataFrame", row_id_column_name: str | None = None) -> float:
    """The competition's mean Kullback-Leibler divergence. Neither table is changed.

    Args:
        solution: The six `*_vote` columns, as counts or shares.
        submission: Six columns of probabilities that are named after the classes. The true votes may stand beside them.
        row_id_column_name: A column or index that both must have. By default rows are matched by `eeg_id` and
            `eeg_sub_id`, as far as both have them, and otherwise by position.
    """
    if missing := [name for name in VOTE_COLUMNS if name not in solution.columns]:
        raise BihemiError(f"solution: no column {listing(missing)}")
    if len(solution) != len(submission) or not len(solution):
        raise BihemiError(f"the solution has {len(solution)} rows and the submission {len(submission)}")
    names = [name for name in submission.columns if isinstance(name, str)]
    if twice := sorted({name for six in class_column_sets(names).values() for name in six if names.count(name) > 1}):
        raise BihemiError(f"submission: two columns each are named {listing(twice)}; rename the predictions")
    truth = solution[list(VOTE_COLUMNS)].to_numpy().astype(np.float64)
    if not ((truth >= 0).all() and np.isfinite(truth).all() and truth.sum(axis=1).all()):
        raise BihemiError("solution: every row needs votes, none of them negative or missing")
    rows = _pairing(solution, submission, row_id_column_name)

    def read(name: str) -> np.ndarray:
        return submission[name].to_numpy().astype(np.float64)

    try:
        columns = find_predictions("submission", names, read, rows, shares(truth))
    except OnlyVotesError:  # the metric has an answer for that, though it is seldom what was meant
        log.warning("the submission equals the solution in most rows; if it holds the true votes, this is no score")
        sets = class_column_sets(names)
        columns = sets.get("*_vote") or next(iter(sets.values()))
    if columns != list(VOTE_COLUMNS):  # as a warning, which Python shows without being asked
        log.warning("the submission's predictions are read from %s", listing(columns))
    predicted = np.column_stack([read(name) for name in columns])
    check_probabilities(predicted, "submission")
    return float(kl_divergence(shares(truth), predicted[rows]).mean())
