"""The steps that every kernel takes: its dataset goes up, it is pushed, and its output comes down."""

import json
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bihemi.delivery.laptop.bundle import MANIFEST_FILE, Bundle
from bihemi.delivery.laptop.command import Arguments, Reply, kaggle
from bihemi.delivery.laptop.polling import Notices, poll, stopwatch, time_in
from bihemi.errors import BihemiError
from bihemi.progress import relayed_bars
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import checksum
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

TRANSFER_SECONDS = 6 * 3600  # the command would wait on a dead connection for ever
_UNKNOWN_ERROR_MINUTES = 3  # waiting is unlikely to cure an error that is not Kaggle's or the network's
# Users report that a deleted dataset's name stays "already in use", or makes every push that names it fail with 500.
RENAME_REMEDY = (
    "if the dataset was once deleted or only half created, its name can stay unusable: "
    'take new names with "KAGGLE_PREFIX": "bihemi-2" in SETTINGS.json'
)


def upload_commands(bundle: Bundle, owner: str) -> dict[str, Arguments]:
    """Return the `kaggle` commands that upload the bundle's dataset and push its kernel, by what they do."""
    return {
        "create": ["datasets", "create", "-p", bundle.dataset_dir],
        "version": ["datasets", "version", "-p", bundle.dataset_dir, "-m", f"bundle {bundle.manifest['id']}"],
        "dataset status": ["datasets", "status", f"{owner}/{bundle.purpose.dataset}", "--format", "json"],
        "push": ["kernels", "push", "-p", bundle.kernel_dir],
    }


def output_command(reference: str, folder: Path) -> Arguments:
    """Return the `kaggle` command that downloads a kernel's output. `reference` is OWNER/SLUG[/VERSION]."""
    return ["kernels", "output", reference, "-p", folder]


def _dataset_state(reply: Reply) -> tuple[str, int]:
    """Return the dataset's status and the number of its latest version, which is 0 if the reply gives none."""
    found = reply.says(r"\{.*\}")  # a notice about upgrades may come before the JSON
    if reply.code == 0 and found:
        state = json.loads(found[0])
        return str(state.get("status")).lower(), state.get("current_version_number") or 0
    if reply.http("403|404"):  # a private dataset that does not exist is as forbidden as someone else's
        return "absent", 0
    return "unknown", 0


def _poll_dataset(command: Arguments, minutes: float, *, running: bool = False) -> Iterator[tuple[Reply, str, int]]:
    """Yield each reply with the dataset's status and version, and keep the user informed while the caller goes on."""
    notices = Notices(minutes=5)
    hours_waited = stopwatch()
    for reply in poll(command, minutes, running=running):
        status, version = _dataset_state(reply)
        yield reply, status, version
        if status == "unknown" and not reply.refused:
            notices.cannot_get("the dataset's status", reply)
        hours_left = max(0, minutes / 60 - hours_waited())
        notices.remind(f"still waiting for the dataset, until {time_in(hours_left)} at most")


def _may_pass(reply: Reply) -> bool:
    """Return whether a failure is one that waiting may cure: a timeout, or a fault of Kaggle or the network."""
    return reply.code < 0 or reply.http("429|5..") or bool(reply.says("connection|time.? ?out"))


def _settled_state(command: Arguments, minutes: float) -> tuple[str, int]:
    """Return the dataset's status and version once Kaggle is not processing it. Until then, an upload gets a 403."""
    hours_of_unknown_errors = stopwatch()
    last_status = "unknown"
    for reply, status, version in _poll_dataset(command, minutes):
        if status in ("absent", "ready", "failed", "deleted"):
            return status, version
        if status not in (last_status, "unknown"):
            log.info("waiting for the dataset, whose status is %s", status)
            last_status = status
        if status != "unknown" or _may_pass(reply):
            hours_of_unknown_errors = stopwatch()
        elif 60 * hours_of_unknown_errors() > _UNKNOWN_ERROR_MINUTES:
            raise reply.error("so it is not known whether the dataset exists, and nothing was uploaded")
    raise reply.error(f"the dataset was not ready for a new version within {minutes:g} minutes, so try later")


def _add_version(commands: dict[str, Arguments], old_status: str, old_version: int, minutes: float) -> int:
    """Add a version to the dataset, or create it, and return that version's number once it is ready."""
    command = commands["create"] if old_status in ("absent", "deleted") else commands["version"]
    reply = kaggle(command, timeout=TRANSFER_SECONDS, on_line=relayed_bars("upload"))
    if reply.code or reply.says("creation error") or not reply.says("is being created"):
        if reply.says("already in use"):
            raise reply.error(RENAME_REMEDY)
        remedy = "check that KAGGLE_USERNAME is the account that is logged in, and try again"
        raise reply.error(f"{remedy}; {RENAME_REMEDY}")
    # A kernel pushed too early mounts the old weights.
    for reply, status, version in _poll_dataset(commands["dataset status"], minutes, running=True):
        is_new = version > old_version
        if status == "ready" and is_new:
            return version
        if status == "failed" and (is_new or old_status != "failed"):
            raise reply.error(f"Kaggle could not process the dataset, so try again; {RENAME_REMEDY}")
    raise reply.error(f"the new version was not ready within {minutes:g} minutes, so try again later; {RENAME_REMEDY}")


def _receipt_file(bundle: Bundle) -> Path:
    """Return the file that says which version of which dataset the last upload from this folder became."""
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
    """What `kernels push` answered. It starts the kernel even if it cannot attach one of its inputs."""

    started: bool
    version: int | None
    lacks_inputs: bool

    @classmethod
    def of(cls, reply: Reply) -> "Pushed":
        """Read the reply to a push."""
        found = reply.says(r"Kernel version (?:(\d+) )?successfully pushed")
        version = int(found[1]) if found and found[1] else None
        return cls(started=bool(found), version=version, lacks_inputs=bool(reply.says(r"not valid \w+ sources")))
