"""What the training loop learns in this competition: the votes of one random row per EEG."""

import numpy as np
import polars as pl
import torch
from scipy.special import softmax
from torch import Tensor

from bihemi.hms.data.labels import HIGH_VOTES, MOST_VOTES, VOTE_COLUMNS, is_high_vote, shares, votes
from bihemi.hms.data.metrics import seeded_rows, validation_scores
from bihemi.hms.data.windows import Clip, View, cut_windows
from bihemi.hms.learning.augmentation import draw_variation, mix_batch
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.models.network import WindowNetwork, Windows
from bihemi.training.loop import Batch, shuffled_batches

_CURVE_EEGS = 256  # the learning curve is drawn from a sample; the final scores use every row


def vote_loss(logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean KL over rows and heads. Logits and targets are (batch, heads, 6), weights (batch, heads)."""
    divergence = (torch.xlogy(targets, targets) - targets * logits.float().log_softmax(dim=-1)).sum(dim=-1)
    return (weights * divergence).sum() / weights.sum()


def high_votes_only(weights: Tensor) -> Tensor:
    return weights * (weights[:, :1] >= HIGH_VOTES / MOST_VOTES)


class VoteTask:
    def __init__(
        self, recipe: Recipe, view: View, labels: pl.DataFrame, clips: list[Clip], held_out: np.ndarray
    ) -> None:
        """`labels` are sorted by EEG, and `clips` and the mask `held_out` follow their rows."""
        self.recipe, self.view, self.clips = recipe, view, clips
        # Head 0 learns the row's votes, head 1 their mean over the EEG's rows.
        counts = np.stack([votes(labels), votes(labels.select(pl.col(VOTE_COLUMNS).mean().over("eeg_id")))], axis=1)
        self.targets = shares(counts).astype(np.float32)
        self.weights = (counts.sum(axis=-1) / MOST_VOTES).astype(np.float32)
        self.eeg_ids, self.training, self.high = labels["eeg_id"].to_numpy(), ~held_out, is_high_vote(labels)
        sample = np.random.default_rng(0).permutation(np.flatnonzero(held_out & seeded_rows(labels, 1)))[:_CURVE_EEGS]
        self.curve_labels, self.curve_clips = labels[sample], [clips[row] for row in sample]

    def plan(self, epoch: int, rng: np.random.Generator) -> list[tuple[np.ndarray, bool]]:
        late = epoch >= self.recipe.first_high_vote_epoch
        rows = np.flatnonzero(
            self.training & self.high if late and not self.recipe.forward_low_votes else self.training
        )
        _, first, counts = np.unique(self.eeg_ids[rows], return_index=True, return_counts=True)
        drawn = rows[first + rng.integers(0, counts)]
        drawn = drawn.repeat(2) if len(drawn) == 1 else drawn  # batch norm needs two
        return [(batch, late) for batch in shuffled_batches(drawn, self.recipe.batch_size, rng)]

    def batch(self, item: tuple[np.ndarray, bool], rng: np.random.Generator) -> Batch | None:
        rows, late = item
        variations = [draw_variation(self.recipe.augment, rng) for _ in rows]
        windows = cut_windows([self.clips[row] for row in rows], self.view, variations)
        targets, weights = torch.from_numpy(self.targets[rows]), torch.from_numpy(self.weights[rows])
        mix_batch(windows, targets, weights, self.recipe.augment, rng)
        weights = high_votes_only(weights) if late else weights
        return (*windows, targets, weights) if weights.any() else None

    def loss(self, model: WindowNetwork, batch: Batch) -> Tensor:
        *windows, targets, weights = batch
        return vote_loss(model(Windows(*windows)), targets, weights)

    def validate(self, model: WindowNetwork, device: torch.device) -> dict[str, float]:
        probabilities = softmax(Predictor(model, self.recipe, [device])(self.curve_clips), axis=1)
        scores = validation_scores(self.curve_labels, probabilities)
        return {name: value for name, value in scores.items() if value is not None}
