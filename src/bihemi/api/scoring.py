"""Score a submission against a solution by the competition's metric, with their rows matched by id."""

import logging
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bihemi.ensemble.blend import kl_divergence
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import EEG_OFFSET, VOTE_COLUMNS, shares
from bihemi.hms.data.metrics import check_probabilities
from bihemi.hms.data.prediction_columns import OnlyVotesError, class_column_sets, find_predictions

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_ID_COLUMNS = ("eeg_id", "eeg_sub_id", EEG_OFFSET, "label_id")


class _Ids(NamedTuple):
    """The values of one id in both tables. A list is empty if its table lacks that id."""

    solution: list[Any]
    submission: list[Any]


def _column_or_index(table: Any, name: str | None) -> list[Any]:
    """Return the values of a column or a level of the index, or none if the table has neither of that name.

    The name None stands for an index without a name.
    """
    if name in list(table.columns):
        return table[name].to_list()
    index = getattr(table, "index", None)  # a polars table has none
    level_names = getattr(index, "names", [])
    if name in level_names:
        return table.index.get_level_values(level_names.index(name)).to_list()
    return []


def _ids_named(solution: Any, submission: Any, name: str | None) -> _Ids:
    return _Ids(_column_or_index(solution, name), _column_or_index(submission, name))


def _main_ids(solution: Any, submission: Any, name: str) -> _Ids:
    """Return the ids of this name. An index without a name stands in if it holds the other table's ids."""
    named = _ids_named(solution, submission, name)
    in_solution = named.solution or _column_or_index(solution, None)
    in_submission = named.submission or _column_or_index(submission, None)
    are_same_ids = bool(in_solution) and set(in_solution) == set(in_submission)
    are_row_numbers = set(in_solution) == set(range(len(solution)))
    if are_same_ids and not are_row_numbers:
        return _Ids(in_solution, in_submission)
    return named


def _require_in_both(ids: _Ids, name: str) -> None:
    if ids.solution and ids.submission:
        return
    if ids.solution:
        problem = "the submission has no"
    elif ids.submission:
        problem = "the solution has no"
    else:
        problem = "neither table has a"
    raise BihemiError(f"{problem} column or index {name!r}; add it, or name another")


def _shared_ids(solution: Any, submission: Any, required_name: str | None) -> dict[str, _Ids]:
    """Return the ids that both tables have, by name. The first to be tried is `required_name`, or else eeg_id."""
    main_name = required_name or "eeg_id"
    by_name = {main_name: _main_ids(solution, submission, main_name)}
    if required_name:
        _require_in_both(by_name[main_name], required_name)
    for name in _ID_COLUMNS:
        if name != main_name:
            by_name[name] = _ids_named(solution, submission, name)
    return {name: ids for name, ids in by_name.items() if ids.solution and ids.submission}


def _order_may_differ(solution: Any, submission: Any) -> bool:
    """Return whether two tables that share no id give reason to doubt that their rows are in the same order."""
    for name in _ID_COLUMNS:
        if _column_or_index(solution, name) or _column_or_index(submission, name):
            return True
    indexes = _ids_named(solution, submission, None)
    return indexes.solution != indexes.submission and set(indexes.solution) == set(indexes.submission)


def _match_rows(solution: Any, submission: Any, required_name: str | None) -> np.ndarray:
    """Return the position of the submission's row for each row of the solution, (rows,)."""
    in_order = np.arange(len(solution))
    shared = _shared_ids(solution, submission, required_name)
    if not shared:
        if _order_may_differ(solution, submission):
            log.warning("the solution and the submission share no id column, so their rows are paired by position")
        return in_order

    # Further ids join the key until it tells the rows apart, and eeg_sub_id always does.
    key_names: list[str] = []
    solution_keys: list[tuple[Any, ...]] = [()] * len(solution)
    submission_keys: list[tuple[Any, ...]] = [()] * len(submission)
    for name, ids in shared.items():
        has_repeats = len(set(solution_keys)) < len(solution_keys)
        if not key_names or has_repeats or name == "eeg_sub_id":
            key_names.append(name)
            solution_keys = [(*key, value) for key, value in zip(solution_keys, ids.solution, strict=True)]
            submission_keys = [(*key, value) for key, value in zip(submission_keys, ids.submission, strict=True)]
    if solution_keys == submission_keys:
        return in_order
    row_of_key = {key: row for row, key in enumerate(submission_keys)}
    if len(row_of_key) < len(submission_keys) or row_of_key.keys() != set(solution_keys):
        raise BihemiError(f"the solution and the submission do not hold each {' and '.join(key_names)} once")
    return np.array([row_of_key[key] for key in solution_keys])


def _refuse_repeated_columns(names: list[str]) -> None:
    repeated: set[str] = set()
    for class_columns in class_column_sets(names).values():
        repeated.update(name for name in class_columns if names.count(name) > 1)
    if repeated:
        raise BihemiError(f"submission: two columns each are named {listing(sorted(repeated))}; rename the predictions")


def _read_targets(solution: "pd.DataFrame") -> np.ndarray:
    """Return the solution's shares of the votes, (rows, 6)."""
    counts = solution[list(VOTE_COLUMNS)].to_numpy().astype(np.float64)
    are_numbers_from_zero = (counts >= 0).all() and np.isfinite(counts).all()
    if not are_numbers_from_zero or (counts.sum(axis=1) == 0).any():
        raise BihemiError("solution: every row needs votes, none of them negative or missing")
    return shares(counts)


def _read_predictions(
    submission: "pd.DataFrame", names: list[str], rows: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Find the predictions among the columns `names`, and return them in the submission's own order, (rows, 6).

    `rows` and `targets` serve to recognise the true votes, which may stand beside the predictions.
    """

    def read(name: str) -> np.ndarray:
        return submission[name].to_numpy().astype(np.float64)

    try:
        columns = find_predictions("submission", names, read, rows, targets)
    except OnlyVotesError:  # the metric has an answer for that, though it is seldom what was meant
        log.warning("the submission equals the solution in most rows; if it holds the true votes, this is no score")
        column_sets = class_column_sets(names)
        first_set = next(iter(column_sets.values()))
        columns = column_sets.get("*_vote", first_set)
    if columns != list(VOTE_COLUMNS):  # as a warning, which Python shows without being asked
        log.warning("the submission's predictions are read from %s", listing(columns))
    predicted = np.column_stack([read(name) for name in columns])
    check_probabilities(predicted, "submission")
    return predicted


def score(solution: "pd.DataFrame", submission: "pd.DataFrame", row_id_column_name: str | None = None) -> float:
    """Return the competition's mean Kullback-Leibler divergence. Neither table is changed.

    Args:
        solution: The six `*_vote` columns, as counts or shares.
        submission: Six columns of probabilities that are named after the classes. The true votes may stand beside them.
        row_id_column_name: A column or index that both must have. By default rows are matched by `eeg_id` and
            `eeg_sub_id`, as far as both have them, and otherwise by position.
    """
    missing = [name for name in VOTE_COLUMNS if name not in solution.columns]
    if missing:
        raise BihemiError(f"solution: no column {listing(missing)}")
    if len(solution) != len(submission) or not len(solution):
        raise BihemiError(f"the solution has {len(solution)} rows and the submission {len(submission)}")
    names = [name for name in submission.columns if isinstance(name, str)]
    _refuse_repeated_columns(names)
    targets = _read_targets(solution)
    rows = _match_rows(solution, submission, row_id_column_name)
    predicted = _read_predictions(submission, names, rows, targets)
    return float(kl_divergence(targets, predicted[rows]).mean())
