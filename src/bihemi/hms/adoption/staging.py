"""Make members of one configuration's checkpoints, in the staging folder.

They stay there until the adoption is committed, so a refusal adds nothing to MODEL_DIR. Each has its
`Origin`, so a checkpoint that was converted once is not downloaded or converted again.
"""

import itertools
import logging
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bihemi.errors import BihemiError, counted
from bihemi.hms.adoption.checkpoints import network_from_checkpoint
from bihemi.hms.adoption.locations import CheckpointLocation, each_file
from bihemi.hms.adoption.source import Source
from bihemi.hms.members.changed_code import changed_groups
from bihemi.hms.members.member import Member, Origin, member_name, member_path, read_member
from bihemi.hms.members.network import network_with
from bihemi.hms.recipe import Recipe, group_name, load_recipe
from bihemi.models.network import WindowNetwork
from bihemi.progress import with_progress
from bihemi.storage.fingerprint import checksum
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_tensors

log = logging.getLogger(__name__)


def staging_dir(settings: Settings) -> Path:
    """Return the folder for downloads, for the check's EEGs, and for members that are not adopted yet."""
    return settings.clean_data_dir / "adopting"


def download_dir(settings: Settings, handle: str) -> Path:
    """Return the folder for one download. Each has its own, since a model's variations all come under one name."""
    return staging_dir(settings) / "downloads" / handle.replace("/", "+")


def origin_of(member: Member) -> Origin:
    """Return the origin of a member that must have one, as all in a source's folders do."""
    if member.origin is None:
        raise BihemiError(f"{member.path}: it was not adopted, yet it lies among adopted members; move it away")
    return member.origin


def _are_of_several_downloads(origins: list[Origin]) -> bool:
    """Return whether one file has two checksums, or there are more files than a location had."""
    checkpoints = {(origin.file, origin.sha256) for origin in origins}
    files = {origin.file for origin in origins}
    return len(checkpoints) > len(files) or any(len(files) > origin.n_checkpoints for origin in origins)


def of_same_download(chosen: list[Member], others: list[Member]) -> list[Member]:
    """Return the chosen members, and those others that are further checkpoints of their location, in its order.

    Two downloads can have one name. If there are more checkpoints than one can hold, none of the others is taken.
    """
    locations = {origin_of(member).location for member in chosen}
    candidates = [member for member in (*chosen, *others) if origin_of(member).location in locations]
    if _are_of_several_downloads([origin_of(member) for member in candidates]):
        candidates = chosen
    by_file: dict[str, Member] = {}
    for member in candidates:
        by_file.setdefault(origin_of(member).file, member)
    return [by_file[file] for file in sorted(by_file)]


def _members_in(folder: Path) -> list[Member]:
    """Return the folder's members, the latest first."""
    paths = sorted(folder.glob("fold*.safetensors"), key=lambda path: path.stat().st_mtime_ns, reverse=True)
    return [read_member(path) for path in paths]


def _outdated(members: list[Member]) -> list[Member]:
    """Return those of a folder's members whose code has changed.

    One stands for all, unless a stopped adoption has left new copies beside the old ones.
    """
    checksums = {origin_of(member).sha256 for member in members}
    if len(checksums) < len(members):
        return [member for member in members if changed_groups([member])]
    return members if changed_groups(members) else []


def _number_after(word: str, path: str) -> int:
    found = re.findall(rf"{word}(-?\d{{1,9}})", path)
    return int(found[-1]) if found else 0


