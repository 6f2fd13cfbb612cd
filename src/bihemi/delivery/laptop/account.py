"""Ask Kaggle about the account: its GPU hours, the status of a kernel, and which run that kernel holds.

A kernel is named as OWNER/SLUG. A reference to it may add a version, as OWNER/SLUG/VERSION.
"""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bihemi.delivery.laptop.command import Arguments, Reply, kaggle
from bihemi.delivery.laptop.polling import Notices, poll
from bihemi.delivery.names import PUSH_HOURS, TimeLimits
from bihemi.errors import BihemiError

QUOTA_COMMAND = ["quota", "--format", "json"]
FEWEST_RUN_HOURS = 0.25  # in less, a training run would do little but prepare
_FEWEST_PUSH_HOURS = 0.15  # for a kernel to start, predict and measure its members
# `status` has been out of order for long spells, and can say "running" for ever. So after this many polls without an
# end, it is worth downloading the output.
POLLS_BETWEEN_DOWNLOADS = 20
_ACTIVE_STATES = ("QUEUED", "RUNNING")
_FINAL_STATES = ("COMPLETE", "ERROR", "CANCEL_ACKNOWLEDGED")


class NoAnswer(BihemiError):
    """Kaggle said neither yes nor no."""


class Quota(NamedTuple):
    """What is left of the account's weekly GPU hours, on which both kernels draw."""

    hours_left: float
    renewed_at: str  # as Kaggle words it; empty if it does not say

    def __str__(self) -> str:
        until = f", until {self.renewed_at}" if self.renewed_at else ""
        return f"{self.hours_left:.1f} GPU hours are left this week{until}"

    @property
    def allows_a_push(self) -> bool:
        """Return whether enough is left to run the kernel that predicts on the visible test row."""
        return self.hours_left >= _FEWEST_PUSH_HOURS

    def hours_for_a_run(self, limits: TimeLimits) -> float:
        """Return the most hours for a training run that leave enough for a push, even if Kaggle has to end the run."""
        return max(0.0, self.hours_left - limits.reserve - PUSH_HOURS)


def gpu_quota(*, running: bool = False) -> Quota | None:
    """Return the account's GPU quota, or None if Kaggle does not say. `running` is as for `kaggle`."""
    reply = kaggle(QUOTA_COMMAND, timeout=120, running=running)
    json_list = reply.says(r"(?s)\[\s*\{.*\}\s*\]")
    if not json_list:
        return None
    with suppress(ValueError, KeyError):
        for row in json.loads(json_list[0]):
            if row["resource"] == "GPU":
                hours_left = float(row["remaining"].removesuffix("h"))
                return Quota(hours_left, str(row.get("refreshAt") or ""))
    return None


def reference_to(kernel: str, version: int | str | None) -> str:
    """Return the name by which the `kaggle` command knows this version of a kernel, or else its latest one."""
    return f"{kernel}/{version}" if version else kernel


def page_of(kernel: str) -> str:
    """Return the address of the kernel's page."""
    return f"https://www.kaggle.com/code/{kernel}"


def status_command(reference: str) -> Arguments:
    """Return the `kaggle` command that asks for a kernel's status."""
    return ["kernels", "status", reference]


def _state_in(reply: Reply) -> str | None:
    found = reply.says(r'has status "(?:\w+\.)?(\w+)"')
    return found[1].upper() if found else None


class Status(NamedTuple):
    """One answer about a kernel's status, with what is known about the version that it speaks of."""

    reply: Reply
    reference: str  # of the kernel, as it was asked for
    by_version: bool  # that reference names the version
    seen_active: bool  # since the push, the latest version has been queued or running

    @property
    def state(self) -> str | None:
        """Return QUEUED, RUNNING, COMPLETE, ERROR and so on, or None if the poll failed."""
        return _state_in(self.reply)

    @property
    def ended(self) -> bool:
        """Return whether the run is over, with or without success."""
        return self.state in _FINAL_STATES

    @property
    def is_ours(self) -> bool:
        """Return whether the answer is surely about the version that was pushed.

        Asked without a version, Kaggle answers for the latest run that it knows, which can still be the one before.
        """
        return self.by_version or self.seen_active


def watch(kernel: str, version: int | None, minutes: float, notices: Notices) -> Iterator[Status]:
    """Yield the status of that version, less and less often, until the caller stops or the time is up.

    Kaggle may not know a version yet, just after its push. It is then asked for the latest one as well.
    """
    seen_active = False
    for reply in poll(status_command(reference_to(kernel, version)), minutes, running=True):
        by_version = bool(version) and not reply.http("400|404")
        if version and not by_version:
            reply = kaggle(status_command(kernel), timeout=120, running=True)
        state = _state_in(reply)
        if state is None and not reply.refused:  # `poll` warns of a refused login
            notices.cannot_get("the kernel's status", reply)
        if not by_version and state in _ACTIVE_STATES:
            seen_active = True
        reference = reference_to(kernel, version) if by_version else kernel
        yield Status(reply, reference, by_version, seen_active)


def is_running(kernel: str) -> bool | None:
    """Return whether the kernel's latest version is queued or running, or None if Kaggle does not say."""
    reply = kaggle(status_command(kernel), timeout=120)
    state = _state_in(reply)
    if state:
        return state in _ACTIVE_STATES
    if reply.refused or reply.http("403|404"):  # there is no such kernel
        return False
    return None


def latest_run(kernel: str) -> str | None:
    """Return the bundle id in the script that was pushed last, or None if there is no such script.

    It is read with `kernels pull`, which, unlike `kernels status`, tells a refused login from a missing kernel.
    """
    with tempfile.TemporaryDirectory() as scratch:
        reply = kaggle(["kernels", "pull", kernel, "-p", Path(scratch)], timeout=120)
        scripts = list(Path(scratch).glob("*.py"))
        if reply.code == 0 and scripts:
            found = re.search(r'(?m)^BUNDLE_ID = "([\w-]+)"', scripts[0].read_text("utf-8"))
            return found[1] if found else None
    if reply.http("403|404"):
        return None
    raise NoAnswer(str(reply.error(f"so it is not known what {kernel} is running")))
