"""Which members predict, with what weights, and in what order."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from bihemi.ensemble.blend import Blend
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.members.member import Member, find_members
from bihemi.storage.atomic import write_json
from bihemi.storage.packs import unpacked
from bihemi.storage.text import check_format_version, read_json, read_toml

log = logging.getLogger(__name__)

BLEND_FILE = "blend.json"
BLEND_VERSION = 1


@dataclass(frozen=True)
class Lineup:
    """The members of a group are averaged as their recipe says; the blend then combines the groups."""

    groups: dict[str, list[Member]]
    blend: Blend
    validation_kl: float | None = None  # the blend's cross-validated score, if it was fitted

    @property
    def members(self) -> list[Member]:
        """Most valuable first: the k-th member of a group is worth 1/k of the group's weight."""

        def loss(member: Member) -> float:
            return member.scores.get("high_vote_kl") or member.scores.get("vote_weighted_kl") or math.inf

        ranked = [
            (-weight / rank, loss(member), member.name, member)
            for weight, members in zip(self.blend.weights, self.groups.values(), strict=True)
            for rank, member in enumerate(sorted(members, key=lambda each: (each.seed, each.fold)), 1)
            if weight > 0
        ]
        return [member for *_, member in sorted(ranked, key=lambda entry: entry[:3])]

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
        return Lineup(groups, self.blend)

    def describe(self) -> str:
        parts = zip(self.groups.items(), self.blend.weights, strict=True)
        used = [(name, len(members), weight) for (name, members), weight in parts if members and weight > 0]
        return ", ".join(f"{name} ({n} member{'s' * (n != 1)}, weight {weight:.2f})" for name, n, weight in used)


def write_blend(path: Path, blend: Blend, sources: dict[str, list[str]], details: dict[str, Any]) -> dict[str, Any]:
    """`sources` maps each of the blend's inputs, in order, to the names of the members behind it."""
    stored = {"format_version": BLEND_VERSION, **details, **asdict(blend)}
    stored["sources"] = [{"name": name, "members": members} for name, members in sources.items()]
    write_json(path, stored)
    return stored


def read_blend(path: Path) -> tuple[Blend, dict[str, list[str]], dict[str, Any]]:
    stored = read_json(path)
    check_format_version(path, stored.get("format_version"), BLEND_VERSION)
    try:
        blend = Blend(stored["mean"], tuple(map(float, stored["weights"])), tuple(map(float, stored["bias"])))
        sources = {str(source["name"]): list(source["members"]) for source in stored["sources"]}
        sizes_agree = len(blend.weights) == len(sources) and len(blend.bias) == len(CLASSES)
        usable = np.isfinite(blend.weights + blend.bias).all() and min(blend.weights) >= 0 < sum(blend.weights)
        if not (sizes_agree and usable and blend.mean in ("geometric", "arithmetic")):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise BihemiError(f"{path}: its weights, bias or sources are damaged; run `bihemi blend` again") from None
    if "rows" in stored and "eegs" not in stored:
        log.warning(
            "%s was fitted with every row counting once, where the leaderboard counts each EEG once; "
            "run `bihemi blend` again",
            path,
        )
    return blend, sources, stored


def group_members(members: Sequence[Member]) -> dict[str, list[Member]]:
    groups: dict[str, list[Member]] = {}
    for member in members:
        groups.setdefault(member.group, []).append(member)
    return groups


def recipe_name(recipe: str, beside: Path = Path()) -> str:
    """The name that members carry, for a recipe that is given by its name or by its file's path from `beside`."""
    path = beside / recipe.replace("\\", "/")
    if path.suffix != ".toml":
        return recipe
    return str(read_toml(path).get("name", path.stem)) if path.is_file() else path.stem


def select_groups(model_dir: Path, members: list[Member], recipes: Sequence[str]) -> dict[str, list[Member]]:
    """The groups that `recipes` name, by recipe name, recipe file or folder; all of them if there are no names."""
    groups = group_members(members)
    if not groups:
        raise BihemiError(f"{model_dir}: no trained members; run `python train.py` first")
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
            raise BihemiError(f"{model_dir}: {problem}; give --recipe one of {listing(found or groups)}")
        chosen[found[0]] = groups[found[0]]
    return chosen


def load_lineup(model_dir: Path, recipes: Sequence[str] = ()) -> Lineup:
    """The saved blend; or, without one or with `recipes`, equal weights for every recipe."""
    model_dir = unpacked(model_dir)  # a large bundle holds its members in packs
    members, path = find_members(model_dir), model_dir / BLEND_FILE
    if recipes or not members or not path.exists():
        groups = select_groups(model_dir, members, recipes)
        return Lineup(groups, Blend.plain(len(groups), len(CLASSES)))
    blend, sources, stored = read_blend(path)
    known = {member.name: member for member in members}
    for (source, names), weight in zip(sources.items(), blend.weights, strict=True):
        if weight > 0 and (absent := [name for name in names if name not in known] if names else [source]):
            raise BihemiError(
                f"{path}: it blends {listing(absent)}, with no such member in {model_dir}; "
                "copy the members there, or run `bihemi blend` again to do without them"
            )
    if unused := known.keys() - {name for names in sources.values() for name in names}:
        log.warning(
            "%s leaves out %s; run `bihemi blend` again, or choose with --recipe", path, listing(sorted(unused))
        )
    groups = {source: [known[name] for name in names if name in known] for source, names in sources.items()}
    return Lineup(groups, blend, stored.get("cv_kl"))
