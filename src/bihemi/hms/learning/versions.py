"""Which folder a recipe trains into, so that nothing that other code has learnt is reused or overwritten."""

import itertools
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from bihemi.errors import BihemiError, listing
from bihemi.hms.members.changed_code import code_change
from bihemi.hms.members.member import Member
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


def _change_since_checkpoint(path: Path, recipe: Recipe) -> str | None:
    try:
        fields = read_header(path, "checkpoint", CHECKPOINT_VERSION).get("about")
    except BihemiError:  # its own job will report that, and the others can go on
        return None
    if not fields:
        return None
    weights = {
        name.removeprefix("model/"): each for name, each in read_tensors(path).items() if name.startswith("model/")
    }
    return change_since(Member.from_header(path, fields), recipe, weights)


def group_for_todays_code(name: str, recipe: Recipe, members: list[Member], checkpoint_dir: Path) -> str:
    """`name`, unless its members or checkpoints are those of other code. Later versions add 02, 03 and so on to it."""
    checkpoints = sorted(checkpoint_dir.glob("*/*.checkpoint"))
    groups = {*(member.group for member in members), *(path.parent.name for path in checkpoints)}
    changes = {}
    versions = [group for group in groups if is_version_of(group, name)]
    for group in sorted(versions, key=lambda group: (len(group), group), reverse=True):  # the latest first
        causes = itertools.chain(
            (change_since(member, recipe) for member in members if member.group == group),
            (_change_since_checkpoint(path, recipe) for path in checkpoints if path.parent.name == group),
        )
        if not (cause := next(filter(None, causes), None)):
            return group
        changes[group] = cause
    if not changes:
        return name
    last, cause = next(iter(changes.items()))
    new = f"{name}{int(last.removeprefix(name) or 1) + 1:02}"
    log.warning("%s: its code has changed, as %s; it is kept, and %s is trained as %s", last, cause, recipe.name, new)
    return new