class ConfigurationMembers:
    """The members that exist of the configuration `name` of a source, and the way to stage more.

    Attributes:
        candidate_recipes: The configuration's recipe, and that with its `or_else` changes if it has any.
        choice: Which of each checkpoint's sets of weights is wanted. Members of another set count as absent.
        group: The name of its folder, both in MODEL_DIR and in the staging folder.
        installed: Its members in MODEL_DIR. After `--members`, the source's blend may list only some of them.
        staged: Its members in the staging folder, the latest first.
    """

    def __init__(self, settings: Settings, source: Source, name: str, choice: str | None = None) -> None:
        self.source = source
        self.choice = choice
        self.name = name
        self.configuration = source.configurations[name]
        self.candidate_recipes = [load_recipe(self.configuration.recipe)]
        if self.configuration.or_else:
            self.candidate_recipes.append(load_recipe(self.configuration.recipe, self.configuration.or_else))
        self.group = group_name(replace(self.candidate_recipes[0], name=f"{source.name}-{name}"))
        self._staging_dir = staging_dir(settings)
        self._taken_names: set[str] = set()
        self._outdated_files: set[Path] = set()
        self.installed = self._usable_members(settings.model_dir / self.group)
        self.staged = self._usable_members(self._staging_dir / self.group)

    def _usable_members(self, folder: Path) -> list[Member]:
        """Return the folder's members of the wanted choice, and note their names and which of them are outdated.

        Outdated members are of use only while today's network takes their weights.
        """
        members = _members_in(folder)
        self._taken_names.update(member.name for member in members)
        members = [member for member in members if origin_of(member).choice == self.choice]
        outdated = _outdated(members)
        if not outdated:
            return members
        self._outdated_files.update(member.path for member in outdated)
        try:
            network_with(self.candidate_recipes[0], read_tensors(outdated[0].path))
        except ValueError:
            return []
        return members

    def is_outdated(self, member: Member) -> bool:
        """Return whether the member was stored by code that computed something else than today's."""
        return member.path in self._outdated_files

    def made_from(self, location: CheckpointLocation, file: str) -> Member | None:
        """Return the member that was made from this file, if any. A handle may lack a version, so the size counts."""
        for member in (*self.installed, *self.staged):
            origin = origin_of(member)
            if (origin.location, origin.file, origin.n_bytes) == (location.name, file, location.files[file]):
                return member
        return None

    def _stage(self, network: WindowNetwork, recipe: Recipe, origin: Origin, prior: tuple[float, ...] | None) -> Member:
        """Store the network as a staged member, with the fold and seed in its file's path, or the next free seed."""
        fold = _number_after("fold", origin.file)
        seeds = itertools.count(_number_after("seed", origin.file))
        seed = next(seed for seed in seeds if member_name(self.group, fold, seed) not in self._taken_names)
        path = member_path(self._staging_dir, member_name(self.group, fold, seed))
        member = Member(path, recipe, self.group, fold, seed, prior=prior, origin=origin)
        member.save(network)
        self._taken_names.add(member.name)
        self.staged.insert(0, member)
        return member

    def convert(
        self, location: CheckpointLocation, path: Path, files: list[str], prior: tuple[float, ...] | None
    ) -> list[Member]:
        """Return a member for each of these files, which lie in `path`, the location's folder or archive.

        A checkpoint that has a member already is not converted again, and a copy of a checkpoint counts once.
        """
        recipe = self.candidate_recipes[0]
        by_checksum = {origin_of(member).sha256: member for member in (*self.staged, *self.installed)}
        checksums = {}
        notes: list[str] = []
        readable = each_file(path, files, self._staging_dir / f"{self.group}.checkpoint")
        for file, checkpoint in with_progress(readable, f"convert {self.name}", len(files), at_once=False):
            checksums[file] = checksum(checkpoint)
            if checksums[file] in by_checksum:
                continue
            try:
                network = network_from_checkpoint(checkpoint, recipe, self.choice, notes.append)
            except BihemiError as error:
                raise BihemiError(str(error).replace(str(checkpoint), f"{location}/{file}", 1)) from error
            origin = Origin(
                source=self.source.name,
                credit=self.source.credit,
                licence=location.licence,
                location=location.name,
                file=file,
                n_bytes=location.files[file],
                sha256=checksums[file],
                n_checkpoints=len(location.matching(self.configuration.files)),
                choice=self.choice,
            )
            by_checksum[origin.sha256] = self._stage(network, recipe, origin, prior)
        for note, count in Counter(notes).items():
            log.warning("%s, %s of %s: %s", self.source.name, counted(count, "checkpoint"), self.name, note)
        distinct = dict.fromkeys(checksums[file] for file in files)
        return [by_checksum[sha256] for sha256 in distinct]

    def as_member_of(self, recipe: Recipe, member: Member) -> Member:
        """Return the member, or a staged copy if it is outdated or was stored as another candidate recipe."""
        if group_name(member.recipe) == group_name(recipe) and not self.is_outdated(member):
            return member
        network = network_with(recipe, read_tensors(member.path))
        if member not in self.staged:
            return self._stage(network, recipe, origin_of(member), member.prior)
        member = replace(member, recipe=recipe)
        member.save(network)
        return member
