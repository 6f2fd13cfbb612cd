"""The kernel's output: a few flat files for each job, and a summary that lists them with their checksums."""

import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import FORMAT_VERSION
from bihemi.delivery.kernel.versions import installed_versions
from bihemi.delivery.names import SUMMARY_FILE, flat_name
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import checksum


class Output:
    """Whenever the kernel is stopped, every file that the summary names is whole."""

    def __init__(self, folder: Path, bundle_id: str, started: float) -> None:
        self.folder, self.started = folder, started
        self.jobs: dict[str, dict[str, Any]] = {}
        self.summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "bundle": bundle_id,
            "code": str(Path(__file__).parents[3]),
            "versions": installed_versions(),
        }
        self.update(jobs=self.jobs, trials={}, devices=[], warnings=[], error=None, ended=False)

    def update(self, **values: Any) -> None:
        self.summary |= values | {"seconds": time.monotonic() - self.started}
        write_json(self.folder / SUMMARY_FILE, self.summary)

    @property
    def n_bytes(self) -> int:
        return sum(path.stat().st_size for path in self.folder.iterdir())

    def publish(self, name: str, files: dict[str, Path], **report: Any) -> None:
        """Copy out what a job has now. It may be running, since it only ever replaces a file whole."""
        earlier, copies = self.jobs.setdefault(name, {"files": {}})["files"], {}
        for role, path in files.items():
            with suppress(FileNotFoundError):
                copy = shutil.copyfile(path, self.folder / "copy.tmp")
                digest = checksum(copy)
                # With its content in its name, a file of another run cannot pass for it in a download.
                target = f"{flat_name(list(self.jobs).index(name), name)}-{digest[:8]}.{role}"
                copies[role] = {"name": copy.replace(self.folder / target).name, "sha256": digest}
        self.jobs[name] = report | {"files": copies}
        self.update()
        for role, file in earlier.items():
            if file != copies.get(role):
                (self.folder / file["name"]).unlink()
