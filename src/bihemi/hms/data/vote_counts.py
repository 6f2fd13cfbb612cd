"""A label table's votes as counts, also where someone has turned them into shares.

The counts matter: they weigh the loss, and tell the high-vote rows, of which the test set consists, from the others.
"""

import logging
import re

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.log import warn_once
from bihemi.tables.cells import Table, column_key

log = logging.getLogger(__name__)

REAL_TOTALS = [*range(1, 8), *range(10, 29)]  # the numbers of votes that the competition's rows have
_MOST_FEW_VOTES = 8  # a row with more is a high-vote row
_TEST_SET_VOTES = 10  # the fewest that a row of the test set has, and that any recipe asks for
SUM_TOLERANCE = 0.031  # six shares that were each rounded to two decimals
_NAMES_A_TOTAL = re.compile(
    r"total|vote[sr]|(n|num|sum)_?vote|vote_?(sum|count|num)|evaluators|raters|annotators|experts"
)


def _counts_with(shares: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """Return the counts that `shares`, (n_rows, 6), have with `totals`, (n_rows, 1), or None if those are no totals.

    Totals are whole numbers from 1, not all of them 1, that make most rows' shares whole too.
    """
    counts = shares * totals
    is_whole = (np.abs(counts - counts.round()) <= 0.01 * totals).all(axis=1, keepdims=True)
    could_be_totals = (totals >= 1).all() and (totals % 1 == 0).all() and totals.max() > 1
    if could_be_totals and is_whole.mean() > 0.5:
        return np.where(is_whole, counts.round(), counts)
    return None


def _counts_by_total(table: Table, shares: np.ndarray) -> np.ndarray | None:
    """Return the counts by the column that is named like a number of votes and fits the shares, if there is one."""
    found = {}
    for index, name in enumerate(table.names):
        if not _NAMES_A_TOTAL.search(column_key(name)):
            continue
        try:
            totals = table.numbers(index)
        except BihemiError:  # it holds no numbers
            continue
        counts = _counts_with(shares, totals[:, None])
        if counts is not None:
            found[name] = counts
    if len({counts.tobytes() for counts in found.values()}) > 1:
        raise BihemiError(
            f"{table.path}: its votes are shares, and {listing(found)} could each be their total; keep one"
        )
    return next(iter(found.values()), None)


def as_counts(table: Table, votes: np.ndarray, *, of_competition: bool = True) -> np.ndarray:
    """Return the table's six vote columns, (n_rows, 6), as counts.

    They hold counts already, or shares or percentages beside a column of totals. Without one, shares get a warning.
    So do totals that the competition does not have, in a table that is `of_competition` and has high-vote rows.
    """
    totals = votes.sum(axis=1)
    in_percent = np.allclose(totals, 100, rtol=SUM_TOLERANCE)
    sums_to_one = np.abs(totals - 1) <= SUM_TOLERANCE
    some_rows_are_shares = (votes[sums_to_one] % 1).any()
    if in_percent or sums_to_one.all() or some_rows_are_shares:
        shares = votes / totals[:, None]
        counts = _counts_by_total(table, shares)
        if counts is not None:
            return counts
        has_one_rater = not in_percent and not (votes % 1).any()
        if has_one_rater:
            return votes
        warn_once(
            log,
            f"{table.path}: it has shares in place of votes, so their counts are lost and each such row counts as one; "
            "add the totals as a column n_votes, or use the competition's counts",
        )
        return shares if in_percent else votes
    odd = ~np.isin(totals.round(6), REAL_TOTALS)
    if of_competition and odd.any() and totals.max() > _MOST_FEW_VOTES:
        warn_once(
            log,
            f"{table.where(int(odd.argmax()))}: its votes add up to {totals[odd][0]:g}, and {odd.sum()} rows in all "
            "have a total that none of the competition's has (1 to 7, or 10 to 28); each row is weighed by its total",
        )
    return votes


def as_high_votes(counts: np.ndarray, *, of_competition: bool) -> np.ndarray:
    """Multiply the counts of a few raters, (n_rows, 6), by the least whole number that makes every row a high-vote row.

    Such labels are the best that their table has, so they must count wherever high-vote rows are wanted. The rows keep
    their shares and their relative weights. Shares, whose counts are lost, stay as they are, and so does a table
    `of_competition` that has high-vote rows.
    """
    totals = counts.sum(axis=1)
    if (counts % 1).any() or (of_competition and totals.max() > _MOST_FEW_VOTES):
        return counts
    return counts * np.ceil(_TEST_SET_VOTES / totals.min())
