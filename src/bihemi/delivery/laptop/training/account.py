"""What Kaggle says of the account: its GPU hours, and which run its training kernel holds."""

import json
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bihemi.delivery.laptop.bundle import bundle_id_in
from bihemi.delivery.laptop.command import Arguments, kaggle
from bihemi.delivery.laptop.watching import is_active, state_in, status_command
from bihemi.errors import BihemiError

QUOTA_COMMAND = ["quota", "--format", "json"]


class NoAnswer(BihemiError):
    """Kaggle said neither yes nor no."""


class Quota(NamedTuple):
    hours_left: float
    renewed: str

    def __str__(self) -> str:
        return f"{self.hours_left:.1f} GPU hours are left this week" + f", until {self.renewed}" * bool(self.renewed)


def gpu_quota(*, running: bool = False) -> Quota | None:
    """None if Kaggle does not say."""
    found = kaggle(QUOTA_COMMAND, timeout=120, running=running).says(r"(?s)\[\s*\{.*\}\s*\]")
    with suppress(ValueError, KeyError):
        for row in json.loads(found[0]) if found else ():
            if row["resource"] == "GPU":
                return Quota(float(row["remaining"].removesuffix("h")), str(row.get("refreshAt") or ""))
    return None


def pull_command(kernel: str, folder: Path) -> Arguments:
    return ["kernels", "pull", kernel, "-p", folder]


def latest_run(kernel: str) -> str | None:
    """The id in the script that was pushed last, if any. Unlike `status`, `pull` tells a 401 from a missing kernel."""
    with tempfile.TemporaryDirectory() as scratch:
        reply = kaggle(pull_command(kernel, Path(scratch)), timeout=120)
        scripts = list(Path(scratch).glob("*.py"))
        if not reply.code and scripts:
            return bundle_id_in(scripts[0].read_text("utf-8"))
    if reply.http("403|404"):
        return None
    raise NoAnswer(str(reply.error(f"so it is not known what {kernel} is running")))


def is_running(kernel: str) -> bool | None:
    """Whether its latest version is queued or running; None if the poll failed."""
    reply = kaggle(status_command(kernel), timeout=120)
    if state := state_in(reply):
        return is_active(state)
    return False if reply.refused or reply.http("403|404") else None
