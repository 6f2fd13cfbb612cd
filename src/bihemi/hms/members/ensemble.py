"""The ensemble: which members predict, with what weights, and how that is stored.

It has three levels. A *group* is one folder of members, which are averaged. A *component* blends groups: it is either
the user's own members or one adopted source. The *ensemble* is the geometric mean of its components, by their shares.

Each component has a file in MODEL_DIR: `blend.json` for the user's own, and `adopted-<source>.json` for a source.
"""

import logging
import math
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bihemi.ensemble.blend import Blend
from bihemi.ensemble.means import TINY, arithmetic_mean
from bihemi.errors import BihemiError, counted, require
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.members.member import Member
from bihemi.storage.atomic import write_json
from bihemi.storage.text import check_format_version, read_json

log = logging.getLogger(__name__)

BLEND_FILE = "blend.json"
BLEND_VERSION = 1
_ADOPTED = "adopted-"

Logits = dict[str, np.ndarray]  # the (rows, 6) logits of each member that has finished, by the member's name


def _group_probabilities(members: list[Member], logits: Logits) -> np.ndarray | None:
    """Average a group's finished members as their recipe says. Returns (rows, 6), or None if none has finished."""
    finished = np.array([logits[member.name] for member in members if member.name in logits], np.float64)
    if not len(finished):
        return None
    if members[0].recipe.average == "logits":
        return softmax(finished.mean(axis=0), axis=-1)
    return softmax(finished, axis=-1).mean(axis=0)


@dataclass(frozen=True)
class Component:
    """One part of the ensemble: the user's own members with their blend, or an adopted source with its own."""

    groups: dict[str, list[Member]]  # in the order of the blend's weights
    blend: Blend
    share: float = 1.0  # what it counts among the components
    file: str = BLEND_FILE  # the name under which it is stored
    validation_kl: float | None = None  # the blend's cross-validated score, if it was fitted

    @property
    def source(self) -> str | None:
        """The name of the adopted source, or None for the user's own members."""
        return _source_of(Path(self.file))

    @property
    def members(self) -> list[Member]:
        """The members of the groups that have any weight."""
        weighted = zip(self.groups.values(), self.blend.weights, strict=True)
        return [member for members, weight in weighted if weight > 0 for member in members]

    def probabilities(self, logits: Logits) -> np.ndarray | None:
        """Blend the groups that have a finished member. Returns (rows, 6), or None if no such group has any weight."""
        by_group = [_group_probabilities(members, logits) for members in self.groups.values()]
        available = np.array([each is not None for each in by_group])
        if not available @ self.blend.weights > 0:
            return None
        placeholder = np.full(next(iter(logits.values())).shape, 1 / len(CLASSES))  # the blend gives it no weight
        return self.blend(np.array([placeholder if each is None else each for each in by_group]), available)

    def only(self, names: Collection[str]) -> "Component":
        """Return the component with only the members of these names. It then has no validation score."""
        groups = {group: [each for each in members if each.name in names] for group, members in self.groups.items()}
        return replace(self, groups=groups, validation_kl=None)


class WeightedGroup(NamedTuple):
    """A group, and what it counts in the whole ensemble."""

    name: str
    members: list[Member]
    weight: float


def _in_order(members: list[Member]) -> list[Member]:
    return sorted(members, key=lambda member: (member.seed, member.fold))


def _validation_loss(member: Member) -> float:
    return member.scores.get("high_vote_kl") or member.scores.get("vote_weighted_kl") or math.inf


