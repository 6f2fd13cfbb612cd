"""Carry out the plan of an adoption: convert the checkpoints, check them, and commit.

A source is adopted when `adopted-<source>.json` in MODEL_DIR lists its members. Converting and checking write only to
the staging folder. `_commit` then adds the new members under names that no other has, and replaces that file in one
step. So whatever stops an adoption, the earlier one stays whole.
"""

import logging
import os
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path

from bihemi.ensemble.blend import Blend
from bihemi.errors import BihemiError
from bihemi.hms.adoption.checking import MOST_SHARE_OF_PRIOR, Check, Checker
from bihemi.hms.adoption.locations import CheckpointLocation, DamagedArchiveError, files_in
from bihemi.hms.adoption.plan import ConfigurationPlan, Plan
from bihemi.hms.adoption.staging import download_dir, of_same_download, origin_of, staging_dir
from bihemi.hms.data.labels import class_prior, has_table, read_train
from bihemi.hms.members.ensemble import adopted_file, write_blend
from bihemi.hms.members.member import Member, member_path, recipe_of
from bihemi.hms.recipe import Recipe, group_name
from bihemi.storage.atomic import atomic

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    """What became of one configuration."""

    plan: ConfigurationPlan
    members: list[Member] = field(default_factory=list)
    check: Check | None = None
    error: str | None = None  # why its checkpoints could not be converted, or were refused
    is_adopted: bool = False  # whether `members` are now in the source's blend
    n_kept: int = 0  # otherwise, how many members it keeps from the earlier adoption

    @property
    def check_key(self) -> str:
        """The key under which its check is stored, which names the checkpoint that was scored."""
        return f"{self.plan.members.group} {origin_of(self.members[0]).sha256}"


def _class_prior(plan: Plan, checker: Checker | None) -> tuple[float, ...] | None:
    """Return the prior that new members store, if there are labels to take it from."""
    if checker:
        return tuple(class_prior(checker.labels).tolist())
    if has_table(plan.settings.raw_data_dir, "train"):
        return tuple(class_prior(read_train(plan.settings.raw_data_dir)).tolist())
    return None


def _as_downloaded(location: CheckpointLocation, archive: Path) -> CheckpointLocation:
    """Return the location with the files that its archive really has, which may not be those that Kaggle lists.

    Kaggle's sizes are kept, since the next plan compares with them.
    """
    files = {name: location.files.get(name, n_bytes) for name, n_bytes in files_in(archive).items()}
    return replace(location, files=files)


def _convert(
    location: CheckpointLocation, outcomes: list[Outcome], plan: Plan, prior: tuple[float, ...] | None
) -> None:
    """Give each of these outcomes its members or its error. A download is deleted once it is of no more use."""
    path = location.download() if location.download else Path(str(location))
    keeps_download = False
    try:
        if location.download:
            location = _as_downloaded(location, path)
        for outcome in outcomes:
            members = outcome.plan.members
            files = location.matching(members.configuration.files)[: plan.n_members]
            try:
                if not files:
                    raise BihemiError(f"{path}: it lacks the files that Kaggle lists; delete it and try again")
                outcome.members = members.convert(location, path, files, prior)
            except DamagedArchiveError:
                raise
            except BihemiError as error:
                outcome.error = str(error)
                keeps_download = True
    except DamagedArchiveError as error:
        for outcome in outcomes:
            if not (outcome.members or outcome.error):
                outcome.error = f"{error}, by running this again" if location.download else str(error)
    if location.download and not keeps_download:
        path.unlink()


