"""What the training loop learns in this competition: the votes of the rows that the recipe draws."""

from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from scipy.special import softmax
from torch import Tensor

from bihemi.hms.data.labels import MOST_VOTES, VOTE_COLUMNS, is_high_vote, shares, votes
from bihemi.hms.data.metrics import seeded_rows, validation_scores
from bihemi.hms.inputs import kind_of
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.learning.losses import row_weights, vote_loss
from bihemi.hms.learning.sampling import Groups, batch_positions, group_rows
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.models.network import WindowNetwork
from bihemi.training.loop import Batch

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
