"""The KL divergence from the votes, and how much each row counts in it."""

import math

import torch
from torch import Tensor

from bihemi.hms.data.labels import HIGH_VOTES, MOST_VOTES
from bihemi.hms.members.recipe_schema import Loss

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
