"""How a command chooses its members: from MODEL_DIR and the --recipe options to an ensemble.

Without --recipe, the ensemble has each adopted source and the user's own members. Those are taken with the saved blend
or, if there is none, with equal weights for all groups. With --recipe, it has the sources and the groups so named.
"""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bihemi.ensemble.blend import Blend
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.folds import fold_numbers
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.members.changed_code import refuse_changed, without_changed
from bihemi.hms.members.ensemble import (
    BLEND_FILE,
    Component,
    EnsembleSpec,
    adopted_file,
    adopted_sources,
    command_that_writes,
    read_blend,
)
from bihemi.hms.members.member import Member, find_members, group_members, recipe_of
from bihemi.storage.fingerprint import checksum
from bihemi.storage.packs import unpacked
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_toml

log = logging.getLogger(__name__)


def select_ensemble(model_dir: Path, recipes: Sequence[str] = (), *, check: bool = True) -> EnsembleSpec:
    """Return the ensemble that predicts from this folder, which is a MODEL_DIR or a bundle.

    Args:
        model_dir: The folder of the members and their blends.
        recipes: What --recipe gave: the names of sources, recipes or groups, or the paths of recipe files.
        check: Whether to look for changed code. Such members are left out, or are an error if a saved blend needs them.
    """
    model_dir = unpacked(model_dir)  # a large bundle holds its members in packs
    members = find_members(model_dir)
    if recipes:
        return EnsembleSpec(_named_components(model_dir, members, recipes, check))

    components = []
    sources = adopted_sources(model_dir)
    for source in sources:
        path = adopted_file(model_dir, source)
        if read_blend(path).details.get("share") != 0:
            components.append(_saved_component(path, members, check))
    has_own_members = any(not member.origin for member in members)
    if sources and not components and not has_own_members:
        remedy = f"run `bihemi adopt {sources[0]} --share 1`"
        raise BihemiError(f"{model_dir}: every adopted source has a share of 0; {remedy}")
    if has_own_members or not components:
        components.append(_own_component(model_dir, members, check))
    return EnsembleSpec(components)


def recipe_options(names: Sequence[str]) -> str:
    """Return the options that choose these recipes, groups or sources on a command line, for a message."""
    return " ".join(f"--recipe {shlex.quote(name)}" for name in names)


def _own_component(model_dir: Path, members: list[Member], check: bool) -> Component:
    """Return the user's own members with the saved blend, or else with equal weights."""
    path = model_dir / BLEND_FILE
    own = [member for member in members if not member.origin]
    if not (members and path.exists()):
        return _equally_weighted(select_groups(model_dir, own, (), check=check))
    component = _saved_component(path, members, check)  # a bundle's may list adopted groups, chosen by --recipe
    unused = [member for member in own if member not in component.groups.get(member.group, [])]
    trained = sorted(member.name for member in unused if member.folds_fingerprint)
    if trained:
        remedy = "run `bihemi blend` again, choose with --recipe, or delete them"
        log.warning("%s leaves out %s; %s", path, listing(trained), remedy)
    unvalidated = sorted(member.name for member in unused if member.has_seen_its_fold)
    if unvalidated:
        log.warning(
            "%s leaves out %s, since weights that have seen their validation patients cannot enter a fitted blend; "
            "name their group with --recipe to use them",
            path,
            listing(unvalidated),
        )
    imported = sorted({member.group for member in unused if not (member.folds_fingerprint or member.has_seen_its_fold)})
    if imported:
        log.warning(
            "%s leaves out %s, since imported weights cannot enter a fitted blend; give `%s` to use them alone, "
            "or `%s` for an equal mean with the blend's models",
            path,
            listing(imported),
            recipe_options(imported),
            recipe_options([*imported, *(group for group, found in component.groups.items() if found)]),
        )
    return replace(component, share=1.0)


def _named_components(model_dir: Path, members: list[Member], recipes: Sequence[str], check: bool) -> list[Component]:
    """Return each source that is named, and one component of the other names. A name means an own recipe first."""
    own = [member for member in members if not member.origin]
    own_recipes = {member.recipe.name for member in own}
    sources = [name for name in adopted_sources(model_dir) if name in recipes and name not in own_recipes]
    components = []
    for source in sources:
        component = _saved_component(adopted_file(model_dir, source), members, check)
        components.append(replace(component, share=component.share or 1.0))  # to name it is to want it
    others = [name for name in recipes if name not in sources]
    if others:
        candidates = own if sources else members
        components.append(_equally_weighted(select_groups(model_dir, candidates, others, check=check)))
    return components


def _equally_weighted(groups: dict[str, list[Member]]) -> Component:
    return Component(groups, Blend.plain(len(groups), len(CLASSES)))


