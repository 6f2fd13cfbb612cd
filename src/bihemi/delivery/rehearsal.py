"""Run the real kernel script as Kaggle would: in its own process, on mock mounts, without a network."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bihemi.delivery import mounts
from bihemi.delivery.bundle import SCRIPT_FILE, Bundle
from bihemi.delivery.names import HIDDEN_ROWS, IMAGE_VERSIONS, SUMMARY_FILE
from bihemi.errors import BihemiError, listing
from bihemi.files.atomic import locked
from bihemi.files.fingerprint import fingerprint
from bihemi.files.settings import Settings
from bihemi.files.text import read_json
from bihemi.hms.prediction.submission import check_submission

log = logging.getLogger(__name__)

# Runs before the script. It hides the packages that bihemi installs but that the image is not known to have.
SANDBOX = """
import runpy, sys

def no_sockets(event, arguments):
    if event.startswith("socket.") and event != "socket.gethostname":
        raise OSError("the kernel has no internet")

sys.addaudithook(no_sockets)
for name in "dask distributed joblib kaggle matplotlib mne pydantic pyriemann sklearn typer xgboost".split():
    sys.modules[name] = None
runpy.run_path(sys.argv[1], run_name="__main__")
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
    """A folder with the image's versions of the kernel's libraries, installed by pip on first use. Torch stays ours."""
    pins = [f"{name}=={version}" for name, version in IMAGE_VERSIONS.items()]
    pins += ["llvmlite==0.43.0", f"polars-runtime-32=={IMAGE_VERSIONS['polars']}"]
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
                        f"{folder}: pip failed ({cause}); this needs the internet and Python 3.11 or 3.12"
                    )
                Path(scratch, "new").rename(folder)
    return folder


def _run_script(script: Path, root: Path, scratch: str, packages: Path | None) -> None:
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("KAGGLE_", "PYTHONPATH"))}
    environment |= {"BIHEMI_KAGGLE_ROOT": str(root), "HOME": scratch, "TMPDIR": scratch, "PYTHONUNBUFFERED": "1"}
    environment |= {"PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE", str(Path.home() / ".local")), "PYTHONUTF8": "1"}
    environment |= {"PYTHONPATH": str(packages)} if packages else {}
    last = ""
    with subprocess.Popen(
        [sys.executable, "-c", SANDBOX, script],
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


def rehearse(
    settings: Settings, bundle: Bundle, n_rows: int | None = None, layout: str = "current", packages: Path | None = None
) -> Rehearsal:
    root = settings.submission_dir / "rehearsal"
    with locked(root), tempfile.TemporaryDirectory() as scratch:
        shutil.rmtree(root, ignore_errors=True)
        (root / "working").mkdir(parents=True)
        try:
            ids = mounts.mount(root / "input", layout, settings.raw_data_dir, bundle.dataset_dir, n_rows)
            before = mounts.snapshot(root / "input")
            _run_script(bundle.kernel_dir / SCRIPT_FILE, root, scratch, packages)
            if written := {path for path, _ in mounts.snapshot(root / "input").items() ^ before.items()}:
                raise BihemiError(f"the kernel wrote to {listing(sorted(written))}, which is read-only on Kaggle")
        finally:
            shutil.rmtree(root / "input", ignore_errors=True)
        rehearsal = Rehearsal(root / "working" / "submission.csv", read_json(root / "working" / SUMMARY_FILE))
        if not Path(rehearsal.summary["code"]).resolve().is_relative_to(Path(scratch).resolve()):
            raise BihemiError(f"the kernel ran the code in {rehearsal.summary['code']}, and not the bundle's")
        if failed := rehearsal.summary["failed"]:
            raise BihemiError(f"in the kernel {listing(failed)} failed; see its log above")
        check_submission(rehearsal.submission, ids)
    return rehearsal
