"""A member: one trained network in one safetensors file, which loads with nothing else at hand."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

from bihemi.errors import BihemiError, one_line
from bihemi.hms.recipe import Recipe
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_header, read_tensors, write_tensors
from bihemi.training.config import restore

if TYPE_CHECKING:
    from torch import Tensor

    from bihemi.models.network import WindowNetwork

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
ENCODER_FOLDER = "encoders"
# The key under which each field of an Origin is stored.
_ORIGIN_KEYS = {
    "source": "name",
    "credit": "credit",
    "licence": "licence",
    "location": "place",
    "file": "file",
    "n_bytes": "bytes",
    "sha256": "sha256",
    "n_checkpoints": "of",
}


@dataclass(frozen=True)
class Origin:
    """Whose weights an adopted member has, and which checkpoint it was made from."""

    source: str  # such as third-place
    credit: str
    licence: str
    location: str  # a handle on Kaggle, or the last part of a local path: members are uploaded, and paths are private
    file: str  # the checkpoint's path within that location
    n_bytes: int
    sha256: str
    n_checkpoints: int  # how many the location has of this configuration
    choice: str | None = None  # which of the checkpoint's sets of weights was asked for, such as ema

    def to_json(self) -> dict[str, Any]:
        """Return the origin as a member's header stores it."""
        stored = {key: getattr(self, name) for name, key in _ORIGIN_KEYS.items()}
        return stored | {"choice": self.choice} if self.choice else stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Origin":
        """Read what `to_json` gave. Of a whole path, which an earlier release stored, only the last part is kept."""
        origin = cls(**{name: stored[key] for name, key in _ORIGIN_KEYS.items()}, choice=stored.get("choice"))
        path = PureWindowsPath(origin.location)  # which understands both kinds of slash
        return replace(origin, location=path.name) if path.root else origin


@dataclass(frozen=True)
class Member:
    """One trained network: a recipe, trained without one fold and with one seed. `load` reads its weights."""

    path: Path
    recipe: Recipe
    group: str  # shared by the folds and seeds of one recipe, trained on the same data
    fold: int
    seed: int
    folds_fingerprint: str | None = None  # None for imported weights, whose folds are not ours
    scores: dict[str, float | None] = field(default_factory=dict)
    prior: tuple[float, ...] | None = None  # the vote shares of its training rows
    simulated: bool = False  # known to have learnt from simulated EEG alone
    notes: tuple[str, ...] = ()  # on anything unusual in its training
    # What the code made of the probes when the member was stored. Earlier releases stored only the first, or neither.
    probe: tuple[float, ...] | None = None
    probe_inputs: tuple[list[float], ...] | None = None
    origin: Origin | None = None  # only adopted members have one

    @property
    def name(self) -> str:
        """The name that blends and messages use for it, such as `eeg1d-3fa2c1/fold0-seed0`."""
        return member_name(self.group, self.fold, self.seed)

    @property
    def oof_path(self) -> Path:
        """The path of its out-of-fold table."""
        return oof_path(self.path)

    def header(self, weights: "dict[str, Tensor]") -> dict[str, Any]:
        """Return what is stored beside these weights: the member's fields, and what they make of the probes."""
        from bihemi.hms.members.network import run_probes
        from bihemi.training.devices import is_out_of_memory

        fields = {key: value for key, value in asdict(self).items() if key not in ("path", "origin")}
        try:
            fields["probe"], fields["probe_inputs"] = run_probes(self.recipe, weights)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            log.warning("%s: with so little memory it is stored without the record that shows changed code", self.name)
            fields["probe"] = fields["probe_inputs"] = None
        fields["source"] = self.origin.to_json() if self.origin else None
        return fields

    @classmethod
    def from_header(cls, path: Path, header: dict[str, Any]) -> "Member":
        """Return the member whose `header` this is, as it was read from the file at `path`."""
        fields = {key: value for key, value in header.items() if key not in ("kind", "format_version", "source")}
        origin = Origin.from_json(header["source"]) if header.get("source") else None
        return replace(restore(cls, fields | {"path": path}), origin=origin)

    @property
    def remedy_for_changed_code(self) -> str:
        """What its user can do when today's code no longer fits it."""
        if self.origin:
            return f"restore the code, or run `bihemi adopt {self.origin.source}` again"
        return "restore the code, or train it again and delete the old folder"

    def copy_to(self, path: Path) -> None:
        """Copy its file for an upload, without the local path that an earlier release stored in adopted members."""
        header = read_header(self.path, "member", FORMAT_VERSION)
        if self.origin and header["source"] != self.origin.to_json():
            header["source"] = self.origin.to_json()
            write_tensors(path, read_tensors(self.path), "member", FORMAT_VERSION, header)
        else:
            shutil.copyfile(self.path, path)

    def save(self, network: "WindowNetwork") -> None:
        """Store the network's weights as this member."""
        weights = network.state_dict()
        write_tensors(self.path, weights, "member", FORMAT_VERSION, self.header(weights))

    def load(self) -> "WindowNetwork":
        """Return the member's network, on the CPU and in evaluation mode."""
        from bihemi.hms.members.network import network_with
        from bihemi.training.devices import is_out_of_memory

        try:
            return network_with(self.recipe, read_tensors(self.path))
        except (MemoryError, RuntimeError) as error:
            if is_out_of_memory(error):
                raise MemoryError(f"{self.path}: there is too little memory to load it") from error
            raise
        except ValueError as error:
            cause = f"its code has changed since it was stored, as {error}"
            raise BihemiError(f"{self.path}: {cause}; {self.remedy_for_changed_code}") from error


