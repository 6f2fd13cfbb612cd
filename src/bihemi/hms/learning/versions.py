"""Which folder a recipe trains into, so that nothing that other code has learnt is reused or overwritten."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from bihemi.errors import BihemiError, listing
from bihemi.hms.members.changed_code import code_change, representative
from bihemi.hms.members.member import Member, group_members
from bihemi.hms.members.recipe_loading import changed_defaults, is_version_of
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.storage.tensors import read_header, read_tensors
from bihemi.training.run import CHECKPOINT_VERSION

if TYPE_CHECKING:
    from torch import Tensor

log = logging.getLogger(__name__)


def change_since(member: Member, recipe: Recipe, weights: "dict[str, Tensor] | None" = None) -> str | None:
    """Why the member's weights are not what `recipe` learns with today's code. None if nothing shows that."""
    if member.probe and (keys := changed_defaults(recipe, member.recipe)):
        return f"{listing(keys)} has another default"
    return code_change(member, weights)


def _checkpoint_member(path: Path) -> Member | None:
    """Return the member that a training checkpoint is on the way to, if it says."""
    try:
        header = read_header(path, "checkpoint", CHECKPOINT_VERSION).get("about")
    except BihemiError:  # its own job will report that, and the others can go on
        return None
    return Member.from_header(path, header) if header else None


def _change_in_folder(recipe: Recipe, members: list[Member], checkpoints: list[Path]) -> str | None:
    """Check one of a folder's members, or one of its checkpoints if that has a fuller record."""
    unfinished = [member for member in map(_checkpoint_member, checkpoints) if member]
    if not (members or unfinished):
        return None
    member = representative([*members, *unfinished])
    if member.path not in checkpoints:
        return change_since(member, recipe)
    tensors = read_tensors(member.path)
    weights = {name.removeprefix("model/"): tensors[name] for name in tensors if name.startswith("model/")}
    return change_since(member, recipe, weights)


def group_for_todays_code(name: str, recipe: Recipe, members: list[Member], checkpoint_dir: Path) -> str:
    """Return the folder to train into: `name`, unless its members or checkpoints are those of other code.

    Later versions of the folder add 02, 03 and so on to its name.
    """
    checkpoints = sorted(checkpoint_dir.glob("*/*.checkpoint"))
    by_group = group_members(members)
    groups = {*by_group, *(path.parent.name for path in checkpoints)}
    versions = [group for group in groups if is_version_of(group, name)]
    if not versions:
        return name
    versions.sort(key=lambda group: (len(group), group), reverse=True)  # the latest first
    causes = []
    for group in versions:
        its_checkpoints = [path for path in checkpoints if path.parent.name == group]
        cause = _change_in_folder(recipe, by_group.get(group, []), its_checkpoints)
        if not cause:
            return group
        causes.append(cause)
    latest = versions[0]
    number = int(latest.removeprefix(name) or 1)
    new = f"{name}{number + 1:02}"
    log.warning(
        "%s: its code has changed, as %s; it is kept, and %s is trained as %s", latest, causes[0], recipe.name, new
    )
    return new
