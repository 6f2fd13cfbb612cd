"""Upload the bundle, run the kernel on the visible test row, and check what it wrote. This spends no submission."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.command import RULES, Arguments, Reply, kaggle, reassuring, stopwatch
from bihemi.delivery.laptop.notices import Notices, time_in
from bihemi.delivery.laptop.quota import QUOTA_COMMAND, gpu_quota
from bihemi.delivery.laptop.rehearsal import refuse_changes_in
from bihemi.delivery.laptop.transfer import (
    RENAME,
    TRANSFER_SECONDS,
    Pushed,
    forget_upload,
    output_command,
    upload,
    upload_commands,
)
from bihemi.delivery.laptop.watching import POLLS_BETWEEN_LOOKS, reference_to, status_command, watch
from bihemi.delivery.names import SUMMARY_FILE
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
    """The `kaggle` commands that `push` runs, for a dry run. VERSION stands for the number that the push is given."""
    reference = reference_to(f"{owner}/{bundle.purpose.kernel}", "VERSION")
    waiting = {"kernel status": status_command(reference), "output": output_command(reference, _output_dir(settings))}
    return {"hours left": QUOTA_COMMAND} | upload_commands(bundle, owner) | waiting


@contextmanager
def _naming_the_last_push(settings: Settings) -> Iterator[None]:
    """Add to an error that the last good push still stands, if it does."""
    try:
        yield
    except BihemiError as error:
        if not record_path(settings).exists():
            raise
        version, submit = read_json(record_path(settings))["version"], settings.command("kaggle submit")
        raise BihemiError(f"{error}. `{submit}` still sends version {version}, of the last good push") from error


def check_quota(settings: Settings) -> None:
    """Kaggle refuses any GPU kernel once the quota is used up, which is better known before the upload."""
    with _naming_the_last_push(settings):
        if (quota := gpu_quota()) and not quota.allows_a_push:
            raise BihemiError(
                f"Kaggle's quota is used up, and a push needs some minutes of it: {quota}; "
                "nothing was uploaded, so push again when it is renewed"
            )


def _start_kernel(settings: Settings, bundle: Bundle, command: Arguments) -> int:
    reply = kaggle(command)
    pushed = Pushed.of(reply)
    if pushed.started:  # should it fail, `submit` must not fall back on an older kernel
        record_path(settings).unlink(missing_ok=True)
        shutil.rmtree(_output_dir(settings), ignore_errors=True)
    if reply.says("not valid competition sources"):
        raise reply.error(f"{RULES}, and push again")
    if pushed.lacks_sources:
        forget_upload(bundle)
    if reply.code or pushed.lacks_sources or not pushed.version:
        remedy = "nothing was submitted, so fix that and push again"
        raise reply.error(f"{remedy}; {RENAME}" if reply.http("500") or pushed.lacks_sources else remedy)
    log.info("kernel version %s is running", pushed.version)
    return pushed.version


def _fetch(reference: str, folder: Path) -> bool:
    """Into an empty folder, since the command keeps a file that it has. False if that failed."""
    shutil.rmtree(folder, ignore_errors=True)
    return not kaggle(output_command(reference, folder), timeout=TRANSFER_SECONDS, running=True).code


def _names_push(file: Path, bundle: Bundle) -> bool:
    return file.exists() and bundle.push_id.encode() in file.read_bytes()


def _await_kernel(kernel: str, version: int, bundle: Bundle, folder: Path, minutes: float) -> Reply | None:
    """Wait until the output of this very push is in `folder`. Returns the last status if the kernel failed.

    The last push may have had the same bundle, so an answer without a version counts only if it names this push.
    """
    summary, kept_log = folder / SUMMARY_FILE, folder / f"{bundle.purpose.kernel}.log"
    notices, waited = Notices(minutes=5), stopwatch()
    for count, status in enumerate(watch(kernel, version, minutes, notices), 1):
        if not status.ended:
            end = time_in(max(0, minutes / 60 - waited()))
            notices.remind(f"still waiting for version {version}, which runs for some minutes; until {end} at most")
        if not status.ended and count % POLLS_BETWEEN_LOOKS:
            continue
        fetched = _fetch(status.reference, folder)
        if status.ended and status.state != "COMPLETE":
            if status.is_ours or _names_push(kept_log, bundle):
                return status.reply
        elif fetched and (_names_push(summary, bundle) or (status.ended and status.by_version)):
            return None
    if not status.ended and _fetch(status.reference, folder) and _names_push(summary, bundle):
        return None  # the kernel writes its summary last, so it has ended, whatever Kaggle says
    raise status.reply.error(
        f"no result of version {version} within {minutes:g} minutes; "
        "the kernel may still be running, so allow more --wait-minutes"
    )


def _check_output(folder: Path, bundle: Bundle) -> dict[str, Any]:
    """Returns the kernel's summary, which is empty if Kaggle did not hand it over."""
    if not (folder / "submission.csv").exists():
        raise BihemiError(f"{folder}: the kernel wrote no submission.csv; read its log there")
    check_submission(folder / "submission.csv")
    if not (folder / SUMMARY_FILE).exists():
        log.warning("%s: no %s, so only submission.csv could be checked", folder, SUMMARY_FILE)
        return {}
    summary = read_json(folder / SUMMARY_FILE)
    if summary["bundle"] != bundle.manifest["id"]:
        raise BihemiError(f"{folder}: this is the output of an older bundle, {summary['bundle']}; push again")
    if summary["left_out"]:
        raise BihemiError(f"{folder}: on Kaggle {listing(summary['left_out'])} did not finish; read the log there")
    refuse_changes_in(summary)
    if summary["devices"] == ["cpu"]:
        log.warning("the kernel got no working GPU, so the hidden run may have time for few members")
    return summary


def push(settings: Settings, bundle: Bundle, owner: str, minutes: float) -> dict[str, Any]:
    """Upload the bundle, run its kernel and check the output. Returns the record that `submit` needs."""
    commands, kernel, folder = upload_commands(bundle, owner), f"{owner}/{bundle.purpose.kernel}", _output_dir(settings)
    with _naming_the_last_push(settings):
        upload(bundle, owner, minutes)
        version = _start_kernel(settings, bundle, commands["push"])
    submit = settings.command(f"kaggle submit --version {version}")
    with reassuring(f"The run is safe on Kaggle: if its page shows that it succeeded, `{submit}` submits it"):
        failure = _await_kernel(kernel, version, bundle, folder, minutes)
    if failure:
        forget_upload(bundle)  # in case the kernel found another bundle in the dataset
        raise failure.error(f"its log, if Kaggle kept one, is in {folder}")
    summary = _check_output(folder, bundle)
    record = {"kernel": kernel, "version": version, "bundle": bundle.manifest["id"]}
    record |= {"validation": bundle.manifest["validation"], "versions": summary.get("versions", {})}
    write_json(record_path(settings), record)
    return record
