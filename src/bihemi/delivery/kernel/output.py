"""The training kernel's output: a few flat files for each job, and a summary that lists them with their checksums."""

import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import FORMAT_VERSION
from bihemi.delivery.names import SUMMARY_FILE, flat_name
from bihemi.delivery.versions import installed_versions
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import checksum


class Output:
    """The folder that Kaggle keeps. Whenever the kernel is stopped, every file that the summary names is whole."""

    def __init__(self, folder: Path, bundle_id: str, started: float) -> None:
        self.folder = folder
        self.started = started
        self.jobs: dict[str, dict[str, Any]] = {}
        self.summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "bundle": bundle_id,
            "code": str(Path(__file__).parents[3]),
            "versions": installed_versions(),
        }
        self.update(jobs=self.jobs, trials={}, devices=[], warnings=[], error=None, ended=False)

    def update(self, **values: Any) -> None:
        """Set these keys of the summary and the seconds that have passed, and write it."""
        self.summary |= values
        self.summary["seconds"] = time.monotonic() - self.started
        write_json(self.folder / SUMMARY_FILE, self.summary)

    def add_warnings(self, warnings: Iterable[str]) -> None:
        """Add warnings to the summary, so that the laptop can show them when the run has ended."""
        self.update(warnings=[*self.summary["warnings"], *warnings])

    @property
    def n_bytes(self) -> int:
        """Return the size of all files of the output."""
        return sum(path.stat().st_size for path in self.folder.iterdir())

    def _copy(self, job_name: str, role: str, path: Path) -> dict[str, str]:
        """Copy one file of a job into the output, and return the copy's name and checksum."""
        copy = shutil.copyfile(path, self.folder / "copy.tmp")
        digest = checksum(copy)
        index = list(self.jobs).index(job_name)
        # With its checksum in its name, a file of another run cannot be taken for it in a download.
        file_name = f"{flat_name(index, job_name)}-{digest[:8]}.{role}"
        copy.replace(self.folder / file_name)
        return {"name": file_name, "sha256": digest}

    def publish(self, name: str, files: dict[str, Path], **report: Any) -> None:
        """Copy the files that a job has so far into the output, and put its report into the summary.

        The job may still be running, since it only ever replaces a file whole. `files` gives each path by its role.
        """
        earlier = self.jobs.setdefault(name, {"files": {}})["files"]
        copies = {}
        for role, path in files.items():
            with suppress(FileNotFoundError):
                copies[role] = self._copy(name, role, path)
        self.jobs[name] = report | {"files": copies}
        self.update()
        for role, file in earlier.items():
            if file != copies.get(role):
                (self.folder / file["name"]).unlink()