def _check(outcome: Outcome, plan: Plan, checker: Checker | None) -> None:
    """Score the first member, unless it has passed before with today's code. If it fails, that is the error."""
    members, first = outcome.plan.members, outcome.members[0]
    recipe_name = members.candidate_recipes[0].name
    if outcome.check_key in plan.earlier.checks and first in members.installed and not members.is_outdated(first):
        outcome.check = Check(*plan.earlier.checks[outcome.check_key])
    elif checker:
        log.info("checking %s, as %s", members.name, recipe_name)
        outcome.check = checker.check(first, members.candidate_recipes)
    if outcome.check and not outcome.check.passed:
        origin = origin_of(first)
        outcome.error = (
            f"{outcome.plan.location or origin.location}/{origin.file}: as {recipe_name} it has a KL of "
            f"{min(outcome.check.kls):.2f}, not under {MOST_SHARE_OF_PRIOR:g} of the class prior's "
            f"{outcome.check.prior_kl:.2f}, so that recipe is probably not how it was trained; "
            "it is refused, unless you give --no-check"
        )


def _fitting_recipe(outcome: Outcome) -> Recipe:
    """Return the candidate that the check chose. Without a check, the first member keeps the one that it has."""
    candidates = outcome.plan.members.candidate_recipes
    if outcome.check:
        return candidates[outcome.check.chosen]
    current = group_name(outcome.members[0].recipe)
    return next((recipe for recipe in candidates if group_name(recipe) == current), candidates[0])


def _install(staged: Path, target: Path) -> None:
    """Give a staged member its place in MODEL_DIR, without a copy where both are on one disk."""
    with atomic(target) as temporary:
        try:
            os.link(staged, temporary)
        except OSError:
            shutil.copyfile(staged, temporary)


def _write_source_blend(plan: Plan, outcomes: list[Outcome], share: float) -> None:
    """Store the published rule: the weighted mean of the configurations' logits, plus the bias."""
    groups, weights, checks, lacks = {}, [], {}, []
    for outcome in outcomes:
        members = outcome.plan.members
        if outcome.is_adopted:
            groups[members.group] = [member.name for member in outcome.members]
            if outcome.check:
                checks[outcome.check_key] = outcome.check
        elif outcome.n_kept:
            group = _earlier_group(plan, outcome)
            groups[group] = plan.earlier.groups[group]
            checks |= {key: check for key, check in plan.earlier.checks.items() if key.startswith(f"{group} ")}
        else:
            lacks.append(members.name)
            continue
        weights.append(members.configuration.weight)
    blend = Blend("geometric", tuple(weight / sum(weights) for weight in weights), plan.source.bias)
    details = {"share": share, "lacks": lacks, "checks": checks, "source_file": plan.source.file}
    write_blend(adopted_file(plan.settings.model_dir, plan.source.name), blend, groups, details)


def _earlier_group(plan: Plan, outcome: Outcome) -> str:
    """Return the configuration's group in the earlier adoption. It has another name if the recipe was edited since."""
    group = outcome.plan.members.group
    return next((other for other in plan.earlier.groups if recipe_of(other) == recipe_of(group)), group)


def _remove_superseded(plan: Plan, outcome: Outcome) -> None:
    """Delete the configuration's other members, in MODEL_DIR and in the staging folder.

    Those that only a smaller `--members` has left out are kept, since a later call may want them again.
    """
    settings, members = plan.settings, outcome.plan.members
    kept = list(outcome.members)
    if all(member in members.installed for member in outcome.members):
        kept = of_same_download(outcome.members, members.installed)
    kept_files = {member_path(settings.model_dir, member.name) for member in kept}
    for group in {members.group, _earlier_group(plan, outcome)}:
        for path in set((settings.model_dir / group).glob("fold*.safetensors")) - kept_files:
            path.unlink()
    for folder in staging_dir(settings).glob("*-*"):
        if recipe_of(folder.name) == recipe_of(members.group):
            shutil.rmtree(folder)


def _only_renews(plan: Plan, outcome: Outcome) -> bool:
    """Return whether it would store the earlier adoption's own weights again, because their code has changed."""
    members = outcome.plan.members
    earlier_names = plan.earlier.groups.get(members.group, ())
    has_same_members = {member.name for member in outcome.members} == set(earlier_names)
    return has_same_members and any(members.is_outdated(member) for member in outcome.members)


