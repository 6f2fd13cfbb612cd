"""Poll a kernel's status, and know whether the answer is about the version that was pushed."""

from collections.abc import Iterator
from typing import NamedTuple

from bihemi.delivery.laptop.command import Arguments, Reply, kaggle, poll
from bihemi.delivery.laptop.notices import Notices

# `status` has been out of order for long spells, and can say "running" for ever. So after this many polls without an
# end, it is worth looking at the output.
POLLS_BETWEEN_LOOKS = 20


class Status(NamedTuple):
    reply: Reply
    reference: str  # of the kernel, as it was asked: OWNER/SLUG/VERSION, or OWNER/SLUG for the latest
    by_version: bool
    seen_active: bool  # since the push, it has been queued or running

    @property
    def state(self) -> str | None:
        return state_in(self.reply)

    @property
    def ended(self) -> bool:
        return self.state in ("COMPLETE", "ERROR", "CANCEL_ACKNOWLEDGED")

    @property
    def is_ours(self) -> bool:
        """Without a version, Kaggle answers for the latest run that it knows. That can still be the one before."""
        return self.by_version or self.seen_active


def state_in(reply: Reply) -> str | None:
    """QUEUED, RUNNING, COMPLETE, ERROR and so on; None for a failed poll."""
    found = reply.says(r'has status "(?:\w+\.)?(\w+)"')
    return found[1].upper() if found else None


def is_active(state: str | None) -> bool:
    return state in ("QUEUED", "RUNNING")


def reference_to(kernel: str, version: int | str | None) -> str:
    return f"{kernel}/{version}" if version else kernel


def page_of(kernel: str) -> str:
    return f"https://www.kaggle.com/code/{kernel}"


def status_command(reference: str) -> Arguments:
    return ["kernels", "status", reference]


def watch(kernel: str, version: int | None, minutes: float, notices: Notices) -> Iterator[Status]:
    """Yield the status of that version, less and less often, until the caller stops or the time is up.

    Kaggle may not know a version yet, just after its push. It is then asked for the latest one as well.
    """
    seen_active = False
    for reply in poll(status_command(reference_to(kernel, version)), minutes, running=True):
        by_version = bool(version) and not reply.http("400|404")
        if version and not by_version:
            reply = kaggle(status_command(kernel), timeout=120, running=True)
        if not (state_in(reply) or reply.refused):  # `poll` speaks of a refused login
            notices.cannot_get("the kernel's status", reply)
        seen_active |= not by_version and is_active(state_in(reply))
        yield Status(reply, reference_to(kernel, version if by_version else None), by_version, seen_active)
