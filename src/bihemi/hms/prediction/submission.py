"""Write submission.csv, and check it against Kaggle's rules."""

from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError
from bihemi.hms.data.labels import VOTE_COLUMNS
from bihemi.hms.data.metrics import check_probabilities
from bihemi.storage.atomic import atomic
from bihemi.tables.reading import read_table

COLUMNS = ["eeg_id", *VOTE_COLUMNS]


def check_submission(path: Path, eeg_ids: np.ndarray | None = None) -> np.ndarray:
    """Return a submission's probabilities, (n_rows, 6), after checking the file against Kaggle's rules.

    If test.csv's `eeg_ids` are given, the file must have those, in their order.
    """
    table = read_table(path, COLUMNS)
    if table.names != COLUMNS or table.separator != ",":
        raise BihemiError(f"{path}: the header must be exactly {','.join(COLUMNS)}; predict again")
    ids = table.ids("eeg_id")
    has_repeats = len(np.unique(ids)) != len(ids)
    has_other_ids = eeg_ids is not None and not np.array_equal(ids, eeg_ids)
    if has_repeats or has_other_ids:
        raise BihemiError(f"{path}: its {len(ids)} rows are not test.csv's EEGs, once each and in order; predict again")
    probabilities = np.column_stack([table.numbers(name) for name in VOTE_COLUMNS])
    check_probabilities(probabilities, path)
    return probabilities


def write_submission(path: Path, eeg_ids: np.ndarray, probabilities: np.ndarray) -> None:
    """Write `probabilities`, (n_rows, 6). The file is read back and checked before it replaces an earlier one."""
    check_probabilities(probabilities, path)
    frame = pl.DataFrame({"eeg_id": eeg_ids} | dict(zip(VOTE_COLUMNS, probabilities.T, strict=True)))
    with atomic(path) as temporary:
        temporary.write_bytes(frame.write_csv().encode())
        check_submission(temporary, eeg_ids)
