"""A member: one trained network in one safetensors file, which loads with nothing else at hand."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bihemi.errors import BihemiError, one_line
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.storage.tensors import read_header, read_tensors, write_tensors
from bihemi.training.config import restore

if TYPE_CHECKING:
    from torch import Tensor

    from bihemi.models.network import WindowNetwork

FORMAT_VERSION = 1
ENCODER_FOLDER = "encoders"
REMEDY = "restore the code, or train it again and delete the old folder"


@dataclass(frozen=True)
class Member:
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
    probe: tuple[float, ...] | None = None  # its logits for the probe when it was stored; earlier releases have none
    source: dict[str, Any] | None = None  # of adopted weights: whose they are, their licence, and their file

    @property
    def name(self) -> str:
        return member_name(self.group, self.fold, self.seed)

    @property
    def oof_path(self) -> Path:
        return oof_path(self.path)

    def header(self, weights: "dict[str, Tensor]") -> dict[str, Any]:
        """What is stored beside these weights of it."""
        from bihemi.hms.members.networks import probe_logits

        fields = {key: value for key, value in asdict(self).items() if key != "path"}
        return fields | {"probe": probe_logits(self.recipe, weights)}

    def save(self, network: "WindowNetwork") -> None:
        weights = network.state_dict()
        write_tensors(self.path, weights, "member", FORMAT_VERSION, self.header(weights))

    def load(self) -> "WindowNetwork":
        """The network, on the CPU and in evaluation mode."""
        from bihemi.hms.members.networks import network_with

        try:
            return network_with(self.recipe, read_tensors(self.path))
        except ValueError as error:
            raise BihemiError(f"{self.path}: its code has changed since it was stored, as {error}; {REMEDY}") from error


def member_name(group: str, fold: int, seed: int) -> str:
    return f"{group}/fold{fold}-seed{seed}"


def member_path(model_dir: Path, name: str) -> Path:
    return model_dir / f"{name}.safetensors"


def oof_path(member_file: Path) -> Path:
    """Where a member's out-of-fold table lies."""
    return member_file.with_suffix(".oof.parquet")


def read_member(path: Path) -> Member:
    header = read_header(path, "member", FORMAT_VERSION)
    del header["kind"], header["format_version"]
    try:
        return restore(Member, header | {"path": path})
    except (TypeError, ValueError) as error:
        raise BihemiError(f"{path}: this release cannot read its recipe ({one_line(error)}); upgrade bihemi") from error


def find_members(model_dir: Path) -> list[Member]:
    """The members in a folder and in its direct subfolders."""
    members: dict[str, Member] = {}
    for path in sorted([*model_dir.glob("*.safetensors"), *model_dir.glob("*/*.safetensors")]):
        if path.parent != model_dir / ENCODER_FOLDER and not path.name.startswith("."):
            member = read_member(path)
            if members.setdefault(member.name, member) is not member:
                raise BihemiError(f"{path}: it is {member.name}, and so is {members[member.name].path}; remove one")
    return list(members.values())
