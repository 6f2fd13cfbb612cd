"""Upload the bundle, run the kernel on the visible test row, and check what it wrote. This spends no submission."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bihemi.delivery.laptop.account import (
    POLLS_BETWEEN_DOWNLOADS,
    QUOTA_COMMAND,
    gpu_quota,
    reference_to,
    status_command,
    watch,
)
from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.command import ACCEPT_RULES, Arguments, Reply, kaggle
from bihemi.delivery.laptop.forecast import forecast
from bihemi.delivery.laptop.polling import Notices, stopwatch, time_in, with_resume_hint
from bihemi.delivery.laptop.rehearsal import refuse_changes_in
from bihemi.delivery.laptop.scores import read_submissions, record_path, replace_push_record
from bihemi.delivery.laptop.transfer import (
    RENAME_REMEDY,
    TRANSFER_SECONDS,
    Pushed,
    forget_upload,
    output_command,
    upload,
    upload_commands,
)
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.errors import BihemiError, listing
from bihemi.hms.prediction.submission import check_submission
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)


def _output_dir(settings: Settings) -> Path:
    return settings.submission_dir / "kernel-output"


def push_commands(settings: Settings, bundle: Bundle, owner: str) -> dict[str, Arguments]:
    """Return the `kaggle` commands of a push, for a dry run. VERSION stands for the number that Kaggle gives it."""
    reference = reference_to(f"{owner}/{bundle.purpose.kernel}", "VERSION")
    return {
        "hours left": QUOTA_COMMAND,
        **upload_commands(bundle, owner),
        "kernel status": status_command(reference),
        "output": output_command(reference, _output_dir(settings)),
    }


@contextmanager
def _naming_the_last_push(settings: Settings) -> Iterator[None]:
    """Add to an error that the last good push still stands, if it does."""
    try:
        yield
    except BihemiError as error:
        if not record_path(settings).exists():
            raise
        version = read_json(record_path(settings))["version"]
        submit = settings.command("kaggle submit")
        raise BihemiError(f"{error}. `{submit}` still sends version {version}, of the last good push") from error


def check_quota(settings: Settings) -> None:
    """Raise if the GPU quota is used up. Kaggle would refuse the kernel, but only after the upload."""
    with _naming_the_last_push(settings):
        quota = gpu_quota()
        if quota and not quota.allows_a_push:
            raise BihemiError(
                f"Kaggle's quota is used up, and a push needs some minutes of it: {quota}; "
                "nothing was uploaded, so push again when it is renewed"
            )


def _start_kernel(settings: Settings, bundle: Bundle, command: Arguments) -> int:
    """Push the kernel, and return the number of the version that is now running."""
    reply = kaggle(command)
    pushed = Pushed.of(reply)
    if pushed.started:  # should it fail, `submit` must not fall back on an older kernel
        replace_push_record(settings, None)
        shutil.rmtree(_output_dir(settings), ignore_errors=True)
    if reply.says("not valid competition sources"):
        raise reply.error(f"{ACCEPT_RULES}, and push again")
    if pushed.lacks_inputs:
        forget_upload(bundle)
    if reply.code or pushed.lacks_inputs or not pushed.version:
        remedy = "nothing was submitted, so fix that and push again"
        if reply.http("500") or pushed.lacks_inputs:
            remedy += f"; {RENAME_REMEDY}"
        raise reply.error(remedy)
    log.info("kernel version %s is running", pushed.version)
    return pushed.version


def _fetch(reference: str, folder: Path) -> bool:
    """Download the kernel's output, and return whether that worked."""
    shutil.rmtree(folder, ignore_errors=True)  # the command would keep a file that is there
    reply = kaggle(output_command(reference, folder), timeout=TRANSFER_SECONDS, running=True)
    return reply.code == 0


def _names_push(file: Path, bundle: Bundle) -> bool:
    """Return whether the file holds the id of this push, and so cannot be from an earlier one."""
    return file.exists() and bundle.push_id.encode() in file.read_bytes()


def _await_kernel(kernel: str, version: int, bundle: Bundle, folder: Path, minutes: float) -> Reply | None:
    """Wait until the output of this very push is in `folder`. If the kernel failed, return its last status.

    The last push may have had the same bundle, so an answer without a version counts only if it names this push.
    """
    summary = folder / SUMMARY_FILE
    kernel_log = folder / f"{bundle.purpose.kernel}.log"
    notices = Notices(minutes=5)
    hours_waited = stopwatch()
    for n_polls, status in enumerate(watch(kernel, version, minutes, notices), start=1):
        if not status.ended:
            end = time_in(max(0, minutes / 60 - hours_waited()))
            notices.remind(f"still waiting for version {version}, which runs for some minutes; until {end} at most")
            if n_polls % POLLS_BETWEEN_DOWNLOADS != 0:
                continue
        fetched = _fetch(status.reference, folder)
        has_failed = status.ended and status.state != "COMPLETE"
        has_surely_succeeded = status.state == "COMPLETE" and status.by_version
        if has_failed:
            if status.is_ours or _names_push(kernel_log, bundle):
                return status.reply
        elif fetched and (_names_push(summary, bundle) or has_surely_succeeded):
            return None
    if not status.ended and _fetch(status.reference, folder) and _names_push(summary, bundle):
        return None  # only a run that has ended has an output, whatever its status says
    raise status.reply.error(
        f"no result of version {version} within {minutes:g} minutes; "
        "the kernel may still be running, so allow more --wait-minutes"
    )


def _check_output(folder: Path, bundle: Bundle) -> dict[str, Any]:
    """Check what the kernel wrote, and return its summary, which is empty if Kaggle did not hand it over."""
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
    """Upload the bundle, run its kernel and check the output. Return the record that `submit` needs."""
    kernel = f"{owner}/{bundle.purpose.kernel}"
    folder = _output_dir(settings)
    read_submissions(settings)  # if the last score could not be saved, that must show before the upload
    with _naming_the_last_push(settings):
        upload(bundle, owner, minutes)
        version = _start_kernel(settings, bundle, upload_commands(bundle, owner)["push"])
    submit = settings.command(f"kaggle submit --version {version}")
    with with_resume_hint(f"The run is safe on Kaggle: if its page shows that it succeeded, `{submit}` submits it"):
        failure = _await_kernel(kernel, version, bundle, folder, minutes)
    if failure:
        forget_upload(bundle)  # in case the kernel found another bundle in the dataset
        raise failure.error(f"its log, if Kaggle kept one, is in {folder}")
    summary = _check_output(folder, bundle)
    expected = forecast(summary, bundle.manifest["members"], bundle.manifest["hours"])
    record = {
        "kernel": kernel,
        "version": version,
        "bundle": bundle.manifest["id"],
        **{key: bundle.manifest[key] for key in ("contents", "validation", "published", "simulated")},
        "versions": summary.get("versions", {}),
        "measurement": summary.get("measurement"),
        "forecast": expected._asdict() if expected else None,
    }
    replace_push_record(settings, record)
    return record
