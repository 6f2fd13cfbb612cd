"""Score a submission against a solution by the competition's metric, with their rows matched by id."""

import logging
from collections import Counter
from numbers import Real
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


def _comparable(values: list[Any]) -> list[str]:
    """Return the values as texts that are equal for equal values, also for NaN, for lists, and for 1 and 1.0."""
    return [repr(float(value)) if isinstance(value, Real) else str(value) for value in values]


def _shows_another_order(values: _Ids, rows: np.ndarray) -> bool:
    """Return whether a column that both tables have contradicts their pairing, which `_match_rows` gave as `rows`."""
    in_solution = _comparable(values.solution)
    in_submission = _comparable(values.submission)
    row_numbers = [_comparable(list(range(first, first + len(rows)))) for first in (0, 1)]
    if in_solution == in_submission and in_solution in row_numbers:  # each table merely counts its own rows
        return False
    paired = [in_submission[row] for row in rows]
    if Counter(paired) == Counter(in_solution):
        return paired != in_solution
    # A column that names each row still shows the order if some of the names differ.
    row_of_value = {value: row for row, value in enumerate(in_solution)}
    names_each_row = len(row_of_value) == len(set(paired)) == len(rows)
    return names_each_row and any(row_of_value.get(value, row) != row for row, value in enumerate(paired))


def _single_names(table: Any) -> list[Any]:
    """Return the names of the table's columns and index levels, without those that two columns have."""
    columns = list(table.columns)
    level_names = getattr(getattr(table, "index", None), "names", [])
    names = dict.fromkeys([*columns, *level_names])
    return [name for name in names if name is not None and columns.count(name) < 2]


def _warn_of_another_order(solution: Any, submission: Any, rows: np.ndarray, predictions: list[str]) -> None:
    """Warn if any column that both tables have, besides the `predictions`, shows that the wrong rows are paired."""
    in_submission = _single_names(submission)
    shared = [name for name in _single_names(solution) if name in in_submission and name not in predictions]
    telling = [name for name in shared if _shows_another_order(_ids_named(solution, submission, name), rows)]
    if telling:
        log.warning(
            "by %s, the submission's rows are in another order than the one in which they were paired, so this score "
            "is probably wrong; sort both tables alike, or match by a column, as in score(solution, submission, %r)",
            listing(map(str, telling)),
            telling[0],
        )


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
) -> tuple[list[str], np.ndarray]:
    """Find the predictions among the columns `names`. Return their names, and their values in their order, (rows, 6).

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
    return columns, predicted


def score(solution: "pd.DataFrame", submission: "pd.DataFrame", row_id_column_name: str | None = None) -> float:
    """Return the competition's mean Kullback-Leibler divergence. Neither table is changed.

    Args:
        solution: The six `*_vote` columns, as counts or shares.
        submission: Six columns of probabilities that are named after the classes. The true votes may stand beside them.
        row_id_column_name: The name of a column or index that both have, by which their rows are matched, such as
            "file". By default they are matched by `eeg_id` and `eeg_sub_id`, as far as both have them, and otherwise by
            position. A warning names any other column that both have and that shows the rows to be in another order.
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
    columns, predicted = _read_predictions(submission, names, rows, targets)
    _warn_of_another_order(solution, submission, rows, columns)
    return float(kl_divergence(targets, predicted[rows]).mean())