def member_name(group: str, fold: int, seed: int) -> str:
    """Return the name of a group's member, which is also its path within MODEL_DIR."""
    return f"{group}/fold{fold}-seed{seed}"


def recipe_of(group: str) -> str:
    """Return the recipe's name in that of a group, which ends in a fingerprint."""
    return group.rpartition("-")[0]


def member_path(model_dir: Path, name: str) -> Path:
    """Return the path of the file of the member with this name."""
    return model_dir / f"{name}.safetensors"


def oof_path(member_file: Path) -> Path:
    """Return the path of the out-of-fold table that belongs to a member's file."""
    return member_file.with_suffix(".oof.parquet")


def read_member(path: Path) -> Member:
    """Read a member's header, without its weights and without importing torch."""
    header = read_header(path, "member", FORMAT_VERSION)
    try:
        return Member.from_header(path, header)
    except (KeyError, TypeError, ValueError) as error:
        raise BihemiError(f"{path}: this release cannot read its recipe ({one_line(error)}); upgrade bihemi") from error


def find_members(model_dir: Path) -> list[Member]:
    """Return the members in a folder and in its direct subfolders."""
    members: dict[str, Member] = {}
    for path in sorted([*model_dir.glob("*.safetensors"), *model_dir.glob("*/*.safetensors")]):
        if path.parent == model_dir / ENCODER_FOLDER or path.name.startswith("."):
            continue
        member = read_member(path)
        if member.name in members:
            raise BihemiError(f"{path}: it is {member.name}, and so is {members[member.name].path}; remove one")
        members[member.name] = member
    return list(members.values())


def group_members(members: Sequence[Member]) -> dict[str, list[Member]]:
    """Return the members by the names of their groups, all in the order given."""
    groups: dict[str, list[Member]] = {}
    for member in members:
        groups.setdefault(member.group, []).append(member)
    return groups


def job_files(settings: Settings, name: str) -> dict[str, Path]:
    """Return the paths of the files that the training of the member with this name keeps, by their roles.

    A job that finishes writes the member and its out-of-fold table, and deletes the checkpoint.
    """
    member = member_path(settings.model_dir, name)
    return {
        "checkpoint": settings.checkpoint_dir / f"{name}.checkpoint",
        "log": settings.logs_dir / f"{name}.json",
        "member": member,
        "oof": oof_path(member),
    }
