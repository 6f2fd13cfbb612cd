"""Train on from whole members: which ones `--from` means, the recipe that each gets, and where each fold starts.

The jobs are then planned and run like any others.
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.hms.members.member import Member, find_members, read_member
from bihemi.hms.members.seen_patients import data_set_of, has_learnt_from
from bihemi.hms.members.selection import select_groups
from bihemi.hms.recipe import Expectations, Recipe
from bihemi.models.network import network_module
from bihemi.storage.fingerprint import checksum, fingerprint
from bihemi.storage.packs import unpacked
from bihemi.training.config import merge
from bihemi.training.recipes import parse_override, validate

log = logging.getLogger(__name__)

MOST_EPOCHS = 3
RATE_DIVISOR = 10


class FineTuning(NamedTuple):
    """A fine-tuning is a recipe whose jobs each start from one of these members, which are of one group."""

    recipe: Recipe
    starts: Sequence[Member]


def fine_tunings(
    given: str, model_dir: Path, recipes: Sequence[str] = (), overrides: Sequence[str] = ()
) -> list[FineTuning]:
    """Return a fine-tuning for each group of the members that `--from` means.

    Args:
        given: A member's file, a folder of members, or the name of a source that is adopted in `model_dir`.
        model_dir: The project's MODEL_DIR.
        recipes: The names of recipes or groups to choose among those members. By default all are taken.
        overrides: Changes to each recipe, as `--set` takes them.
    """
    members = _members_in(given, model_dir)
    if not recipes:
        members = _without_their_fine_tunings(members)
    groups = select_groups(Path(given), members, recipes)
    return [
        FineTuning(_with_overrides(short_recipe(starts[0].recipe), overrides), starts) for starts in groups.values()
    ]


def _members_in(given: str, model_dir: Path) -> list[Member]:
    """Return the members in this file or folder, or else those of the adopted source of this name."""
    if not given.strip():
        raise BihemiError("--from is empty; give a member's file, a folder of members or an adopted source")
    path = Path(given).expanduser().absolute()
    if path.is_file():
        return [read_member(path)]
    members = find_members(unpacked(path)) if path.is_dir() else []
    if members:
        return members
    by_source: dict[str, list[Member]] = {}
    for member in find_members(model_dir):
        if member.origin:
            by_source.setdefault(member.origin.source, []).append(member)
    if given in by_source:
        return by_source[given]
    problem = "this folder holds no members" if path.is_dir() else "no such file, folder or adopted source"
    sources = f"one of {listing(by_source)}" if by_source else "a source after `bihemi adopt`"
    raise BihemiError(f"--from {given}: {problem}; give a member's file, a folder of members, or {sources}")


def _without_their_fine_tunings(members: list[Member]) -> list[Member]:
    """Leave out those that were fine-tuned from others among them, so that a repeated command adds no generation."""
    names = {member.name for member in members}
    fine_tuned = {member.group for member in members if member.started_from in names}
    if fine_tuned:
        log.info("%s: fine-tuned from others in that folder, so no start unless named", listing(sorted(fine_tuned)))
    return [member for member in members if member.group not in fine_tuned]


def short_recipe(recipe: Recipe) -> Recipe:
    """Return the recipe by which a member of `recipe` is fine-tuned: its last stage, briefly and at a low rate."""
    last_stage = recipe.in_stages()[-1]
    return replace(
        last_stage,
        name=f"{recipe.name[:90]}-tuned",
        seeds=(0,),
        epochs=min(MOST_EPOCHS, recipe.epochs),
        learning_rate=last_stage.learning_rate / RATE_DIVISOR,
        warmup_epochs=0,
        final_learning_rate=0.0,
        rate_changes_each="batch",  # by the epoch, the last one would have the final rate and learn nothing
        accumulate=1,  # a small data set may have too few batches for one gathered update
        vote_schedule=1.0,
        rows=replace(last_stage.rows, fewest_votes=0),
        compile="auto",  # the member may have kept what a trial chose on another machine
        expected=Expectations(),
    )


def _with_overrides(recipe: Recipe, overrides: Sequence[str]) -> Recipe:
    """Return the recipe with these `key=value` changes, which are checked as those of a recipe's file are."""
    values = asdict(recipe)
    for override in overrides:
        changes = parse_override(override)
        values = merge(values, changes)
        is_same_model = isinstance(values["model"], dict) and values["model"]["name"] == recipe.model["name"]
        if "weights" in changes or not is_same_model:
            raise BihemiError(f"--set {override}: --from gives the model and its weights; leave one of the two out")
    origin = f"recipe {recipe.name} with --set"
    changed = validate(Recipe, values, origin)
    for name, stage in changed.stages.items():
        validate(Recipe, changed.stage_values(stage), f"{origin}, stages.{name}")
    options = dict(changed.model)
    model_name = options.pop("name")
    config = validate(network_module(model_name).Config, options, origin, "model.")
    return replace(changed, model={"name": model_name, **vars(config)})


def starts_identity(starts: Sequence[Member], raw_dir: Path) -> str:
    """Return what stands for these starting members in a group's fingerprint, whatever their paths.

    The kind of data set is part of it, since that decides which of its patients they count as having seen.
    """
    return fingerprint([sorted(checksum(member.path) for member in starts), data_set_of(raw_dir)], 64)


def has_seen_fold(member: Member, fold: int, labels: pl.DataFrame, raw_dir: Path) -> bool:
    """Return whether the member has, or may have, learnt from any patient of this fold of the labels."""
    is_held_out = (labels["fold"] == fold).to_numpy()
    return bool(has_learnt_from(member, labels, raw_dir)[is_held_out].any())


def choose_start(starts: Sequence[Member], fold: int, seed: int, labels: pl.DataFrame, raw_dir: Path) -> Member:
    """Return the member from which the job of this fold and seed starts.

    One that has not seen the fold's patients is preferred, then one with the fold's number, and then one with the
    seed's. Among equals the jobs take turns.
    """
    candidates = sorted(starts, key=lambda member: (member.fold, member.seed))
    candidates = [member for member in candidates if not has_seen_fold(member, fold, labels, raw_dir)] or candidates
    candidates = [member for member in candidates if member.fold == fold] or candidates
    candidates = [member for member in candidates if member.seed == seed] or candidates
    return candidates[(fold + seed) % len(candidates)]
