"""Make members of one configuration's checkpoints.

They wait in the cache until they have passed the check, so MODEL_DIR never holds one that has not. Each remembers its
file, so whatever was converted once is not downloaded or converted again.
"""

import itertools
import re
import shutil
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from bihemi.errors import BihemiError
from bihemi.hms.adoption.places import Place, each_file
from bihemi.hms.adoption.source import Source
from bihemi.hms.members.imported_weights import network_from_checkpoint
from bihemi.hms.members.member import Member, member_name, member_path, read_member
from bihemi.hms.members.networks import build_network, network_with
from bihemi.hms.members.recipe_loading import group_name, load_recipe
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.progress import with_progress
from bihemi.storage.atomic import atomic
from bihemi.storage.fingerprint import checksum
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_tensors


def waiting_dir(settings: Settings) -> Path:
    """For downloads, the check's EEGs, and members that are not adopted yet."""
    return settings.clean_data_dir / "adopting"


def about(member: Member) -> dict[str, Any]:
    assert member.source is not None
    return member.source


def _number_after(word: str, path: str) -> int:
    found = re.findall(rf"{word}(-?\d{{1,9}})", path)
    return int(found[-1]) if found else 0


class Converter:
    """For the configuration `name` of a source, of which `n_members` checkpoints are wanted, or all."""

    def __init__(self, settings: Settings, source: Source, name: str, n_members: int | None) -> None:
        self.settings, self.source, self.name, self.n_members = settings, source, name, n_members
        self.configuration = configuration = source.configurations[name]
        changes = [(), configuration.or_else] if configuration.or_else else [()]
        self.readings = [load_recipe(configuration.recipe, each) for each in changes]
        self.group = group_name(replace(self.readings[0], name=f"{source.name}-{name}"))

    def _stored(self) -> list[Member]:
        folders = (root / self.group for root in (self.settings.model_dir, waiting_dir(self.settings)))
        members = [read_member(path) for folder in folders for path in folder.glob("fold*.safetensors")]
        return sorted(members, key=lambda member: about(member)["file"])

    def named(self, names: Collection[str]) -> list[Member]:
        return [member for member in self._stored() if member.name in names]

    def at_hand(self, listed: Collection[str]) -> list[Member]:
        """The wanted members, if an earlier call has made them all: those `listed` by name, or those of one place."""
        stored = self._stored()
        by_place = [[m for m in stored if about(m)["place"] == about(first)["place"]] for first in stored]
        for members in (self.named(listed), *by_place):
            if members and len(members) >= len(range(about(members[0])["of"])[: self.n_members]):
                return members[: self.n_members]
        return []

    def wanted_files(self, place: Place) -> list[str]:
        return place.matching(self.configuration.files)[: self.n_members]

    def downloaded_before(self, place: Place) -> list[Member]:
        """The wanted members, if all were made from this download. A handle may lack a version, so sizes count."""
        made = {(about(m)["place"], about(m)["file"], about(m)["bytes"]): m for m in self._stored()}
        keys = [(place.name, name, place.files[name]) for name in self.wanted_files(place)]
        return [made[key] for key in keys] if place.download and all(key in made for key in keys) else []

    def n_new_bytes(self, place: Place) -> int:
        """Of the members that are still to be made."""
        n_new = max(0, len(self.wanted_files(place)) - len(self._stored()))
        return n_new * sum(each.nbytes for each in build_network(self.readings[0]).state_dict().values())

    def _new_member(self, facts: dict[str, Any], prior: tuple[float, ...] | None) -> Member:
        """Its fold and seed are those in its file's path. Should another member have both, it takes the next seed."""
        fold, taken = _number_after("fold", facts["file"]), {member.name for member in self._stored()}
        seeds = itertools.count(_number_after("seed", facts["file"]))
        seed = next(seed for seed in seeds if member_name(self.group, fold, seed) not in taken)
        path = member_path(waiting_dir(self.settings), member_name(self.group, fold, seed))
        return Member(path, self.readings[0], self.group, fold, seed, prior=prior, source=facts)

    def convert(self, place: Place, path: Path, prior: tuple[float, ...] | None) -> list[Member]:
        """The wanted members from `path`, which is the place's folder or archive. One checkpoint is open at a time."""
        names, members = self.wanted_files(place), {}
        known = {about(member)["sha256"]: member for member in self._stored()}
        files = each_file(path, names, waiting_dir(self.settings) / f"{self.group}.checkpoint")
        for name, file in with_progress(files, f"convert {self.name}", len(names), at_once=False):
            if (digest := checksum(file)) not in known:
                try:
                    network = network_from_checkpoint(file, self.readings[0])
                except BihemiError as error:
                    raise BihemiError(str(error).replace(str(file), f"{place.name}/{name}", 1)) from error
                facts: dict[str, Any] = {
                    "name": self.source.name,
                    "credit": self.source.credit,
                    "licence": place.licence,
                }
                facts |= {"place": place.name, "file": name, "bytes": place.files[name], "sha256": digest}
                of = len(place.matching(self.configuration.files))
                known[digest] = self._new_member(facts | {"of": of}, prior)
                known[digest].save(network)
            members[name] = known[digest]
        return list({members[name].name: members[name] for name in names}.values())  # a copy counts once


def move(member: Member, root: Path, recipe: Recipe) -> Member:
    """Store the member under `root`, as one of `recipe`."""
    moved = replace(member, path=member_path(root, member.name), recipe=recipe)
    if group_name(recipe) != group_name(member.recipe):
        moved.save(network_with(recipe, read_tensors(member.path)))
    elif moved.path != member.path:
        with atomic(moved.path) as temporary:
            shutil.copyfile(member.path, temporary)
    if moved.path != member.path:
        member.path.unlink()
    return moved
