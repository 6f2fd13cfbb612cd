"""Which members predict, with what weights, and in what order."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.special import softmax

from bihemi.ensemble.blend import Blend, Mixture
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.members.blend_file import BLEND_FILE, adopted_file, adopted_sources, read_blend, remedy_for, write_blend
from bihemi.hms.members.changed_code import refuse_changed, without_changed
from bihemi.hms.members.member import Member, find_members, group_members
from bihemi.storage.fingerprint import checksum
from bihemi.storage.packs import unpacked
from bihemi.storage.text import read_toml

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lineup:
    """The members of a group are averaged as their recipe says; the blend then combines the groups."""

    groups: dict[str, list[Member]]
    blend: Blend | Mixture
    validation_kl: float | None = None  # the blend's cross-validated score, if it was fitted
    files: tuple[str, ...] = (BLEND_FILE,)  # the name under which each blend of a mixture is stored

    @property
    def members(self) -> list[Member]:
        """Most valuable first: one of every group, then the rest. A group's k-th is worth 1/k of its weight."""

        def loss(member: Member) -> float:
            return member.scores.get("high_vote_kl") or member.scores.get("vote_weighted_kl") or math.inf

        ranked = [
            (rank > 1, -weight / rank, loss(member), member.name, member)
            for weight, members in zip(self.blend.weights, self.groups.values(), strict=True)
            for rank, member in enumerate(sorted(members, key=lambda each: (each.seed, each.fold)), 1)
            if weight > 0
        ]
        return [member for *_, member in sorted(ranked, key=lambda entry: entry[:4])]

    @property
    def prior(self) -> np.ndarray:
        """The training prior; uniform if every member was imported without labels at hand."""
        priors = [member.prior for member in self.members if member.prior]
        return np.mean(priors, axis=0) if priors else np.full(len(CLASSES), 1 / len(CLASSES))

    def combine(self, logits: dict[str, np.ndarray]) -> np.ndarray:
        """Probabilities from the (rows, 6) logits of the members that have finished, by member name."""
        stacked = np.full((len(self.groups), *next(iter(logits.values())).shape), 1 / len(CLASSES))
        available = np.zeros(len(self.groups), bool)
        for index, members in enumerate(self.groups.values()):
            if finished := [logits[member.name] for member in members if member.name in logits]:
                each, available[index] = np.array(finished, np.float64), True
                in_logits = members[0].recipe.average == "logits"
                stacked[index] = (
                    softmax(each.mean(axis=0), axis=-1) if in_logits else softmax(each, axis=-1).mean(axis=0)
                )
        return self.blend(stacked, available)

    def best(self, n_members: int) -> "Lineup":
        """Only the most valuable members. The weight of a group that has none left goes to the others."""
        kept = {member.name for member in self.members[:n_members]}
        groups = {group: [each for each in members if each.name in kept] for group, members in self.groups.items()}
        return Lineup(groups, self.blend, files=self.files)

    def write_blends(self, folder: Path) -> None:
        """So that `load_lineup` makes this lineup of that folder, once the members are there too."""
        mixture = self.blend if isinstance(self.blend, Mixture) else Mixture((self.blend,), (1.0,))
        groups = iter(self.groups.items())
        for file, blend, share in zip(self.files, mixture.blends, mixture.shares, strict=True):
            sources = {group: [each.name for each in its] for group, its in islice(groups, len(blend.weights))}
            write_blend(folder / file, blend, sources, {"cv_kl": self.validation_kl, "share": share})

    def describe(self) -> str:
        parts = zip(self.groups.items(), self.blend.weights, strict=True)
        used = [(name, len(members), weight) for (name, members), weight in parts if members and weight > 0]
        return ", ".join(f"{name} ({n} member{'s' * (n != 1)}, weight {weight:.2f})" for name, n, weight in used)


def recipe_name(recipe: str, beside: Path = Path()) -> str:
    """The name that members carry, for a recipe that is given by its name or by its file's path from `beside`."""
    path = beside / recipe.replace("\\", "/")
    if path.suffix != ".toml":
        return recipe
    return str(read_toml(path).get("name", path.stem)) if path.is_file() else path.stem


