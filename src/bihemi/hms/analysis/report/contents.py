"""Describe what the ensemble consists of, and what other people have published for its parts."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bihemi.hms.analysis.published import PublishedScores, published_for_group, published_for_source
from bihemi.hms.analysis.report.predictions import Predictions
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member, group_members


class GroupShare(NamedTuple):
    """A group in the ensemble, with its share of the whole."""

    name: str
    n_members: int
    share: float


class ComponentShare(NamedTuple):
    """A component of the ensemble, with its share of the whole and the groups that have any weight."""

    source: str | None  # None for the user's own members
    credit: str | None  # the authors of an adopted source
    share: float
    groups: list[GroupShare]


class Comparison(NamedTuple):
    """The figures that were published for a recipe or a source, and our own validation score beside them."""

    name: str  # of the group or the source
    published: PublishedScores
    n_members: int
    ours: float | None = None  # a source has none
    measure: str = ""  # how ours came about
    note: str = ""  # whose the published validation score is, and how it came about


def component_shares(ensemble: EnsembleSpec) -> list[ComponentShare]:
    """Return each component with its groups. The components' shares sum to one, and so do those of all the groups."""
    total = sum(component.share for component in ensemble.components)
    described = []
    for component in ensemble.components:
        share = component.share / total
        weights = component.blend.weights
        groups = []
        for (name, members), weight in zip(component.groups.items(), weights, strict=True):
            if weight > 0:
                groups.append(GroupShare(name, len(members), share * weight / sum(weights)))
        origin = component.members[0].origin
        credit = origin.credit if component.source and origin else None
        described.append(ComponentShare(component.source, credit, share, groups))
    return described


def left_out(ensemble: EnsembleSpec, members: Sequence[Member]) -> list[tuple[str, int]]:
    """Return each group that has members which the ensemble does not use, with the number of those."""
    used = {member.name for member in ensemble.members}
    unused = group_members([member for member in members if member.name not in used])
    return [(group, len(its_members)) for group, its_members in unused.items()]


def _our_validation(members: Sequence[Member], predictions: Predictions) -> tuple[float | None, str]:
    """Return the group's validation score in the measure of its recipe's published one, and that measure's name."""
    if members[0].recipe.authors_score == "none":
        n_seeds = len({member.seed for member in members})
        seeds = "one seed" if n_seeds == 1 else f"{n_seeds} seeds together"
        return validation_scores(*predictions)["high_vote_kl"], f"high-vote KL of {seeds}"
    scores = [member.scores.get("authors_kl") for member in members]
    known = [score for score in scores if score is not None]
    return float(np.mean(known)) if known else None, "the members' mean KL, validated as the authors did"


def published_comparisons(
    model_dir: Path, ensemble: EnsembleSpec, members: Sequence[Member], models: dict[str, Predictions]
) -> list[Comparison]:
    """Return a comparison for each trained group and each source of the ensemble that has published figures."""
    comparisons = []
    for group, its_members in group_members(members).items():
        published = published_for_group(its_members) if group in models else None
        if published:
            expected = its_members[0].recipe.expected
            note = "; ".join(text for text in (expected.source, expected.score_note) if text)
            ours, measure = _our_validation(its_members, models[group])
            comparisons.append(Comparison(group, published, len(its_members), ours, measure, note))
    for component in ensemble.components:
        published = published_for_source(model_dir, component) if component.source else None
        if published:
            comparisons.append(Comparison(f"{component.source} (adopted)", published, len(component.members)))
    return comparisons
