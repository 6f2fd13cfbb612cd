"""Notice that the code has changed under a member: it no longer gives its stored logits for the probe.

A hash of the source would raise an alarm at every comment and every upgrade, so behaviour is compared instead.
"""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bihemi.errors import BihemiError, one_line
from bihemi.hms.members.member import Member
from bihemi.storage.tensors import read_tensors

if TYPE_CHECKING:
    from torch import Tensor

log = logging.getLogger(__name__)

# Of a logit, or of the largest one if that is above 1. Other instruction sets and threads usually move it far less.
_ROUNDING = 2e-3
_ROUNDING_STEP, _MARGIN = 2.0**-22, 5  # two steps of float32, and how many times their effect is still rounding
_MANY = 20


def code_change(member: Member, weights: "dict[str, Tensor] | None" = None) -> str | None:
    """How today's code differs for the member, with its own weights or these. None if not, or if it has no record."""
    if member.probe is None:
        return None
    from bihemi.hms.members.networks import probe_logits

    try:
        weights = weights or read_tensors(member.path)
        today, stored = np.array(probe_logits(member.recipe, weights)), member.probe
    except (ValueError, RuntimeError) as error:
        return one_line(error)
    if len(today) != len(stored):
        return f"it gives {len(today)} logits for {len(stored)}"
    if np.allclose(today, stored, rtol=0, atol=_ROUNDING * np.nanmax([1, *np.abs(stored)]), equal_nan=True):
        return None
    # A deep network that has learnt little can magnify rounding many times, so measure how much this one does.
    nudged = {name: x.float() * (1 + _ROUNDING_STEP) if x.is_floating_point() else x for name, x in weights.items()}
    moved, by_rounding = np.abs(today - stored).max(), np.abs(today - probe_logits(member.recipe, nudged)).max()
    return None if moved <= _MARGIN * by_rounding else f"its logits for a fixed window have moved by {moved:.2g}"


def changed_members(members: Sequence[Member]) -> dict[str, str]:
    """The names of those whose code has changed, each with the cause."""
    if (count := sum(member.probe is not None for member in members)) > _MANY:
        log.info(
            "checking that today's code gives %d members their stored answers, which takes about a second each", count
        )
    return {member.name: cause for member in members if (cause := code_change(member))}


def describe_changes(changed: dict[str, str]) -> list[str]:
    """A line for each folder."""
    by_group = {name.partition("/")[0]: cause for name, cause in changed.items()}
    return [f"{group}: its code has changed since it was stored, as {cause}" for group, cause in by_group.items()]


def _with_remedies(members: Sequence[Member], changed: dict[str, str]) -> list[str]:
    firsts = {member.group: member for member in members if member.name in changed}
    lines = zip(describe_changes(changed), firsts.values(), strict=True)
    return [f"{line}; {member.remedy_for_changed_code}" for line, member in lines]


def refuse_changed(members: Sequence[Member]) -> None:
    if changed := changed_members(members):
        raise BihemiError("\n".join(_with_remedies(members, changed)))


def without_changed(members: Sequence[Member], *, needs_one: bool = True) -> list[Member]:
    """Leave those out, with a warning, whose code has changed. With `needs_one`, it is an error if none is left."""
    changed = changed_members(members)
    if needs_one and changed and len(changed) == len(members):
        raise BihemiError("\n".join(_with_remedies(members, changed)))
    for line in describe_changes(changed):
        log.warning("%s; it is left out, so delete that folder unless you restore the code", line)
    return [member for member in members if member.name not in changed]