@dataclass(frozen=True)
class EnsembleSpec:
    """Which members predict, and how their answers are combined. It holds no network; `select_ensemble` makes it."""

    components: list[Component]

    @property
    def is_only_own(self) -> bool:
        """Whether it consists of the user's own members, with no adopted source beside them."""
        return len(self.components) == 1 and self.components[0].source is None

    @property
    def validation_kl(self) -> float | None:
        """Its cross-validated score. Adopted weights have learnt from our validation patients, so they allow none."""
        return self.components[0].validation_kl if self.is_only_own else None

    @property
    def groups(self) -> list[WeightedGroup]:
        """The groups that count. Beside a source the weights sum to 1; a fitted blend's own may sharpen or soften."""
        total_share = sum(component.share for component in self.components)
        groups = []
        for component in self.components:
            weights = component.blend.weights
            for (name, members), weight in zip(component.groups.items(), weights, strict=True):
                if not self.is_only_own:
                    weight = weight / sum(weights) * component.share / total_share
                if members and weight > 0:
                    groups.append(WeightedGroup(name, members, weight))
        return groups

    @property
    def worth(self) -> dict[str, float]:
        """What each member adds, by its name. A group's k-th member is worth 1/k of the group's weight."""
        worth = {}
        for group in self.groups:
            for rank, member in enumerate(_in_order(group.members), 1):
                worth[member.name] = group.weight / rank
        return worth

    @property
    def members(self) -> list[Member]:
        """The members that count, by their `worth`, except that one of every group comes before any second one."""
        worth = self.worth
        members, priorities = {}, {}
        for group in self.groups:
            for rank, member in enumerate(_in_order(group.members), 1):
                members[member.name] = member
                priorities[member.name] = (rank > 1, -worth[member.name], _validation_loss(member), member.name)
        return sorted(members.values(), key=lambda member: priorities[member.name])

    @property
    def prior(self) -> np.ndarray:
        """The six vote shares of the training rows. They are equal if no member was made with labels at hand."""
        priors = [member.prior for member in self.members if member.prior]
        return np.mean(priors, axis=0) if priors else np.full(len(CLASSES), 1 / len(CLASSES))

    def combine(self, logits: Logits) -> np.ndarray:
        """Return the probabilities, (rows, 6), from the members that have finished.

        A group without such a member cedes its weight to the others of its component, and a component its share.
        """
        blended, shares = [], []
        for component in self.components:
            probabilities = component.probabilities(logits)
            if probabilities is not None:
                blended.append(probabilities)
                shares.append(component.share)
        if self.is_only_own:
            return blended[0]
        log_probabilities = np.log(np.maximum(blended, TINY))
        return softmax(arithmetic_mean(log_probabilities, np.array(shares)), axis=-1)

    def only(self, names: Collection[str]) -> "EnsembleSpec":
        """Return the ensemble with only the members of these names."""
        return EnsembleSpec([component.only(names) for component in self.components])

    def best(self, n_members: int) -> "EnsembleSpec":
        """Return the ensemble with only its most valuable members."""
        return self.only({member.name for member in self.members[:n_members]})

    def write_blends(self, folder: Path) -> None:
        """Store each component, so that `select_ensemble` finds this ensemble in a folder that has its members."""
        for component in self.components:
            names = {group: [member.name for member in members] for group, members in component.groups.items()}
            details = {"cv_kl": self.validation_kl, "share": component.share}
            write_blend(folder / component.file, component.blend, names, details)

    def describe(self) -> str:
        """Return one line that names each group, with its number of members and its weight."""
        return ", ".join(
            f"{group.name} ({counted(len(group.members), 'member')}, weight {group.weight:.2f})"
            for group in self.groups
        )


def adopted_file(model_dir: Path, source: str) -> Path:
    """Return the path of the file that lists an adopted source's members."""
    return model_dir / f"{_ADOPTED}{source}.json"


def _source_of(path: Path) -> str | None:
    return path.stem.removeprefix(_ADOPTED) if path.name.startswith(_ADOPTED) else None


def adopted_sources(model_dir: Path) -> list[str]:
    """Return the names of the sources that are adopted in this folder."""
    return [path.stem.removeprefix(_ADOPTED) for path in sorted(model_dir.glob(f"{_ADOPTED}*.json"))]


def command_that_writes(path: Path) -> str:
    """Return the command that writes this component's file, for a message that asks to run it again."""
    source = _source_of(path)
    return f"bihemi adopt {source}" if source else "bihemi blend"


class StoredBlend(NamedTuple):
    """What a component's file holds."""

    blend: Blend
    groups: dict[str, list[str]]  # the names of each group's members, in the order of the blend's weights
    details: dict[str, Any]  # the whole JSON, with such keys as share, cv_kl and checksums


def write_blend(path: Path, blend: Blend, groups: dict[str, list[str]], details: dict[str, Any]) -> dict[str, Any]:
    """Store a blend with the names of each group's members and any further `details`, and return what was stored."""
    stored = {"format_version": BLEND_VERSION, **details, **asdict(blend)}
    stored["sources"] = [{"name": name, "members": members} for name, members in groups.items()]  # the format's key
    write_json(path, stored)
    return stored


def read_blend(path: Path) -> StoredBlend:
    """Read and check what `write_blend` stored."""
    stored = read_json(path)
    check_format_version(path, stored.get("format_version"), BLEND_VERSION)
    try:
        blend = Blend(stored["mean"], tuple(map(float, stored["weights"])), tuple(map(float, stored["bias"])))
        groups = {str(group["name"]): list(group["members"]) for group in stored["sources"]}
        require(blend.mean in ("geometric", "arithmetic"), "unknown mean")
        require(len(blend.weights) == len(groups) and len(blend.bias) == len(CLASSES), "wrong lengths")
        require(np.isfinite(blend.weights + blend.bias).all(), "not finite")
        require(min(blend.weights) >= 0 and sum(blend.weights) > 0, "no weight")
        require(0 <= stored.get("share", 1) < np.inf, "no share")
    except (KeyError, TypeError, ValueError):
        remedy = f"delete it, and run `{command_that_writes(path)}` again"
        raise BihemiError(f"{path}: its weights, bias or sources are damaged; {remedy}") from None
    if "rows" in stored and "eegs" not in stored:
        log.warning(
            "%s was fitted with every row counting once, where the leaderboard counts each EEG once; "
            "run `bihemi blend` again",
            path,
        )
    return StoredBlend(blend, groups, stored)


def set_share(model_dir: Path, source: str, share: float) -> None:
    """Change what an adopted source counts in the ensemble, and nothing else."""
    path = adopted_file(model_dir, source)
    write_json(path, read_blend(path).details | {"share": share})
