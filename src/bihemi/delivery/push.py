"""Upload the bundle, run the kernel on the visible test row, and check what it wrote. This spends no submission."""

import json
import logging
import shutil
from pathlib import Path
from typing import Any

from bihemi.delivery.bundle import Bundle
from bihemi.delivery.command import RULES, Arguments, Reply, kaggle, poll, show_progress
from bihemi.delivery.names import DATASET, KERNEL, SUMMARY_FILE
from bihemi.errors import BihemiError, listing
from bihemi.files.atomic import write_json
from bihemi.files.settings import Settings
from bihemi.files.text import read_json
from bihemi.hms.prediction.submission import check_submission

log = logging.getLogger(__name__)


def record_path(settings: Settings) -> Path:
    """The last kernel version that ran and was checked, and its submission if there is one."""
    return settings.submission_dir / "pushed.json"


def _output_dir(settings: Settings) -> Path:
    return settings.submission_dir / "kernel-output"


def push_commands(settings: Settings, bundle: Bundle, owner: str) -> dict[str, Arguments]:
    return {
        "create": ["datasets", "create", "-p", bundle.dataset_dir],
        "version": ["datasets", "version", "-p", bundle.dataset_dir, "-m", f"bundle {bundle.manifest['id']}"],
        "dataset status": ["datasets", "status", f"{owner}/{DATASET}", "--format", "json"],
        "push": ["kernels", "push", "-p", bundle.kernel_dir],
        "kernel status": ["kernels", "status", f"{owner}/{KERNEL}"],
        "output": ["kernels", "output", f"{owner}/{KERNEL}", "-p", _output_dir(settings)],
    }


def _dataset_state(reply: Reply) -> tuple[str, int]:
    """Its status and version. The command may print a notice about upgrades before the JSON."""
    if not reply.code and (found := reply.says(r"\{.*\}")):
        state = json.loads(found[0])
        return str(state.get("status")).lower(), state.get("current_version_number") or 0
    # A private dataset that does not exist is as forbidden as someone else's.
    return "absent" if reply.http("403|404") else "unknown", 0


def _upload(commands: dict[str, Arguments], minutes: float) -> int:
    for reply in poll(commands["dataset status"], minutes):  # adding a version while one is processing gives 403
        status, before = _dataset_state(reply)
        if status in ("absent", "ready", "failed", "deleted"):
            break
        log.info("waiting for the dataset, whose status is %s", status)
    else:
        raise reply.error(f"the dataset was not ready for a new version within {minutes:g} minutes, so try later")
    reply = kaggle(commands["create" if status in ("absent", "deleted") else "version"], on_line=show_progress)
    if reply.code or reply.says("creation error") or not reply.says("is being created"):
        raise reply.error("check that KAGGLE_USERNAME is the account that is logged in, and push again")
    for reply in poll(commands["dataset status"], minutes):  # a kernel pushed too early mounts the old weights
        now, version = _dataset_state(reply)
        if now == "ready" and version > before:
            return version
        if now == "failed" and (version > before or status != "failed"):
            raise reply.error("Kaggle could not process the dataset, so push again")
    raise reply.error(f"the new version of the dataset was not ready within {minutes:g} minutes, so push again later")


def _run_kernel(commands: dict[str, Arguments], minutes: float) -> int:
    reply = kaggle(commands["push"])
    if reply.says("not valid competition sources"):
        raise reply.error(f"{RULES}, and push again")
    pushed = reply.says(r"Kernel version (\d+) successfully pushed")
    if reply.code or reply.says(r"push error|not valid \w+ sources") or not pushed:
        raise reply.error("nothing was submitted, so fix that and push again")
    log.info("kernel version %s is running", pushed[1])
    for reply in poll(commands["kernel status"], minutes):  # a failed poll is not a failed run
        status = reply.says(r'has status "(?:\w+\.)?(\w+)"')
        if status and status[1].upper() == "COMPLETE":
            return int(pushed[1])
        if status and status[1].upper().startswith(("ERROR", "CANCEL")):
            kaggle(commands["output"], timeout=300)
            raise reply.error(f"its log, if Kaggle kept one, is in {commands['output'][-1]}")
    raise reply.error(
        f"no result within {minutes:g} minutes; the kernel may still be running, so allow more --wait-minutes"
    )


def _check_output(commands: dict[str, Arguments], folder: Path, bundle: Bundle, minutes: float) -> None:
    for reply in poll(commands["output"], min(minutes, 5)):
        if not reply.code:
            break
    else:
        raise reply.error("push again later")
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
    log.info("dataset version %d is ready", _upload(commands, minutes))
    version = _run_kernel(commands, minutes)
    _check_output(commands, _output_dir(settings), bundle, minutes)
    record = {"kernel": f"{owner}/{KERNEL}", "version": version, "bundle": bundle.manifest["id"]}
    record["validation"] = bundle.manifest["validation"]
    write_json(record_path(settings), record)
    return record
