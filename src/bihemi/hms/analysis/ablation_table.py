"""Sum up an ablation's members in a table, in which each cell is compared with the best one on the same patients."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.ensemble.blend import kl_divergence
from bihemi.ensemble.means import safe_log
from bihemi.hms.analysis.intervals import bootstrap
from bihemi.hms.analysis.oof_groups import for_each_row
from bihemi.hms.data.labels import is_high_vote, shares, votes
from bihemi.hms.data.metrics import losses_by_eeg
from bihemi.hms.learning.review import validation_rows
from bihemi.hms.members.member import Member
from bihemi.hms.members.out_of_fold import read_oof

METRIC_NAMES = {
    "authors_kl": "KL, validated as its authors did,",
    "high_vote_kl": "High-vote KL",
    "vote_weighted_kl": "Vote-weighted KL",
}


class Cases(NamedTuple):
    """The EEGs or rows that a metric is the weighted mean of. Each array is (cases,)."""

    losses: np.ndarray
    weights: np.ndarray
    patients: np.ndarray


class Summary(NamedTuple):
    """The scores of one cell's members, and how far their mean lies from the best cell's."""

    runs: int
    mean: float
    spread: float | None  # the standard deviation over folds and seeds
    from_best: float
    low: float | None  # the ends of that difference's 95% interval, which the best cell itself lacks
    high: float | None


def choose_metric(members: Sequence[Member], has_published: bool) -> str:
    """Return the first metric that every member has. A fold without high-vote rows has only the last one."""
    metrics = list(METRIC_NAMES)
    have_one_method = len({member.recipe.authors_score for member in members}) == 1
    if not (has_published and have_one_method):
        metrics.remove("authors_kl")  # it is only for setting beside the authors' figures
    return next(metric for metric in metrics if all(member.scores.get(metric) is not None for member in members))


def member_cases(member: Member, labels: pl.DataFrame, metric: str) -> Cases:
    """Return the cases behind one of the member's scores, from its out-of-fold table.

    Their weighted mean is that score. Only for `three-rows-max` is it merely close, because that takes the largest of
    three logits, and the table has probabilities.
    """
    held_out = labels.filter(fold=member.fold)
    probabilities = for_each_row(held_out, read_oof(member.oof_path).rows)
    if metric == "high_vote_kl":
        eegs, losses = losses_by_eeg(held_out, probabilities, is_high_vote(held_out))
        return Cases(losses, np.ones(len(losses)), eegs["patient_id"].to_numpy())

    method = member.recipe.authors_score
    each_row_alone = np.arange(len(held_out))[:, None]
    rows = validation_rows(held_out, method) if metric == "authors_kl" else each_row_alone  # (cases, rows of a case)
    counts = votes(held_out)[rows].sum(axis=1)
    predicted = softmax(safe_log(probabilities)[rows].max(axis=1), axis=1)
    counts_votes = metric == "vote_weighted_kl" or method == "three-rows-max"
    weights = counts.sum(axis=1) if counts_votes else np.ones(len(rows))
    return Cases(kl_divergence(shares(counts), predicted), weights, held_out["patient_id"].to_numpy()[rows[:, 0]])


def _cell_cases(members: Sequence[Member], labels: pl.DataFrame, metric: str) -> Cases:
    """Return the cases of all members, in an order that every cell shares. Each member's weights sum to one."""
    in_order = sorted(members, key=lambda member: (member.fold, member.seed))
    by_member = [member_cases(member, labels, metric) for member in in_order]
    folds = np.array([member.fold for member in in_order])
    by_fold = []
    for fold in np.unique(folds):
        by_seed = [by_member[index] for index in np.flatnonzero(folds == fold)]
        losses = np.mean([cases.losses for cases in by_seed], axis=0)
        by_fold.append(Cases(losses, shares(by_seed[0].weights), by_seed[0].patients))
    return Cases(*map(np.concatenate, zip(*by_fold, strict=True)))


def summarise(cells: Sequence[Sequence[Member]], labels: pl.DataFrame, metric: str) -> list[Summary]:
    """Return a summary of each cell's members. All cells must have the same folds."""
    scores = [np.array([member.scores[metric] for member in members]) for members in cells]
    best = int(np.argmin([each.mean() for each in scores]))
    cases = [_cell_cases(members, labels, metric) for members in cells]
    summaries = []
    for index, cell_scores in enumerate(scores):
        from_best = float(cell_scores.mean() - scores[best].mean())
        paired = bootstrap(cases[index].losses - cases[best].losses, cases[best].weights, cases[best].patients)
        low = high = None
        if index != best and paired and paired.low is not None and paired.high is not None:
            shift = from_best - paired.value  # it is 0, except where `member_cases` is merely close
            low = paired.low + shift
            high = paired.high + shift
        spread = float(cell_scores.std(ddof=1)) if len(cell_scores) > 1 else None
        summaries.append(Summary(len(cell_scores), float(cell_scores.mean()), spread, from_best, low, high))
    return summaries


def markdown_text(value: object) -> str:
    """Return a value as text on one line, with Markdown's special characters escaped."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.4f}"
    text = " ".join(str(value).split())
    return re.sub(r"([\\`*<>|\[\]&])", r"\\\1", text)


def markdown_table(header: list[str], rows: list[list[object]]) -> str:
    """Return the table in Markdown, with a line break after each row."""
    lines = [[markdown_text(name) for name in header], ["---"] * len(header)]
    for row in rows:
        lines.append([markdown_text(value) for value in row])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
