"""The steps that every kernel takes: its dataset goes up, it is pushed, and its output comes down."""

import json
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bihemi.delivery.laptop.bundle import MANIFEST_FILE, Bundle
from bihemi.delivery.laptop.command import Arguments, Reply, kaggle, poll, stopwatch
from bihemi.delivery.laptop.notices import Notices, time_in
from bihemi.errors import BihemiError
from bihemi.progress import relayed_bars
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import checksum
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

TRANSFER_SECONDS = 6 * 3600  # the command would wait on a dead connection for ever
_UNKNOWN_ERROR_MINUTES = 3  # waiting is unlikely to cure an error that is not Kaggle's or the network's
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


def _poll_dataset(command: Arguments, minutes: float, *, running: bool = False) -> Iterator[tuple[Reply, str, int]]:
    """Yield each reply with the dataset's status and version, and keep the user informed while the caller goes on."""
    notices, waited = Notices(minutes=5), stopwatch()
    for reply in poll(command, minutes, running=running):
        status, version = _dataset_state(reply)
        yield reply, status, version
        if status == "unknown" and not reply.refused:
            notices.cannot_get("the dataset's status", reply)
        notices.remind(f"still waiting for the dataset, until {time_in(max(0, minutes / 60 - waited()))} at most")


def _settled_state(command: Arguments, minutes: float) -> tuple[str, int]:
    """The dataset's status and version, once Kaggle is not processing it. Adding a version before then gives 403."""
    since_understood, last = stopwatch(), "unknown"
    for reply, status, version in _poll_dataset(command, minutes):
        if status in ("absent", "ready", "failed", "deleted"):
            return status, version
        if status not in (last, "unknown"):
            log.info("waiting for the dataset, whose status is %s", status)
            last = status
        if status != "unknown" or reply.code < 0 or reply.http("429|5..") or reply.says("connection|time.? ?out"):
            since_understood = stopwatch()
        elif 60 * since_understood() > _UNKNOWN_ERROR_MINUTES:
            raise reply.error("so it is not known whether the dataset exists, and nothing was uploaded")
    raise reply.error(f"the dataset was not ready for a new version within {minutes:g} minutes, so try later")


def _add_version(commands: dict[str, Arguments], status: str, before: int, minutes: float) -> int:
    """Add a version to the dataset, or create it, and return that version's number once it is ready."""
    command = commands["create" if status in ("absent", "deleted") else "version"]
    reply = kaggle(command, timeout=TRANSFER_SECONDS, on_line=relayed_bars("upload"))
    if reply.code or reply.says("creation error") or not reply.says("is being created"):
        remedy = "check that KAGGLE_USERNAME is the account that is logged in, and try again"
        raise reply.error(RENAME if reply.says("already in use") else f"{remedy}; {RENAME}")
    # A kernel pushed too early mounts the old weights.
    for reply, now, version in _poll_dataset(commands["dataset status"], minutes, running=True):
        if now == "ready" and version > before:
            return version
        if now == "failed" and (version > before or status != "failed"):
            raise reply.error("Kaggle could not process the dataset, so try again; " + RENAME)
    raise reply.error(f"the new version was not ready within {minutes:g} minutes, so try again later; {RENAME}")


def _receipt_file(bundle: Bundle) -> Path:
    """It says which version of which dataset the last upload from this folder became."""
    return bundle.dataset_dir.with_name("uploaded.json")


def forget_upload(bundle: Bundle) -> None:
    """Have the next `upload` send the bundle, whatever Kaggle seems to hold."""
    _receipt_file(bundle).unlink(missing_ok=True)


def upload(bundle: Bundle, owner: str, minutes: float) -> None:
    """Make the bundle the latest version of its dataset, unless it is that already."""
    commands = upload_commands(bundle, owner)
    status, version = _settled_state(commands["dataset status"], minutes)
    # The manifest holds the checksum of every other file.
    receipt = {"dataset": f"{owner}/{bundle.purpose.dataset}", "manifest": checksum(bundle.dataset_dir / MANIFEST_FILE)}
    with suppress(BihemiError, OSError):  # without a readable receipt, the bundle is uploaded
        if status == "ready" and read_json(_receipt_file(bundle)) == receipt | {"version": version}:
            log.info("dataset version %d is this very bundle, so it is not uploaded again", version)
            return
    forget_upload(bundle)
    version = _add_version(commands, status, version, minutes)
    write_json(_receipt_file(bundle), receipt | {"version": version})
    log.info("dataset version %d is ready", version)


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
