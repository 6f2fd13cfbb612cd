"""Which run the account's training kernel holds."""

import tempfile
from pathlib import Path

from bihemi.delivery.laptop.bundle import bundle_id_in
from bihemi.delivery.laptop.command import Arguments, kaggle
from bihemi.delivery.laptop.watching import is_active, state_in, status_command
from bihemi.errors import BihemiError


class NoAnswer(BihemiError):
    """Kaggle said neither yes nor no."""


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
