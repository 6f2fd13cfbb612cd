"""Show whether a recipe learns as it should, by its losses and scores beside published ones and the class prior's.

The functions stand in the order of their use: after each epoch, after each member, and after a whole run.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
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
from bihemi.hms.recipe import Recipe, Rows

log = logging.getLogger(__name__)


def log_epoch(member: Member, history: list[dict[str, Any]]) -> None:
    """Log the last epoch, with the published range of its loss, and warn when the loss leaves that range."""
    expected = member.recipe.expected
    epoch = len(history)
    record = history[-1]
    published = expected.loss_range(epoch)

    parts = {}
    for key, value in record.items():
        if key not in ("epoch", "seconds"):
            parts[key] = f"{key} {value:.3f}" if isinstance(value, float) else f"{key} {value}"
    if published:
        parts["loss"] += f" (expected {published[0]:.3f} to {published[1]:.3f})"
    values = ", ".join(parts.values())
    log.info("%s: epoch %d/%d, %s, %.0f s", member.name, epoch, member.recipe.epochs, values, record["seconds"])

    was_far_off = epoch > 1 and expected.is_far_off(epoch - 1, history[-2]["loss"])
    if published and expected.is_far_off(epoch, record["loss"]) and not was_far_off:
        lowest, highest = published
        log.warning(
            "%s: its loss of %.3f in epoch %d lies clearly outside the expected %.3f to %.3f (%s); "
            "training goes on, but check the data and the starting weights",
            member.name,
            record["loss"],
            epoch,
            lowest,
            highest,
            expected.source or "from its recipe",
        )


def authors_kl(labels: pl.DataFrame, logits: np.ndarray, method: str) -> float | None:
    """Return the KL divergence as a model's authors measured it, or None if no row is of the kind that they scored.

    `logits` are (n_rows, 6) and follow the label rows. `method` is a recipe's `authors_score`.
    """
    rows = validation_rows(labels, method)
    if len(rows) == 0:
        return None
    counts = votes(labels)[rows].sum(axis=1)
    probabilities = softmax(logits[rows].max(axis=1), axis=1)
    losses = kl_divergence(shares(counts), probabilities)
    weights = counts.sum(axis=1) if method == "three-rows-max" else None
    return float(np.average(losses, weights=weights))


def validation_rows(labels: pl.DataFrame, method: str) -> np.ndarray:
    """Return the numbers of the label rows that an `authors_score` scores, as (n_cases, rows per case)."""
    if method == "three-rows-max":  # bilzard's ablation: with replacement, and the same every time
        groups = group_rows(labels, Rows())
        rng = np.random.default_rng(0)
        return np.column_stack([groups.draw(rng) for _ in range(3)])
    if method == "middle-row":  # VIPEEGNet's second stage
        groups = group_rows(labels, Rows(group="votes", pick="random-alike", fewest_votes=10))
        return groups.middle()[:, None]
    # The third place scored the central row of each EEG's first group with many votes.
    central_rows = group_rows(labels, Rows(group="votes", pick="central", fewest_votes=9)).candidates
    _, first_of_each_eeg = np.unique(labels["eeg_id"].to_numpy()[central_rows], return_index=True)
    return central_rows[first_of_each_eeg, None]


def warn_if_no_better_than_prior(member: Member, held_out: pl.DataFrame) -> None:
    """Warn if the member scores no better on `held_out`, the label rows of its fold, than the class prior does.

    The prior gives the same answer for every row: the mean votes of the training rows.
    """
    prior_answers = np.tile(np.array(member.prior), (len(held_out), 1))
    prior_scores = validation_scores(held_out, prior_answers)
    key = "vote_weighted_kl" if prior_scores["high_vote_kl"] is None else "high_vote_kl"
    member_kl = member.scores[key]
    prior_kl = prior_scores[key]
    if member_kl is None or prior_kl is None:
        return
    is_better = member_kl < prior_kl  # which a score of NaN is not
    if not is_better:
        log.warning(
            "%s is no better than the class prior: its %s is %.3f, where the mean votes score %.3f",
            member.name,
            key,
            member_kl,
            prior_kl,
        )


def published_comparisons(planned: Sequence[Member], n_folds: int = N_FOLDS) -> list[str]:
    """Return a line for each recipe that has a published score, once all folds of one of its seeds are trained."""
    recipes = {member.group: member.recipe for member in planned if member.recipe.expected.score}
    lines = []
    for group, recipe in recipes.items():
        folder = next(member.path.parent for member in planned if member.group == group)
        key = "high_vote_kl" if recipe.authors_score == "none" else "authors_kl"
        scores = _scores_of_whole_seeds(folder, key, n_folds)
        if scores:
            lines.append(_comparison(recipe, scores))
    return lines


def _scores_of_whole_seeds(folder: Path, key: str, n_folds: int) -> list[float]:
    """Return the score `key` of each member in the folder whose seed has all its folds."""
    members = [read_member(path) for path in sorted(folder.glob("fold*.safetensors"))]
    folds_by_seed = Counter(member.seed for member in members)
    scores = [member.scores.get(key) for member in members if folds_by_seed[member.seed] == n_folds]
    return [score for score in scores if score]


def _comparison(recipe: Recipe, scores: list[float]) -> str:
    """Return the line that sets the mean of these scores beside the recipe's published one."""
    expected = recipe.expected
    title = "high-vote" if recipe.authors_score == "none" else "authors'"
    ours = f"{title} KL {np.mean(scores):.4f}, the mean of {len(scores)} members"
    line = f"{recipe.name}: {ours}; published {expected.score:g}"
    about = "; ".join(text for text in (expected.source, expected.score_note) if text)
    return f"{line} ({about})" if about else line