def _saved_component(path: Path, members: list[Member], check: bool) -> Component:
    """Return the component that this file describes. It is an error if its members are gone or are other ones now."""
    blend, names_by_group, details = read_blend(path)
    by_name = {member.name: member for member in members}
    run_again = f"run `{command_that_writes(path)}` again"
    groups = {}
    for (group, names), weight in zip(names_by_group.items(), blend.weights, strict=True):
        groups[group] = [by_name[name] for name in names if name in by_name]
        absent = [name for name in names or [group] if name not in by_name]
        if absent and weight > 0:
            purpose = " to do without them" if path.name == BLEND_FILE else ""
            raise BihemiError(
                f"{path}: it blends {listing(absent)}, with no such member in {path.parent}; "
                f"copy the members there, or {run_again}{purpose}"
            )
    component = Component(groups, blend, details.get("share", 1.0), path.name, details.get("cv_kl"))

    checksums = details.get("checksums", {})
    fitted = [member for member in component.members if member.name in checksums]
    retrained = [member.name for member in fitted if checksum(member.path) != checksums[member.name]]
    if retrained:
        raise BihemiError(f"{path}: {listing(retrained, 3)} has been trained again since this was fitted; {run_again}")
    if details.get("lacks"):
        log.warning("%s lacks %s, so it is not the published ensemble; %s", path, listing(details["lacks"]), run_again)
    if check:
        refuse_changed(component.members)
    return component


def recipe_name(recipe: str, beside: Path = Path()) -> str:
    """Return the name that members carry, for a recipe that is given by its name or by its path from `beside`."""
    path = beside / recipe.replace("\\", "/")
    if path.suffix != ".toml":
        return recipe
    if not path.is_file():
        return path.stem
    return str(read_toml(path).get("name", path.stem))


def _members_named(members: list[Member], recipes: Sequence[str]) -> list[Member]:
    """Return those whose group or recipe is named. A recipe's name means adopted members only if there are no own."""
    names = {*recipes, *map(recipe_name, recipes)}
    own_recipes = {member.recipe.name for member in members if not member.origin}
    named = []
    for member in members:
        yields_to_own = member.origin is not None and member.recipe.name in own_recipes
        if member.group in names or (member.recipe.name in names and not yields_to_own):
            named.append(member)
    return named


def select_groups(
    model_dir: Path, members: list[Member], recipes: Sequence[str], *, check: bool = True
) -> dict[str, list[Member]]:
    """Return the groups of these members that `recipes` name, or all of them if there are no names.

    With `check`, groups whose code has changed are left out. A recipe that has several groups must be named by one.
    """
    if not members:
        raise BihemiError(
            f"{model_dir}: no trained members; run `bihemi adopt`, `bihemi kaggle train` or `python train.py` first"
        )
    wanted = _members_named(members, recipes) if recipes else members
    if check:
        wanted = without_changed(wanted)
    groups = group_members(wanted)
    versions: dict[str, list[str]] = {}  # the groups of each recipe
    for group, its_members in groups.items():
        versions.setdefault(its_members[0].recipe.name, []).append(group)
    if not recipes:
        for name, found in versions.items():
            if len(found) > 1:
                log.warning("%s has several versions and all are used (%s); --recipe picks one", name, listing(found))
        return groups

    chosen = {}
    for recipe in recipes:
        found = [recipe] if recipe in groups else versions.get(recipe_name(recipe), [])
        if len(found) != 1:
            problem = f"{recipe} has several versions" if found else f"no members of {recipe}"
            choices = listing(found or group_members(members))
            raise BihemiError(f"{model_dir}: {problem}; give --recipe one of {choices}")
        chosen[found[0]] = groups[found[0]]
    return chosen


def warn_of_gaps(settings: Settings, who: str, taken: Sequence[Member], reason: str | None) -> None:
    """Warn of each of the user's recipes that is left out, or is taken with folds missing.

    A recipe is expected if it has members, if its training has begun, or if the settings list it.

    Args:
        settings: The project's folders and recipes.
        who: What takes the members, such as "the blend" or "the bundle".
        taken: The members that it takes.
        reason: Why a trained recipe is not among them. It is None where each has had a warning of its own.
    """
    groups = group_members([member for member in taken if not member.origin])
    if not groups:  # adopted sources are whole by themselves
        return
    folds = fold_numbers(settings.clean_data_dir)
    for group, members in sorted(groups.items()):
        missing = sorted(set(folds) - {member.fold for member in members})
        if missing:
            count = f"{len(folds) - len(missing)} of {len(folds)} folds"
            log.warning("%s takes %s with folds missing: it has %s, and lacks %s", who, group, count, listing(missing))

    trained = [member for member in find_members(settings.model_dir) if not member.origin]
    if reason:
        for group in sorted({member.group for member in trained} - groups.keys()):
            log.warning("%s leaves out %s, %s", who, group, reason)

    listed = [recipe_name(name, settings.file.parent) for name in settings.recipes or ()]
    begun = [recipe_of(path.parent.name) for path in sorted(settings.checkpoint_dir.glob("*/fold*.checkpoint"))]
    with_members = {member.recipe.name for member in trained}
    for name in dict.fromkeys([*listed, *begun]):
        if name not in with_members:
            log.warning("%s leaves out %s, which has no finished member yet", who, name)
