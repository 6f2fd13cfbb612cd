"""Upload the bundle, run the kernel on the visible test row, and check what it wrote. This spends no submission."""

import logging
import shutil
from pathlib import Path
from typing import Any

from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.command import RULES, Arguments, Reply, kaggle, poll, reassuring
from bihemi.delivery.laptop.transfer import Pushed, has_ended, kernel_commands, kernel_status, upload, upload_commands
from bihemi.delivery.names import KERNEL, SUMMARY_FILE
from bihemi.errors import BihemiError, listing
from bihemi.hms.prediction.submission import check_submission
from bihemi.storage.atomic import write_json
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)


def record_path(settings: Settings) -> Path:
    """The last kernel version that ran and was checked, and its submission if there is one."""
    return settings.submission_dir / "pushed.json"


def _output_dir(settings: Settings) -> Path:
    return settings.submission_dir / "kernel-output"


def push_commands(settings: Settings, bundle: Bundle, owner: str) -> dict[str, Arguments]:
    return upload_commands(bundle, owner) | kernel_commands(f"{owner}/{KERNEL}", _output_dir(settings))


def _start_kernel(commands: dict[str, Arguments]) -> int:
    reply = kaggle(commands["push"])
    if reply.says("not valid competition sources"):
        raise reply.error(f"{RULES}, and push again")
    pushed = Pushed.of(reply)
    if reply.code or pushed.lacks_sources or not pushed.version:
        raise reply.error("nothing was submitted, so fix that and push again")
    log.info("kernel version %s is running", pushed.version)
    return pushed.version


def _await_kernel(commands: dict[str, Arguments], minutes: float) -> Reply:
    """Its last status, once its output is fetched."""
    for status in poll(commands["kernel status"], minutes, running=True):  # a failed poll is not a failed run
        if has_ended(kernel_status(status)):
            break
    else:
        raise status.error(
            f"no result within {minutes:g} minutes; the kernel may still be running, so allow more --wait-minutes"
        )
    for reply in poll(commands["output"], minutes, running=True):
        if not reply.code or kernel_status(status) != "COMPLETE":
            return status
    raise reply.error("push again later")


def _check_output(folder: Path, bundle: Bundle) -> None:
    if not (folder / "submission.csv").exists():
        raise BihemiError(f"{folder}: the kernel wrote no submission.csv; read its log there")
    check_submission(folder / "submission.csv")
    if not (folder / SUMMARY_FILE).exists():
        log.warning("%s: no %s, so only submission.csv could be checked", folder, SUMMARY_FILE)
        return
    summary = read_json(folder / SUMMARY_FILE)
    if summary["bundle"] != bundle.manifest["id"]:
        raise BihemiError(f"{folder}: this is the output of an older bundle, {summary['bundle']}; push again")
    if summary["left_out"]:
        raise BihemiError(f"{folder}: on Kaggle {listing(summary['left_out'])} did not finish; read the log there")
    if summary["devices"] == ["cpu"]:
        log.warning("the kernel got no working GPU, so the hidden run may have time for few members")


def push(settings: Settings, bundle: Bundle, owner: str, minutes: float) -> dict[str, Any]:
    commands = push_commands(settings, bundle, owner)
    record_path(settings).unlink(missing_ok=True)  # after a failed push, `submit` must not fall back on an older kernel
    shutil.rmtree(_output_dir(settings), ignore_errors=True)
    log.info("dataset version %d is ready", upload(commands, minutes))
    version = _start_kernel(commands)
    submit = settings.command(f"kaggle submit --version {version}")
    with reassuring(f"The run is safe on Kaggle: if its page shows that it succeeded, `{submit}` submits it"):
        status = _await_kernel(commands, minutes)
    if kernel_status(status) != "COMPLETE":
        raise status.error(f"its log, if Kaggle kept one, is in {_output_dir(settings)}")
    _check_output(_output_dir(settings), bundle)
    record = {"kernel": f"{owner}/{KERNEL}", "version": version, "bundle": bundle.manifest["id"]}
    record["validation"] = bundle.manifest["validation"]
    write_json(record_path(settings), record)
    return record
