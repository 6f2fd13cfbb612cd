"""The scores that other people have published for a recipe or a source. They are never ours."""

from pathlib import Path
from typing import NamedTuple

from bihemi.errors import BihemiError
from bihemi.hms.adoption.source import load_source
from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.members.ensemble import Component, EnsembleSpec, read_blend
from bihemi.hms.members.member import Member
from bihemi.hms.recipe import BUILTIN, load_recipe
from bihemi.training.recipes import builtin_names


class PublishedScores(NamedTuple):
    """What the authors of one recipe or source report. A score that they have not published is None."""

    name: str
    validation: float | None
    public: float | None
    private: float | None
    is_whole: bool  # whether our members are all that the scores were earned with


def published_for_group(members: list[Member]) -> PublishedScores | None:
    """Return the scores of these members' recipe, or None unless it is unchanged and trained on the competition."""
    recipe = members[0].recipe
    expected = recipe.expected  # a changed recipe, or one for other labels, has lost these
    if not (expected.score or expected.private_score):
        return None
    if not expected.private_score and recipe.name in builtin_names(BUILTIN):
        expected = load_recipe(recipe.name, check_model=False).expected  # earlier releases stored only the validation
    is_whole = len(members) >= N_FOLDS * len(recipe.seeds)
    scores = (expected.score or None, expected.public_score or None, expected.private_score or None)
    return PublishedScores(recipe.name, *scores, is_whole)


def published_for_source(model_dir: Path, component: Component) -> PublishedScores | None:
    """Return the scores of an adopted source, or None if the TOML file that describes it is gone."""
    try:
        source = load_source(str(component.source), model_dir)
    except BihemiError:
        return None
    lacks = read_blend(model_dir / component.file).details.get("lacks")
    has_every_checkpoint = all(
        members and members[0].origin and len(members) >= members[0].origin.n_checkpoints
        for members in component.groups.values()
    )
    return PublishedScores(
        source.name, None, source.public_score, source.private_score, has_every_checkpoint and not lacks
    )


def published_for_ensemble(model_dir: Path, ensemble: EnsembleSpec) -> PublishedScores | None:
    """Return the scores to hold the ensemble's against, if it is one source or one unchanged recipe alone."""
    if len(ensemble.components) == 1 and ensemble.components[0].source:
        return published_for_source(model_dir, ensemble.components[0])
    if len(ensemble.groups) == 1:
        return published_for_group(ensemble.groups[0].members)
    return None
