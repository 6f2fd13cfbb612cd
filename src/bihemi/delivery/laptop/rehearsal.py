"""Run the real kernel script as Kaggle would: in its own process, on mock mounts, without a network."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from bihemi.delivery.laptop import mock_mounts
from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.names import HIDDEN_ROWS, IMAGE_RUNTIMES, IMAGE_VERSIONS, SUMMARY_FILE
from bihemi.errors import BihemiError, listing
from bihemi.hms.prediction.submission import check_submission
from bihemi.storage.atomic import locked, write_text
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

T = TypeVar("T")

# As sitecustomize.py, it runs first in the kernel's process and in each that it starts. It hides the packages that
# bihemi installs but that the image is not known to have. Local sockets stay, as they carry the loader's batches.
SANDBOX = """
import socket, sys

def no_internet(event, arguments):
    opens = event == "socket.__new__" and arguments[1] in (socket.AF_INET, socket.AF_INET6)
    if opens or event.startswith(("socket.getaddrinfo", "socket.gethostby", "socket.getnameinfo")):
        raise OSError("the kernel has no internet")

sys.addaudithook(no_internet)
for name in "dask distributed joblib kaggle matplotlib mne pydantic pyriemann sklearn typer xgboost".split():
    sys.modules[name] = None
"""


@dataclass(frozen=True)
class Rehearsal:
    submission: Path
    summary: dict[str, Any]

    @property
    def projected_seconds(self) -> float:
        """The hidden run on this machine: the start-up once, and the work per row times 2,640."""
        work = self.summary["prepare_seconds"] + sum(self.summary["member_seconds"].values())
        return self.summary["seconds"] - work + work * HIDDEN_ROWS / self.summary["predicted"]


def image_packages(settings: Settings) -> Path:
    """A folder with the image's versions of the kernel's libraries, installed by pip on first use.

    Python and torch stay this computer's.
    """
    pins = [f"{name}=={version}" for name, version in (IMAGE_VERSIONS | IMAGE_RUNTIMES).items()]
    folder = settings.clean_data_dir / f"kaggle-image-{fingerprint([pins, sys.version_info[:2]])}"
    with locked(folder):
        if not folder.exists():
            log.info("installing %s", " ".join(pins))
            with tempfile.TemporaryDirectory(prefix=".pip-", dir=folder.parent) as scratch:
                command = [sys.executable, "-m", "pip", "install", "--no-deps", "--only-binary=:all:", *pins]
                done = subprocess.run([*command, "--target", f"{scratch}/new"], capture_output=True, text=True)
                if done.returncode:
                    cause = done.stderr.strip().rpartition("\n")[2]
                    raise BihemiError(
                        f"{folder}: pip failed ({cause}); this needs the internet and Python 3.11 to 3.13"
                    )
                Path(scratch, "new").rename(folder)
    return folder


def _run_script(script: Path, root: Path, scratch: str, packages: Path | None) -> None:
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("KAGGLE_", "PYTHONPATH"))}
    environment |= {"BIHEMI_KAGGLE_ROOT": str(root), "HOME": scratch, "TMPDIR": scratch, "PYTHONUNBUFFERED": "1"}
    environment |= {"PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE", str(Path.home() / ".local")), "PYTHONUTF8": "1"}
    write_text(Path(scratch, "sandbox", "sitecustomize.py"), SANDBOX)
    environment["PYTHONPATH"] = os.pathsep.join(str(path) for path in (Path(scratch, "sandbox"), packages) if path)
    last = ""
    with subprocess.Popen(
        [sys.executable, script],
        cwd=root / "working",
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as process:
        for line in filter(str.strip, process.stdout or ()):
            last = line.strip()
            if not last.startswith("error: "):
                log.info("  kernel: %s", line.rstrip())
    if process.returncode:
        raise BihemiError(f"the kernel failed (exit code {process.returncode}): {last.removeprefix('error: ')}")


def run_offline(
    root: Path, bundle: Bundle, layout: str, packages: Path | None, mount_competition: Callable[[Path], T]
) -> tuple[dict[str, Any], T]:
    """Run the bundle's kernel with `root` for /kaggle. Returns its summary, and what `mount_competition` did."""
    with tempfile.TemporaryDirectory() as scratch:
        (root / "working").mkdir(parents=True)
        try:
            mounted = mount_competition(mock_mounts.mount_bundle(root / "input", layout, bundle))
            before = mock_mounts.snapshot(root / "input")
            _run_script(bundle.kernel_dir / f"{bundle.purpose.name}.py", root, scratch, packages)
            if written := {path for path, _ in mock_mounts.snapshot(root / "input").items() ^ before.items()}:
                raise BihemiError(f"the kernel wrote to {listing(sorted(written))}, which is read-only on Kaggle")
        finally:
            shutil.rmtree(root / "input", ignore_errors=True)
        summary = read_json(root / "working" / SUMMARY_FILE)
        if not Path(summary["code"]).resolve().is_relative_to(Path(scratch).resolve()):
            raise BihemiError(f"the kernel ran the code in {summary['code']}, and not the bundle's")
    return summary, mounted


def refuse_changes_in(summary: dict[str, Any]) -> None:
    """Raise if the kernel found that its members compute differently there. An earlier release's does not look."""
    if changes := summary.get("changed"):
        versions = listing(f"{name} {number}" for name, number in summary["versions"].items())
        remedy = "train those recipes on Kaggle, or leave them out with --recipe"
        cause = f"the kernel has the same source, so one of its libraries computes differently ({versions}); {remedy}"
        raise BihemiError("\n".join([*(f"in the kernel, {line}" for line in changes), cause]))


def rehearse(
    settings: Settings, bundle: Bundle, n_rows: int | None = None, layout: str = "current", packages: Path | None = None
) -> Rehearsal:
    root = settings.submission_dir / "rehearsal"
    with locked(root):
        shutil.rmtree(root, ignore_errors=True)
        summary, ids = run_offline(
            root,
            bundle,
            layout,
            packages,
            lambda place: mock_mounts.mount_test_set(place, settings.raw_data_dir, n_rows),
        )
        if summary["failed"]:
            raise BihemiError(f"in the kernel {listing(summary['failed'])} failed; see its log above")
        refuse_changes_in(summary)
        check_submission(root / "working" / "submission.csv", ids)
    return Rehearsal(root / "working" / "submission.csv", summary)
