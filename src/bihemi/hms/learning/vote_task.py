"""What is learnt in this competition: which label rows an epoch draws, and the loss on their votes.

First comes how rows are grouped and drawn, then the loss, and last `VoteTask`, which gives both to the training loop.
"""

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
from bihemi.training.config import stages_by_epoch
from bihemi.training.loop import Batch, shuffled_batches

CURVE_EEGS = 256  # the learning curve is drawn from a sample of this size; the final scores use every row
_CONTEXT_SECONDS = 600  # the length of a row's spectrogram
_DEFAULT_LOSS = Loss()


@dataclass(frozen=True)
class Groups:
    """These are the groups of label rows, from each of which an epoch draws one row.

    They are in the order of their first rows. All rows are numbered as in the labels.
    """

    first_rows: np.ndarray  # each group's first row, (n_groups,)
    candidates: np.ndarray  # the rows that may be drawn, one group after another
    first: np.ndarray  # where each group begins in `candidates`, (n_groups,)
    sizes: np.ndarray  # how many candidates each group has, (n_groups,)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return a random candidate of each group, (n_groups,)."""
        return self.candidates[self.first + rng.integers(0, self.sizes)]

    def middle(self) -> np.ndarray:
        """Return the middle candidate of each group, (n_groups,)."""
        return self.candidates[self.first + self.sizes // 2]


def epoch_groups(recipe: Recipe, labels: pl.DataFrame, training: np.ndarray, epoch: int) -> Groups:
    """Return the groups of an epoch, counted from 0. The mask `training` says which label rows may be learnt from."""
    stage, _ = recipe.stage_at(epoch)
    allowed = training
    if epoch >= recipe.first_high_vote_epoch and not recipe.forward_low_votes:
        allowed = training & is_high_vote(labels)
    return group_rows(labels, stage.rows, allowed)


def group_rows(labels: pl.DataFrame, rows: Rows, allowed: np.ndarray | None = None) -> Groups:
    """Group the label rows as a recipe's [rows] table says.

    `labels` must be sorted by EEG and sub-id. Rows outside the mask `allowed` are left out altogether.
    """
    numbered = labels.with_row_index("row").with_columns(pl.col("row").cast(pl.Int64), total=votes(labels).sum(axis=1))
    if allowed is not None:
        numbered = numbered.filter(allowed)
    keys = ["eeg_id", *VOTE_COLUMNS] if rows.group == "votes" else ["eeg_id"]
    candidates = numbered.filter(pl.col("total") >= rows.fewest_votes)
    candidates = candidates.with_columns(leader=pl.col("row").min().over(keys))
    if rows.pick == "central":
        candidates = _most_overlapping(candidates)
    elif rows.pick == "random-alike":
        keys_but_other = keys[:-1]  # the last column holds the votes for "other"
        one_per_group = candidates.unique("leader").select("leader", *keys_but_other)
        candidates = one_per_group.join(numbered, on=keys_but_other)
    candidates = candidates.sort("leader", "row")
    first_rows, first, sizes = np.unique(candidates["leader"].to_numpy(), return_index=True, return_counts=True)
    return Groups(first_rows, candidates["row"].to_numpy(), first, sizes)


def _most_overlapping(rows: pl.DataFrame) -> pl.DataFrame:
    """Return, of each group, the first row whose 10-minute spectrogram shares the most with the group's others."""
    offsets = rows.select("leader", "row", SPECTROGRAM_OFFSET)
    pairs = offsets.join(offsets, on="leader")
    seconds_apart = (pl.col(SPECTROGRAM_OFFSET) - pl.col(f"{SPECTROGRAM_OFFSET}_right")).abs()
    seconds_shared = (_CONTEXT_SECONDS - seconds_apart).clip(0)
    overlaps = pairs.group_by("leader", "row").agg(shared=seconds_shared.sum())
    return overlaps.sort("shared", "row", descending=[True, False]).unique("leader", keep="first")


def batch_positions(n_rows: int, batch_size: int, last_batch: str, rng: np.random.Generator) -> list[np.ndarray]:
    """Shuffle the numbers from 0 to `n_rows` - 1 into batches. `last_batch` says what becomes of an incomplete one.

    Rows too few for one batch still make one. A row that would be alone in its batch is doubled, for batch norm's sake.
    """
    if n_rows == 0:
        return []
    if n_rows == 1:
        return [np.zeros(2, int)]
    if last_batch == "spread" or n_rows <= batch_size:
        return shuffled_batches(np.arange(n_rows), batch_size, rng)
    batches = np.split(rng.permutation(n_rows), range(batch_size, n_rows, batch_size))
    if len(batches[-1]) < batch_size and last_batch == "drop":
        return batches[:-1]
    return [batch.repeat(2) if len(batch) == 1 else batch for batch in batches]


def row_weights(shares: Tensor, loss: Loss, progress: float, high_votes_only: bool = False) -> Tensor:
    """Return how much each row counts in the loss, (batch, heads).

    Args:
        shares: The rows' vote totals divided by `MOST_VOTES`, (batch, heads).
        loss: The recipe's [loss] table.
        progress: The share of the epochs that is over.
        high_votes_only: Whether rows with few votes get a weight of 0.
    """
    if loss.weight == "tiers":
        weights = _tier_weights(shares * MOST_VOTES, loss, progress)
    elif loss.weight == "equal":
        weights = torch.ones_like(shares)
    elif loss.weight == "votes":
        weights = shares
    else:
        weights = shares * (MOST_VOTES / loss.unit_votes)
    if high_votes_only:
        has_high_votes = shares[:, :1] >= HIGH_VOTES / MOST_VOTES
        return weights * has_high_votes
    return weights


def _tier_weights(totals: Tensor, loss: Loss, progress: float) -> Tensor:
    """Return weights, (batch, heads), under which the batch's mean is the sum of each tier's mean times its weight."""
    fade = 1 - loss.tier_fade * progress
    faded = (torch.tensor(loss.tier_weights) * fade).clamp(min=loss.tier_floor)
    tiers = torch.bucketize(totals - 0.5, torch.tensor(loss.tier_votes, dtype=totals.dtype))
    weights = torch.cat([faded, torch.ones(1)])[tiers]
    # Tiers are told by their weights, as in the original, so two that have faded to the floor become one.
    rows_in_tier = (weights[:, None] == weights).sum(dim=1)
    return weights * len(weights) / rows_in_tier


def vote_loss(logits: Tensor, targets: Tensor, weights: Tensor, loss: Loss = _DEFAULT_LOSS) -> Tensor:
    """Return the weighted mean of the KL divergence between the rows' targets and their predictions.

    Logits and targets are (batch, heads, 6), and weights are (batch, heads). A network of one head learns the first.
    """
    n_heads = logits.shape[1]
    targets = targets[:, :n_heads]
    weights = weights[:, :n_heads]
    log_probabilities = logits.float().log_softmax(dim=-1)
    if loss.least_probability:
        targets = targets.clamp(min=loss.least_probability)
        log_probabilities = log_probabilities.clamp(min=math.log(loss.least_probability))
    divergence = (torch.xlogy(targets, targets) - targets * log_probabilities).sum(dim=-1)
    divisor = weights.sum() if loss.weight == "votes" else weights.numel()
    return (weights * divergence).sum() / divisor


class Step(NamedTuple):
    """A step names the label rows of one batch."""

    rows: np.ndarray
    weighed_as: np.ndarray  # the rows whose vote totals count for them
    epoch: int


class VoteTask:
    """This is the training loop's `Task` for a network that learns the experts' votes.

    `labels` must be sorted by EEG, and `clips` and the mask `held_out` follow their rows. Without `validates`, the
    held-out rows are neither learnt from nor scored.
    """

    def __init__(
        self,
        recipe: Recipe,
        view: View,
        labels: pl.DataFrame,
        clips: list[Clip],
        held_out: np.ndarray,
        *,
        validates: bool = True,
    ) -> None:
        self.validates = validates
        self.recipe = recipe
        self.view = view
        self.labels = labels
        self.clips = clips
        self.training = ~held_out
        self.kind = kind_of(view.preprocessing.stream)
        self.stages = stages_by_epoch(recipe)

        # Head 0 learns the row's votes, head 1 their mean over the EEG's rows.
        eeg_means = labels.select(pl.col(VOTE_COLUMNS).mean().over("eeg_id"))
        counts = np.stack([votes(labels), votes(eeg_means)], axis=1)
        self.targets = shares(counts).astype(np.float32)  # (n_rows, 2, 6)
        self.weights = (counts.sum(axis=-1) / MOST_VOTES).astype(np.float32)  # (n_rows, 2)

        one_row_per_eeg = np.flatnonzero(held_out & seeded_rows(labels, 1))
        curve_rows = np.random.default_rng(0).permutation(one_row_per_eeg)[:CURVE_EEGS]
        self.curve_labels = labels[curve_rows]
        self.curve_clips = [clips[row] for row in curve_rows]

    def plan(self, epoch: int, rng: np.random.Generator) -> list[Step]:
        """Draw one row of each group, and return them shuffled into the epoch's steps."""
        stage = self.stages[epoch]
        groups = epoch_groups(self.recipe, self.labels, self.training, epoch)
        drawn = groups.draw(rng)
        weighed_as = groups.first_rows if stage.rows.group == "votes" else drawn
        batches = batch_positions(len(drawn), stage.batch_size, stage.rows.last_batch, rng)
        return [Step(drawn[batch], weighed_as[batch], epoch) for batch in batches]

    def batch(self, item: Step, rng: np.random.Generator) -> Batch | None:
        """Return the tensors of the step's augmented windows, followed by the targets and weights of `vote_loss`.

        A step in which no row counts gives None.
        """
        stage = self.stages[item.epoch]
        variations = [self.kind.draw_variation(stage.augment, rng) for _ in item.rows]
        windows = self.kind.cut([self.clips[row] for row in item.rows], self.view, variations)
        targets = torch.from_numpy(self.targets[item.rows])
        weights = torch.from_numpy(self.weights[item.weighed_as])
        self.kind.mix_batch(windows, targets, weights, stage.augment, rng)
        progress = item.epoch / self.recipe.epochs
        high_votes_only = item.epoch >= self.recipe.first_high_vote_epoch
        weights = row_weights(weights, stage.loss, progress, high_votes_only)
        if not weights.any():
            return None
        return (*windows, targets, weights)

    def loss(self, model: WindowNetwork, batch: Batch, stage: Recipe) -> Tensor:
        """Run the network on a batch, and return its `vote_loss`."""
        *window_tensors, targets, weights = batch
        logits = model(self.kind.windows(*window_tensors))
        return vote_loss(logits, targets, weights, stage.loss)

    def validate(self, model: WindowNetwork, device: torch.device) -> dict[str, float]:
        """Return the network's scores on the sample of held-out rows from which the learning curve is drawn."""
        if not self.validates:
            return {}
        logits = Predictor(model, self.recipe, [device])(self.curve_clips)
        scores = validation_scores(self.curve_labels, softmax(logits, axis=1))
        return {name: value for name, value in scores.items() if value is not None}
