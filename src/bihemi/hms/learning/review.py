"""Is a recipe learning as it should? Its losses and scores beside published ones, and beside the class prior's."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.ensemble.blend import kl_divergence
from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.data.labels import shares, votes
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.learning.vote_task import group_rows
from bihemi.hms.members.member import Member, read_member
from bihemi.hms.recipe import Rows

log = logging.getLogger(__name__)


def validation_rows(labels: pl.DataFrame, method: str) -> np.ndarray:
    """(n_cases, rows per case)."""
    if method == "three-rows-max":  # bilzard's ablation: with replacement, and the same every time
        groups, rng = group_rows(labels, Rows()), np.random.default_rng(0)
        return np.column_stack([groups.draw(rng) for _ in range(3)])
    if method == "middle-row":  # VIPEEGNet's second stage
        return group_rows(labels, Rows("votes", "random-alike", 10)).middle()[:, None]
    rows = group_rows(labels, Rows("votes", "central", 9)).candidates  # the third place: each EEG's first such group
    return rows[np.unique(labels["eeg_id"].to_numpy()[rows], return_index=True)[1], None]


def authors_kl(labels: pl.DataFrame, logits: np.ndarray, method: str) -> float | None:
    """None if no row is of the kind that they scored."""
    rows = validation_rows(labels, method)
    if not len(rows):
        return None
    counts = votes(labels)[rows].sum(axis=1)
    losses = kl_divergence(shares(counts), softmax(logits[rows].max(axis=1), axis=1))
    return float(np.average(losses, weights=counts.sum(axis=1) if method == "three-rows-max" else None))


def log_epoch(member: Member, history: list[dict[str, Any]]) -> None:
    """Log the last epoch, with the published range of its loss, and warn when the loss leaves that range."""
    expected, record, epoch = member.recipe.expected, history[-1], len(history)
    parts = {
        key: f"{key} {value:.3f}" if isinstance(value, float) else f"{key} {value}"
        for key, value in record.items()
        if key not in ("epoch", "seconds")
    }
    if published := expected.loss_range(epoch):
        parts["loss"] += f" (expected {published[0]:.3f} to {published[1]:.3f})"
    values = ", ".join(parts.values())
    log.info("%s: epoch %d/%d, %s, %.0f s", member.name, epoch, member.recipe.epochs, values, record["seconds"])
    was_off = epoch > 1 and expected.is_far_off(epoch - 1, history[-2]["loss"])
    if published and expected.is_far_off(epoch, record["loss"]) and not was_off:
        log.warning(
            "%s: its loss of %.3f in epoch %d lies clearly outside the expected %.3f to %.3f (%s); "
            "training goes on, but check the data and the starting weights",
            *(member.name, record["loss"], epoch, *published, expected.source or "from its recipe"),
        )


def warn_if_no_better_than_prior(member: Member, held_out: pl.DataFrame) -> None:
    """`held_out` are the label rows of its fold. The prior is the same answer for every row: the mean votes."""
    prior = validation_scores(held_out, np.tile(np.array(member.prior), (len(held_out), 1)))
    key = "vote_weighted_kl" if prior["high_vote_kl"] is None else "high_vote_kl"
    own, guessed = member.scores[key], prior[key]
    if own is not None and guessed is not None and not own < guessed:
        log.warning(
            "%s is no better than the class prior: its %s is %.3f, where the mean votes score %.3f",
            *(member.name, key, own, guessed),
        )


def beside_published(planned: Sequence[Member], n_folds: int = N_FOLDS) -> list[str]:
    """A line for each recipe that has a published score, once all folds of one of its seeds are trained."""
    lines = []
    for group, recipe in {each.group: each.recipe for each in planned if each.recipe.expected.score}.items():
        folder = next(each.path.parent for each in planned if each.group == group)
        members = [read_member(path) for path in sorted(folder.glob("fold*.safetensors"))]
        seeds = [each.seed for each in members]
        key, title = ("high_vote_kl", "high-vote") if recipe.authors_score == "none" else ("authors_kl", "authors'")
        scores = [score for each in members if seeds.count(each.seed) == n_folds and (score := each.scores.get(key))]
        if scores:
            expected = recipe.expected
            about = "; ".join(filter(None, [expected.source, expected.score_note]))
            lines.append(
                f"{recipe.name}: {title} KL {np.mean(scores):.4f}, the mean of {len(scores)} members; "
                f"published {expected.score:g}" + (f" ({about})" if about else "")
            )
    return lines