def select_groups(
    model_dir: Path, members: list[Member], recipes: Sequence[str], *, check: bool = True
) -> dict[str, list[Member]]:
    """The groups that `recipes` name, by recipe name, recipe file or folder; all of them if there are no names.

    With `check`, members whose code has changed are left out. A name means the user's own members before adopted ones.
    """
    if not members:
        raise BihemiError(
            f"{model_dir}: no trained members; run `bihemi adopt`, `bihemi kaggle train` or `python train.py` first"
        )
    names = {*recipes, *map(recipe_name, recipes)}
    own = {member.recipe.name for member in members if not member.origin}
    by_name = [each for each in members if not (each.origin and each.recipe.name in own) or each.group in names]
    wanted = [each for each in by_name if not recipes or names & {each.group, each.recipe.name}]
    groups = group_members(without_changed(wanted) if check else wanted)
    versions: dict[str, list[str]] = {}
    for group, (first, *_) in groups.items():
        versions.setdefault(first.recipe.name, []).append(group)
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
            raise BihemiError(
                f"{model_dir}: {problem}; give --recipe one of {listing(found or group_members(members))}"
            )
        chosen[found[0]] = groups[found[0]]
    return chosen


def _saved(path: Path, members: list[Member], check: bool) -> tuple[Lineup, float]:
    """The lineup of one blend's file, and its share."""
    blend, sources, stored = read_blend(path)
    known, again = {member.name: member for member in members}, f"run `{remedy_for(path)}` again"
    for (source, names), weight in zip(sources.items(), blend.weights, strict=True):
        if weight > 0 and (absent := [name for name in names if name not in known] if names else [source]):
            raise BihemiError(
                f"{path}: it blends {listing(absent)}, with no such member in {path.parent}; "
                f"copy the members there, or {again}" + " to do without them" * (path.name == BLEND_FILE)
            )
    groups = {source: [known[name] for name in names if name in known] for source, names in sources.items()}
    lineup, fitted_to = Lineup(groups, blend, stored.get("cv_kl")), stored.get("checksums", {})
    if others := [m.name for m in lineup.members if m.name in fitted_to and checksum(m.path) != fitted_to[m.name]]:
        raise BihemiError(f"{path}: {listing(others, 3)} has been trained again since this was fitted; {again}")
    if stored.get("lacks"):
        log.warning("%s lacks %s, so it is not the published ensemble; %s", path, listing(stored["lacks"]), again)
    if check and stored.get("share") != 0:
        refuse_changed(lineup.members)
    return lineup, stored.get("share", 1.0)


def _own(model_dir: Path, members: list[Member], recipes: Sequence[str], check: bool) -> Lineup:
    """The saved blend; or, without one or with `recipes`, equal weights for every recipe."""
    path, own = model_dir / BLEND_FILE, [member for member in members if not member.origin]
    if recipes or not members or not path.exists():
        groups = select_groups(model_dir, members if recipes else own, recipes, check=check)
        return Lineup(groups, Blend.plain(len(groups), len(CLASSES)))
    lineup = _saved(path, members, check)[0]
    unused = [member for member in own if member not in lineup.groups.get(member.group, [])]
    if unused:
        names = listing(sorted(member.name for member in unused))
        log.warning("%s leaves out %s; run `bihemi blend` again, choose with --recipe, or delete them", path, names)
    return lineup


def load_lineup(model_dir: Path, recipes: Sequence[str] = (), *, check: bool = True) -> Lineup:
    """The user's own members and each adopted source, or those that `recipes` name, in a geometric mean of shares.

    With `check`, a member whose code has changed is left out, or is an error if a saved blend needs it.
    """
    model_dir = unpacked(model_dir)  # a large bundle holds its members in packs
    members, sources = find_members(model_dir), adopted_sources(model_dir)
    own = [member for member in members if not member.origin]
    if recipes:
        sources = [name for name in sources if name in recipes and all(name != each.recipe.name for each in own)]
    others, parts = [name for name in recipes if name not in sources], {}
    for path in (adopted_file(model_dir, source) for source in sources):
        lineup, share = _saved(path, members, check)
        if share or recipes:
            parts[path.name] = lineup, share or 1.0
    if not parts:
        return _own(model_dir, own if sources else members, others, check)
    if others or (own and not recipes):
        parts[BLEND_FILE] = _own(model_dir, own, others, check), 1.0
    lineups, shares = zip(*parts.values(), strict=True)
    groups = {group: its_members for lineup in lineups for group, its_members in lineup.groups.items()}
    return Lineup(groups, Mixture(tuple(lineup.blend for lineup in lineups), shares), files=tuple(parts))
