"""Check a run's output, and put each job's files where local training would have put them."""

import logging
import re
import shutil
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import FORMAT_VERSION
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.errors import BihemiError, listing, one_line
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
    """Another download may mend it."""


def _unpack(archive: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as packed:
            for item in (item for item in packed.infolist() if not item.is_dir()):
                target = archive.with_name(Path(item.filename).name)
                with atomic(target, durable=False) as file, packed.open(item) as source, file.open("wb") as out:
                    shutil.copyfileobj(source, out)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise IncompleteOutput(f"{archive}: the download is damaged ({one_line(error)})") from error


def read_summary(folder: Path, run_id: str) -> dict[str, Any] | None:
    """None if the output in `folder` has no summary, or is another run's."""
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
    return "member" in roles and "oof" in roles


def _roles_to_take(fetched: dict[str, Path], own: dict[str, Path]) -> list[str]:
    """In the order of writing, with what marks progress last. Nothing here is ever replaced by less."""
    if own["member"].exists():  # a table must not be paired with a member that was trained here meanwhile
        same = is_finished(fetched) and checksum(own["member"]) == checksum(fetched["member"])
        return ["oof"] if same and not own["oof"].exists() else []
    if is_finished(fetched):
        return ["log", "oof", "member"]
    further = "checkpoint" in fetched and epochs_in(fetched["checkpoint"]) > epochs_in(own["checkpoint"])
    return ["log", "checkpoint"] if further else []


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
    damaged = []
    for name, report in summary["jobs"].items():
        if not _JOB_NAME.fullmatch(name):  # it becomes a path
            raise BihemiError(f"{folder / SUMMARY_FILE}: {name[:80]!r} is not the name of a member")
        fetched = {role: folder / Path(file["name"]).name for role, file in report["files"].items()}
        bad = [
            path
            for role, path in fetched.items()
            if not path.exists() or checksum(path) != report["files"][role]["sha256"]
        ]
        for path in bad:
            path.unlink(missing_ok=True)  # or the command would take it for up to date
        damaged += bad
        if not bad:
            _store_job(settings, name, fetched)
    if damaged:
        raise IncompleteOutput(f"{folder}: {listing((path.name for path in damaged), 3)} came damaged or not at all")
