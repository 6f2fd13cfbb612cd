"""What is learnt in this competition: which label rows an epoch draws, and the loss on their votes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from scipy.special import softmax
from torch import Tensor

from bihemi.hms.data.labels import HIGH_VOTES, MOST_VOTES, SPECTROGRAM_OFFSET, VOTE_COLUMNS, is_high_vote, shares, votes
from bihemi.hms.data.metrics import seeded_rows, validation_scores
from bihemi.hms.inputs import kind_of
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.recipe import Loss, Recipe, Rows
from bihemi.models.network import WindowNetwork
from bihemi.training.loop import Batch, shuffled_batches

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


_PLAIN = Loss()


def _tier_weights(totals: Tensor, loss: Loss, progress: float) -> Tensor:
    faded = (torch.tensor(loss.tier_weights) * (1 - loss.tier_fade * progress)).clamp(min=loss.tier_floor)
    tiers = torch.bucketize(totals - 0.5, torch.tensor(loss.tier_votes, dtype=totals.dtype))
    weights = torch.cat([faded, torch.ones(1)])[tiers]
    # Tiers are told by their weights, as in the original, so two that have faded to the floor become one.
    return weights * len(weights) / (weights[:, None] == weights).sum(dim=1)


def row_weights(shares: Tensor, loss: Loss, progress: float, high_votes_only: bool = False) -> Tensor:
    """`shares` are the vote totals over 28, (batch, heads); `progress` is the share of the epochs that is over."""
    if loss.weight == "tiers":
        weights = _tier_weights(shares * MOST_VOTES, loss, progress)
    elif loss.weight == "equal":
        weights = torch.ones_like(shares)
    else:
        weights = shares if loss.weight == "votes" else shares * (MOST_VOTES / loss.unit_votes)
    return weights * (shares[:, :1] >= HIGH_VOTES / MOST_VOTES) if high_votes_only else weights


def vote_loss(logits: Tensor, targets: Tensor, weights: Tensor, loss: Loss = _PLAIN) -> Tensor:
    """Logits and targets are (batch, heads, 6), weights (batch, heads). A network of one head learns the first."""
    targets, weights = targets[:, : logits.shape[1]], weights[:, : logits.shape[1]]
    predicted = logits.float().log_softmax(dim=-1)
    if least := loss.least_probability:
        targets, predicted = targets.clamp(min=least), predicted.clamp(min=math.log(least))
    divergence = (torch.xlogy(targets, targets) - targets * predicted).sum(dim=-1)
    return (weights * divergence).sum() / (weights.sum() if loss.weight == "votes" else weights.numel())


CURVE_EEGS = 256  # the learning curve is drawn from a sample; the final scores use every row


class Step(NamedTuple):
    rows: np.ndarray
    weighed_as: np.ndarray  # the rows whose vote totals count for them
    epoch: int


def epoch_groups(recipe: Recipe, labels: pl.DataFrame, training: np.ndarray, epoch: int) -> Groups:
    high_only = epoch >= recipe.first_high_vote_epoch and not recipe.forward_low_votes
    return group_rows(
        labels, recipe.stage_at(epoch)[0].rows, training & is_high_vote(labels) if high_only else training
    )


class VoteTask:
    def __init__(
        self, recipe: Recipe, view: View, labels: pl.DataFrame, clips: list[Clip], held_out: np.ndarray
    ) -> None:
        """`labels` are sorted by EEG, and `clips` and the mask `held_out` follow their rows."""
        self.recipe, self.view, self.labels, self.clips, self.training = recipe, view, labels, clips, ~held_out
        self.kind = kind_of(view.preprocessing.stream)
        self.stages = [stage for stage in recipe.in_stages() for _ in range(stage.epochs)]  # by epoch
        # Head 0 learns the row's votes, head 1 their mean over the EEG's rows.
        counts = np.stack([votes(labels), votes(labels.select(pl.col(VOTE_COLUMNS).mean().over("eeg_id")))], axis=1)
        self.targets = shares(counts).astype(np.float32)
        self.weights = (counts.sum(axis=-1) / MOST_VOTES).astype(np.float32)
        sample = np.random.default_rng(0).permutation(np.flatnonzero(held_out & seeded_rows(labels, 1)))[:CURVE_EEGS]
        self.curve_labels, self.curve_clips = labels[sample], [clips[row] for row in sample]

    def plan(self, epoch: int, rng: np.random.Generator) -> list[Step]:
        stage = self.stages[epoch]
        groups = epoch_groups(self.recipe, self.labels, self.training, epoch)
        drawn = groups.draw(rng)
        weighed_as = groups.leaders if stage.rows.group == "votes" else drawn
        batches = batch_positions(len(drawn), stage.batch_size, stage.rows.last_batch, rng)
        return [Step(drawn[batch], weighed_as[batch], epoch) for batch in batches]

    def batch(self, item: Step, rng: np.random.Generator) -> Batch | None:
        stage = self.stages[item.epoch]
        variations = [self.kind.draw_variation(stage.augment, rng) for _ in item.rows]
        windows = self.kind.cut([self.clips[row] for row in item.rows], self.view, variations)
        targets, weights = torch.from_numpy(self.targets[item.rows]), torch.from_numpy(self.weights[item.weighed_as])
        self.kind.mix_batch(windows, targets, weights, stage.augment, rng)
        late = item.epoch >= self.recipe.first_high_vote_epoch
        weights = row_weights(weights, stage.loss, item.epoch / self.recipe.epochs, late)
        return (*windows, targets, weights) if weights.any() else None

    def loss(self, model: WindowNetwork, batch: Batch, stage: Recipe) -> Tensor:
        *parts, targets, weights = batch
        return vote_loss(model(self.kind.windows(*parts)), targets, weights, stage.loss)

    def validate(self, model: WindowNetwork, device: torch.device) -> dict[str, float]:
        probabilities = softmax(Predictor(model, self.recipe, [device])(self.curve_clips), axis=1)
        scores = validation_scores(self.curve_labels, probabilities)
        return {name: value for name, value in scores.items() if value is not None}
