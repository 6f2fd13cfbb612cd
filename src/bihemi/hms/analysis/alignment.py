"""Set several models' out-of-fold tables beside the label rows, whichever rows each of them predicts."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.ensemble.means import TINY
from bihemi.hms.data.labels import ROW_KEYS, VOTE_COLUMNS, votes, with_votes
from bihemi.hms.members.out_of_fold import OofTable, keys_of

# Of the EEGs that the widest table has. Pipelines drop a few with gaps, while a missing fold is far more.
_NEARLY_ALL = 0.95


def _mean_logits(rows: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    means = rows.group_by(keys, maintain_order=True).agg(pl.col(VOTE_COLUMNS).clip(TINY).log().mean())
    return with_votes(means, softmax(votes(means), axis=1))


def pool(tables: Sequence[OofTable]) -> pl.DataFrame:
    """One model's tables as one: folds side by side, seeds averaged as they are in prediction."""
    rows = pl.concat([table.rows for table in tables])
    if tables[0].average == "logits":
        return _mean_logits(rows, keys_of(rows))
    return rows.group_by(keys_of(rows), maintain_order=True).mean()


def for_each_row(labels: pl.DataFrame, table: pl.DataFrame) -> np.ndarray:
    """The table's probabilities for each label row, (rows, 6), with NaN where it has none.

    The rows of an EEG that have the same votes are overlapping windows of one labelled event, and many pipelines
    predict just one of them, each its own. That prediction then stands for the others.
    """
    events = labels.select(*ROW_KEYS, event=pl.col("eeg_sub_id").min().over("eeg_id", *VOTE_COLUMNS))
    own = events.join(table, on=keys_of(table), how="left", maintain_order="left")
    by_event = _mean_logits(own.drop_nulls(), ["eeg_id", "event"])
    borrowed = events.join(by_event, on=["eeg_id", "event"], how="left", maintain_order="left")
    return np.where(np.isnan(votes(own)), votes(borrowed), votes(own))


def is_predicted(probabilities: np.ndarray) -> np.ndarray:
    return ~np.isnan(probabilities[..., 0])


def complete_models(labels: pl.DataFrame, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the models that have nearly all EEGs of the widest one, and of the rows that all of those predict.

    `predicted` says which rows each model has, (models, rows).
    """
    eegs = [set(labels["eeg_id"].filter(rows)) for rows in predicted]
    widest = max(eegs, key=len)
    complete = np.array([len(each & widest) >= _NEARLY_ALL * len(widest) for each in eegs])
    return complete, predicted[complete].all(axis=0)
