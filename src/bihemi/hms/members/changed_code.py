"""Notice that the code has changed under a member, and find the folder that today's code may train into.

The code has changed if it no longer makes of the probes what the member has stored. A hash of the source would raise an
alarm at every comment and every upgrade, so behaviour is compared instead. A folder's members share their code, so one
of them stands for all.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.members.member import Member, group_members
from bihemi.hms.recipe import Recipe, changed_defaults, is_version_of
from bihemi.storage.tensors import read_header, read_tensors

if TYPE_CHECKING:
    from torch import Tensor

log = logging.getLogger(__name__)

# Other instruction sets and numbers of threads usually move a result by far less than these.
_LOGIT_TOLERANCE = 2e-3  # of a logit, or of the largest one if that is above 1
_INPUT_TOLERANCE = 5e-3  # of the norm of an input
_ROUNDING_STEP = 2.0**-22  # two steps of float32
_ROUNDING_MARGIN = 5  # a move of up to this many times that step's effect counts as rounding


def _have_inputs_changed(today: list[list[float]], stored: Sequence[Sequence[float]]) -> bool:
    if len(today) != len(stored):
        return True
    for summary, stored_summary in zip(today, stored, strict=True):
        norm = stored_summary[0]
        if not np.allclose(summary, stored_summary, rtol=0, atol=_INPUT_TOLERANCE * norm):
            return True
    return False


def _compare(member: Member, weights: "dict[str, Tensor]") -> str | None:
    from bihemi.hms.members.network import run_probes

    today = run_probes(member.recipe, weights)
    if member.probe_inputs and _have_inputs_changed(today.inputs, member.probe_inputs):
        return "it is given other input for a fixed recording"
    logits, stored = np.array(today.logits), np.array(member.probe)
    if len(logits) != len(stored):
        return f"it gives {len(logits)} logits for {len(stored)}"
    tolerance = _LOGIT_TOLERANCE * np.nanmax([1, *np.abs(stored)])
    if np.allclose(logits, stored, rtol=0, atol=tolerance, equal_nan=True):
        return None
    if member.probe_inputs is None:  # the release that stored it ran the probe under any autocast of its caller's
        under_autocast = run_probes(member.recipe, weights, "bf16").logits
        if np.allclose(under_autocast, stored, rtol=0, atol=tolerance):
            return None
    # A deep network that has learnt little can magnify rounding many times, so measure how much this one does.
    nudged = {name: x.float() * (1 + _ROUNDING_STEP) if x.is_floating_point() else x for name, x in weights.items()}
    moved_by_rounding = np.abs(logits - run_probes(member.recipe, nudged).logits).max()
    moved = np.abs(logits - stored).max()
    if moved <= _ROUNDING_MARGIN * moved_by_rounding:
        return None
    return f"its logits for a fixed window have moved by {moved:.2g}"


def code_change(member: Member, weights: "dict[str, Tensor] | None" = None) -> str | None:
    """Say how today's code differs for the member, with its own weights or with these.

    Returns None if it does not, and also if that cannot be told: the member has no record, or memory runs out.
    """
    if member.probe is None:
        return None
    from bihemi.training.devices import is_out_of_memory

    try:
        return _compare(member, weights or read_tensors(member.path))
    except (MemoryError, RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            return one_line(error)
    log.warning("%s: there is too little memory to check that today's code fits it, so it is trusted", member.group)
    return None


def representative(members: Sequence[Member]) -> Member:
    """Return the one of a folder's members that stands for all: the first of those with the fullest record."""
    return max(members, key=lambda member: (member.probe_inputs is not None, member.probe is not None))


class ChangedGroup(NamedTuple):
    """A folder whose code has changed."""

    member: Member  # the one that was checked
    cause: str

    def __str__(self) -> str:
        return f"{self.member.group}: its code has changed since it was stored, as {self.cause}"


def changed_groups(members: Sequence[Member]) -> list[ChangedGroup]:
    """Check one member of each folder among these, and return the folders whose code has changed."""
    changed = []
    for group in group_members(members).values():
        member = representative(group)
        cause = code_change(member)
        if cause:
            changed.append(ChangedGroup(member, cause))
    return changed


def _refusal(changed: list[ChangedGroup], *, in_saved_blend: bool) -> BihemiError:
    lines = []
    for each in changed:
        then = ", then run `bihemi blend`" if in_saved_blend and not each.member.origin else ""
        lines.append(f"{each}; {each.member.remedy_for_changed_code}{then}")
    return BihemiError("\n".join(lines))


def refuse_changed(members: Sequence[Member]) -> None:
    """Raise if the code of any of these members has changed. It is for a blend, which cannot do without them."""
    changed = changed_groups(members)
    if changed:
        raise _refusal(changed, in_saved_blend=True)


def without_changed(members: Sequence[Member]) -> list[Member]:
    """Leave out, with a warning, the members whose code has changed. It is an error if that leaves none."""
    changed = changed_groups(members)
    left_out = {each.member.group for each in changed}
    kept = [member for member in members if member.group not in left_out]
    if changed and not kept:
        raise _refusal(changed, in_saved_blend=False)
    for each in changed:
        log.warning("%s; it is left out, so delete that folder unless you restore the code", each)
    return kept


def change_since(member: Member, recipe: Recipe, weights: "dict[str, Tensor] | None" = None) -> str | None:
    """Say why the member's weights are not what `recipe` learns with today's code. Returns None if nothing shows it."""
    if member.probe:
        keys = changed_defaults(recipe, member.recipe)
        if keys:
            return f"{listing(keys)} has another default"
    return code_change(member, weights)


def _checkpoint_member(path: Path) -> Member | None:
    """Return the member that a training checkpoint is on the way to, if it says."""
    from bihemi.training.run import CHECKPOINT_VERSION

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
