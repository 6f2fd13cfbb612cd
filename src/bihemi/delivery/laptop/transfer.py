"""The steps that every kernel takes: its dataset goes up, it is pushed, and its output comes down."""

import json
import logging
from pathlib import Path
from typing import NamedTuple

from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.command import Arguments, Reply, kaggle, poll
from bihemi.progress import relayed_bars

log = logging.getLogger(__name__)

TRANSFER_SECONDS = 6 * 3600  # the command would wait on a dead connection for ever
# Users report that such a name stays "already in use", or makes every push that names it fail with 500.
RENAME = (
    "if the dataset was once deleted or only half created, its name can stay unusable: "
    'take new names with "KAGGLE_PREFIX": "bihemi-2" in SETTINGS.json'
)


def upload_commands(bundle: Bundle, owner: str) -> dict[str, Arguments]:
    return {
        "create": ["datasets", "create", "-p", bundle.dataset_dir],
        "version": ["datasets", "version", "-p", bundle.dataset_dir, "-m", f"bundle {bundle.manifest['id']}"],
        "dataset status": ["datasets", "status", f"{owner}/{bundle.purpose.dataset}", "--format", "json"],
        "push": ["kernels", "push", "-p", bundle.kernel_dir],
    }


def output_command(reference: str, folder: Path) -> Arguments:
    """`reference` is OWNER/SLUG/VERSION, or OWNER/SLUG for the latest version."""
    return ["kernels", "output", reference, "-p", folder]


def _dataset_state(reply: Reply) -> tuple[str, int]:
    """Its status and version. The command may print a notice about upgrades before the JSON."""
    if not reply.code and (found := reply.says(r"\{.*\}")):
        state = json.loads(found[0])
        return str(state.get("status")).lower(), state.get("current_version_number") or 0
    # A private dataset that does not exist is as forbidden as someone else's.
    return "absent" if reply.http("403|404") else "unknown", 0


def upload(commands: dict[str, Arguments], minutes: float) -> int:
    """Add a version to the dataset, or create it, and return that version's number once it is ready."""
    for reply in poll(commands["dataset status"], minutes):  # adding a version while one is processing gives 403
        status, before = _dataset_state(reply)
        if status in ("absent", "ready", "failed", "deleted"):
            break
        log.info("waiting for the dataset, whose status is %s", status)
    else:
        raise reply.error(f"the dataset was not ready for a new version within {minutes:g} minutes, so try later")
    command = commands["create" if status in ("absent", "deleted") else "version"]
    reply = kaggle(command, timeout=TRANSFER_SECONDS, on_line=relayed_bars("upload"))
    if reply.code or reply.says("creation error") or not reply.says("is being created"):
        remedy = "check that KAGGLE_USERNAME is the account that is logged in, and try again"
        raise reply.error(RENAME if reply.says("already in use") else f"{remedy}; {RENAME}")
    # A kernel pushed too early mounts the old weights.
    for reply in poll(commands["dataset status"], minutes, running=True):
        now, version = _dataset_state(reply)
        if now == "ready" and version > before:
            return version
        if now == "failed" and (version > before or status != "failed"):
            raise reply.error("Kaggle could not process the dataset, so try again; " + RENAME)
    raise reply.error(f"the new version was not ready within {minutes:g} minutes, so try again later; {RENAME}")


class Pushed(NamedTuple):
    """What `kernels push` answered. It starts the kernel even when it drops a source."""

    started: bool
    version: int | None
    lacks_sources: bool

    @classmethod
    def of(cls, reply: Reply) -> "Pushed":
        found = reply.says(r"Kernel version (?:(\d+) )?successfully pushed")
        version = int(found[1]) if found and found[1] else None
        return cls(bool(found), version, bool(reply.says(r"not valid \w+ sources")))