def _decide(plan: Plan, outcomes: list[Outcome]) -> None:
    """Mark each outcome as adopted, or count the members that it keeps from the earlier adoption.

    If any has failed, the earlier adoption loses no weights. Configurations that it lacks may be added, and outdated
    members stored anew, but only if the source's file still names all of its configurations.
    """
    has_failed = any(outcome.error for outcome in outcomes)
    dropped_groups = plan.earlier.groups.keys() - {_earlier_group(plan, outcome) for outcome in outcomes}
    for outcome in outcomes:
        n_earlier = len(plan.earlier.groups.get(_earlier_group(plan, outcome), ()))
        has_passed = bool(outcome.members) and not outcome.error
        replaces_weights = n_earlier > 0 and not _only_renews(plan, outcome)
        loses_nothing = not (dropped_groups or replaces_weights)
        outcome.is_adopted = has_passed and (loses_nothing or not has_failed)
        outcome.n_kept = 0 if outcome.is_adopted else n_earlier


def _commit(plan: Plan, outcomes: list[Outcome], share: float | None) -> None:
    """Put the adopted configurations into MODEL_DIR and the source's blend, and then delete what they replace."""
    has_failed = any(outcome.error for outcome in outcomes)
    adopted = [outcome for outcome in outcomes if outcome.is_adopted]
    if not adopted:
        return
    if share is None or (has_failed and plan.earlier.groups):
        share = plan.earlier.share

    new_files = {}
    for outcome in adopted:
        members, recipe = outcome.plan.members, _fitting_recipe(outcome)
        outcome.members = [members.as_member_of(recipe, member) for member in outcome.members]
        for member in outcome.members:
            if member not in members.installed:
                new_files[member.path] = member_path(plan.settings.model_dir, member.name)
    try:
        for staged, target in new_files.items():
            _install(staged, target)
        _write_source_blend(plan, outcomes, share)
    except BihemiError:
        for target in new_files.values():
            target.unlink(missing_ok=True)
        raise
    for outcome in adopted:
        _remove_superseded(plan, outcome)


def _remove_half_written_files(plan: Plan) -> None:
    """Delete what a killed adoption was writing. The caller has the lock, so no other is at work."""
    staging, model_dir = staging_dir(plan.settings), plan.settings.model_dir
    leftovers = [*staging.glob("*.checkpoint"), *staging.glob(".*.tmp"), *staging.glob("*/.*.tmp")]
    leftovers += model_dir.glob(f".{adopted_file(model_dir, plan.source.name).name}.*.tmp")
    for configuration in plan.configurations:
        leftovers += (model_dir / configuration.members.group).glob(".*.tmp")
    for path in leftovers:
        path.unlink()


def _remove_downloads(plan: Plan, outcomes: list[Outcome]) -> None:
    """Delete any archive that a killed adoption had converted, and had not yet deleted."""
    locations = {origin_of(member).location for outcome in outcomes for member in outcome.members}
    handles = [location for location in locations if "/" in location]  # a local location's name has no slash
    for handle in handles:
        shutil.rmtree(download_dir(plan.settings, handle), ignore_errors=True)


def adopt(plan: Plan, checker: Checker | None, share: float | None) -> list[Outcome]:
    """Adopt the plan's source, and return what became of each configuration.

    Without a `checker`, the members are not scored. Without a `share`, the source keeps the one that it has.
    """
    _remove_half_written_files(plan)
    outcomes = [Outcome(each, each.ready) for each in plan.configurations]
    if plan.locations:
        if checker:  # this fetches its rows, so that a fault there shows before any large download
            log.info("the check will use %d high-vote rows", len(checker.rows))
        prior = _class_prior(plan, checker)
        for location in plan.locations:
            _convert(location, [outcome for outcome in outcomes if outcome.plan.location is location], plan, prior)
    for outcome in outcomes:
        if outcome.members:
            _check(outcome, plan, checker)
    _decide(plan, outcomes)
    _commit(plan, outcomes, share)
    if not any(outcome.error for outcome in outcomes):
        _remove_downloads(plan, outcomes)
    return outcomes
