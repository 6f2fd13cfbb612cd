"""Which label rows an epoch learns from, and in what batches."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bihemi.hms.data.labels import SPECTROGRAM_OFFSET, VOTE_COLUMNS, votes
from bihemi.hms.members.recipe_schema import Rows
from bihemi.training.loop import shuffled_batches

_CONTEXT_SECONDS = 600


@dataclass(frozen=True)
class Groups:
    """In the order of their first rows. All rows are numbered as in the labels."""

    leaders: np.ndarray  # each group's first row
    candidates: np.ndarray  # the rows that may be drawn, one group after another
    first: np.ndarray  # where each group begins in `candidates`
    sizes: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.candidates[self.first + rng.integers(0, self.sizes)]

    def middle(self) -> np.ndarray:
        return self.candidates[self.first + self.sizes // 2]


def _most_overlapping(rows: pl.DataFrame) -> pl.DataFrame:
    """Of each group, the first row whose 10-minute spectrogram shares the most with the group's others."""
    pairs = rows.select("leader", "row", SPECTROGRAM_OFFSET)
    apart = (pl.col(SPECTROGRAM_OFFSET) - pl.col(f"{SPECTROGRAM_OFFSET}_right")).abs()
    shared = (
        pairs.join(pairs, on="leader").group_by("leader", "row").agg(shared=(_CONTEXT_SECONDS - apart).clip(0).sum())
    )
    return shared.sort("shared", "row", descending=[True, False]).unique("leader", keep="first")


def group_rows(labels: pl.DataFrame, rows: Rows, allowed: np.ndarray | None = None) -> Groups:
    """`labels` are sorted by EEG and sub-id. The mask `allowed` leaves rows out altogether."""
    numbered = labels.with_row_index("row").with_columns(pl.col("row").cast(pl.Int64), total=votes(labels).sum(axis=1))
    numbered = numbered if allowed is None else numbered.filter(allowed)
    keys = ["eeg_id", *(VOTE_COLUMNS if rows.group == "votes" else ())]
    members = numbered.filter(pl.col("total") >= rows.fewest_votes).with_columns(leader=pl.col("row").min().over(keys))
    if rows.pick == "central":
        members = _most_overlapping(members)
    elif rows.pick == "random-alike":
        members = members.unique("leader").select("leader", *keys[:-1]).join(numbered, on=keys[:-1])
    members = members.sort("leader", "row")
    leaders, first, sizes = np.unique(members["leader"].to_numpy(), return_index=True, return_counts=True)
    return Groups(leaders, members["row"].to_numpy(), first, sizes)


def batch_positions(n_rows: int, batch_size: int, last_batch: str, rng: np.random.Generator) -> list[np.ndarray]:
    """Shuffled. Rows too few for one batch still make one, and no batch is of one row, for batch norm's sake."""
    if n_rows == 1:
        return [np.zeros(2, int)]
    if last_batch == "spread" or n_rows <= batch_size:
        return shuffled_batches(np.arange(n_rows), batch_size, rng) if n_rows else []
    batches = np.split(rng.permutation(n_rows), range(batch_size, n_rows, batch_size))
    if len(batches[-1]) < batch_size and last_batch == "drop":
        return batches[:-1]
    return [batch.repeat(2) if len(batch) == 1 else batch for batch in batches]
