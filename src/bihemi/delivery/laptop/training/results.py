"""Read a run's output: store each job's files where local training would have put them, and find what went wrong."""

import json
import logging
import re
import shutil
import zipfile
import zlib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import FORMAT_VERSION
from bihemi.delivery.laptop.training.records import STUDY_SUFFIX, TRIAL_SUFFIX
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.analysis import ablation
from bihemi.hms.learning.job import epochs_in
from bihemi.hms.members.member import job_files
from bihemi.storage.atomic import atomic, locked
from bihemi.storage.fingerprint import checksum
from bihemi.storage.settings import Settings
from bihemi.storage.text import check_format_version, read_json

log = logging.getLogger(__name__)

ARCHIVE_FILE = "_output_.zip"  # how Kaggle hands over an output of many files
_JOB_NAME = re.compile(r"[^/\\:]+-[0-9a-f]+/fold\d+-seed-?\d+")


class IncompleteOutput(BihemiError):
    """A run's output is missing or damaged, which another download may mend."""


def _unpack(archive: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as packed:
            for item in packed.infolist():
                if item.is_dir():
                    continue
                target = archive.with_name(Path(item.filename).name)
                with atomic(target, durable=False) as file, packed.open(item) as content, file.open("wb") as out:
                    shutil.copyfileobj(content, out)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise IncompleteOutput(f"{archive}: the download is damaged ({one_line(error)})") from error


def read_summary(folder: Path, run_id: str) -> dict[str, Any] | None:
    """Return the summary of the output in `folder`, or None if it has none or is another run's."""
    if (folder / ARCHIVE_FILE).exists():
        _unpack(folder / ARCHIVE_FILE)
    if not (folder / SUMMARY_FILE).exists():
        return None
    try:
        summary = read_json(folder / SUMMARY_FILE)
    except BihemiError as error:
        raise IncompleteOutput(f"{folder / SUMMARY_FILE}: the download is damaged") from error
    if summary.get("bundle") != run_id:
        return None
    check_format_version(folder / SUMMARY_FILE, summary.get("format_version"), FORMAT_VERSION)
    return {"trials": {}} | summary  # a run that an earlier release started has none


def is_finished(roles: Collection[str]) -> bool:
    """Return whether a job that has files of these roles is finished."""
    return "member" in roles and "oof" in roles


def _roles_to_take(fetched: dict[str, Path], own: dict[str, Path]) -> list[str]:
    """Return the roles of the fetched files that get the job further than its own files, in the order of writing.

    The file that marks the progress comes last, so that a command that is killed meanwhile claims none too early.
    """
    if own["member"].exists():  # a table must not be paired with a member that was trained here meanwhile
        is_same_member = is_finished(fetched) and checksum(own["member"]) == checksum(fetched["member"])
        return ["oof"] if is_same_member and not own["oof"].exists() else []
    if is_finished(fetched):
        return ["log", "oof", "member"]
    is_further = "checkpoint" in fetched and epochs_in(fetched["checkpoint"]) > epochs_in(own["checkpoint"])
    return ["log", "checkpoint"] if is_further else []


def _store_job(settings: Settings, name: str, fetched: dict[str, Path]) -> None:
    own = job_files(settings, name)
    with locked(own["member"]):  # which local training holds while it works on this job
        roles = [role for role in _roles_to_take(fetched, own) if role in fetched]
        for role in roles:
            with atomic(own[role]) as temporary:
                shutil.copyfile(fetched[role], temporary)
        if own["member"].exists():
            own["checkpoint"].unlink(missing_ok=True)
    if roles:
        log.info("%s: fetched its %s", name, "checkpoint" if "checkpoint" in roles else "member")


def store_results(settings: Settings, folder: Path, summary: dict[str, Any]) -> None:
    """Store each job whose files are all whole. Doing so twice changes nothing."""
    if summary["bundle"].endswith(STUDY_SUFFIX):
        settings = replace(settings, model_dir=settings.model_dir / ablation.FOLDER)
    damaged = []
    for name, report in summary["jobs"].items():
        if not _JOB_NAME.fullmatch(name):  # it becomes a path
            raise BihemiError(f"{folder / SUMMARY_FILE}: {name[:80]!r} is not the name of a member")
        fetched = {}
        bad = []
        for role, file in report["files"].items():
            path = folder / Path(file["name"]).name
            fetched[role] = path
            if not path.exists() or checksum(path) != file["sha256"]:
                bad.append(path)
        for path in bad:
            path.unlink(missing_ok=True)  # or the command would take it for up to date
        damaged += bad
        if not bad:
            _store_job(settings, name, fetched)
    if damaged:
        raise IncompleteOutput(f"{folder}: {listing((path.name for path in damaged), 3)} came damaged or not at all")


def last_error(log_file: Path) -> str | None:
    """Return the last error in a kernel's log, whether it is one of ours or Python's, or None if there is none."""
    if not log_file.exists():
        return None
    text = log_file.read_text("utf-8", "replace")
    with suppress(ValueError, TypeError, KeyError):  # Kaggle keeps a log as a JSON list of pieces
        text = "".join(piece["data"] for piece in json.loads(text))
    found = re.findall(r"(?m)^(?:error: (.+)|(\w+Error\b.*))", text)
    if not found:
        return None
    our_error, python_error = found[-1]  # one of the two is empty
    return (our_error + python_error)[:500]


def errors_in(summary: dict[str, Any]) -> list[str]:
    """Return the errors of the kernel, of its trials and of its jobs, each once."""
    reports = [summary, *summary["trials"].values(), *summary["jobs"].values()]
    errors = [report["error"] for report in reports if report["error"]]
    return list(dict.fromkeys(errors))


def failures_in(summary: dict[str, Any]) -> list[str]:
    """Return the reasons why no further run should follow this one unasked, and log what deserves only a warning."""
    jobs = summary["jobs"]
    for warning in dict.fromkeys(summary["warnings"]):
        log.warning("%s", warning)
    cut_off = [name for name, job in jobs.items() if job.get("cut_off")]
    if cut_off:
        log.warning("%s had to be stopped within an epoch, which will be trained again", listing(cut_off))

    made_progress = any(job["epochs"] or is_finished(job["files"]) for job in jobs.values())
    if made_progress:  # so a recipe that failed its trial is only a warning
        for group, report in summary["trials"].items():
            if report["error"]:
                log.warning("%s was passed over, as it failed its trial: %s", group, report["error"])
        return errors_in(summary | {"trials": {}})
    errors = errors_in(summary)
    is_trial = summary["bundle"].endswith(TRIAL_SUFFIX)
    if summary["ended"] and not errors and not is_trial:
        return ["not one epoch was finished in the run's time; give more --hours, or a smaller recipe"]
    return errors
