"""A label table's votes as counts, also where someone has turned them into shares.

The counts matter: they weigh the loss, and tell the high-vote rows, of which the test set consists, from the others.
"""

import logging
import re
from contextlib import suppress

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.log import warn_once
from bihemi.tables.cells import Table, column_key

log = logging.getLogger(__name__)

REAL_TOTALS = (*range(1, 8), *range(10, 29))
SUM_TOLERANCE = 0.031  # six shares that were each rounded to two decimals
_NAMES_A_TOTAL = re.compile(
    r"total|vote[sr]|(n|num|sum)_?vote|vote_?(sum|count|num)|evaluators|raters|annotators|experts"
)


def _counts_by_total(table: Table, shares: np.ndarray) -> np.ndarray | None:
    """By the column that is named like a number of votes, holds whole numbers, and makes most shares whole too."""
    found = {}
    for index, name in enumerate(table.names):
        if _NAMES_A_TOTAL.search(column_key(name)):
            with suppress(BihemiError):  # it holds no numbers
                totals = table.numbers(index)[:, None]
                counts = shares * totals
                is_whole = (np.abs(counts - counts.round()) <= 0.01 * totals).all(axis=1, keepdims=True)
                if (totals >= 1).all() and (totals % 1 == 0).all() and is_whole.mean() > 0.5 and totals.max() > 1:
                    found[name] = np.where(is_whole, counts.round(), counts)
    if len({counts.tobytes() for counts in found.values()}) > 1:
        raise BihemiError(
            f"{table.path}: its votes are shares, and {listing(found)} could each be their total; keep one"
        )
    return next(iter(found.values()), None)


def as_counts(table: Table, votes: np.ndarray) -> np.ndarray:
    """`votes` are the table's six columns, (n_rows, 6): counts, or shares or percentages beside a column of totals."""
    totals = votes.sum(axis=1)
    in_percent, sum_to_one = np.allclose(totals, 100, rtol=SUM_TOLERANCE), np.abs(totals - 1) <= SUM_TOLERANCE
    if in_percent or sum_to_one.all() or (votes[sum_to_one] % 1).any():
        shares = votes / totals[:, None]
        if (counts := _counts_by_total(table, shares)) is not None:
            return counts
        warn_once(
            log,
            f"{table.path}: it has shares in place of votes, so their counts are lost and each such row counts as one; "
            "add the totals as a column n_votes, or use the competition's counts",
        )
        return shares if in_percent else votes
    if (odd := ~np.isin(totals.round(6), REAL_TOTALS)).any():
        warn_once(
            log,
            f"{table.where(int(odd.argmax()))}: its votes add up to {totals[odd][0]:g}, and {odd.sum()} rows in all "
            "have a total that none of the competition's has (1 to 7, or 10 to 28); each row is weighed by its total",
        )
    return votes
