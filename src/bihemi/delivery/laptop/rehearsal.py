"""Run the real kernel script as Kaggle would: in its own process, and without a network.

Its input folders are a mock of Kaggle's, made of links so that they cost no space.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.metadata import DATASET_FILE
from bihemi.delivery.names import COMPETITION, HIDDEN_ROWS, SUMMARY_FILE
from bihemi.delivery.versions import IMAGE_RUNTIMES, IMAGE_VERSIONS, describe_versions
from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.dsp.montage import ELECTRODES
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import read_test
from bihemi.hms.prediction.submission import check_submission
from bihemi.storage.atomic import locked, write_text
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.links import link
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json
from bihemi.tables.reading import write_parquet

log = logging.getLogger(__name__)

T = TypeVar("T")

# Each arrangement of /kaggle/input gives the competition's folder, and the folder that holds the dataset's.
# Kaggle used the last two before the current one.
LAYOUTS = {
    "current": (f"competitions/{COMPETITION}", "datasets/owner"),
    "flat": (COMPETITION, ""),
    "owner": (COMPETITION, "owner"),
}
FEWEST_ROWS_WITH_FAULTS = 20
N_FAULTS = 4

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
    """What the kernel that predicts wrote in a rehearsal."""

    submission: Path
    summary: dict[str, Any]

    @property
    def projected_seconds(self) -> float:
        """Return how long the hidden run would take on this machine: one start-up, and the work of all its rows."""
        work = self.summary["prepare_seconds"] + sum(self.summary["member_seconds"].values())
        start_up = self.summary["seconds"] - work
        return start_up + work * HIDDEN_ROWS / self.summary["predicted"]


def _install(pins: list[str], folder: Path) -> None:
    """Install these packages into a new folder, which appears only once they are all there."""
    log.info("installing %s", " ".join(pins))
    with tempfile.TemporaryDirectory(prefix=".pip-", dir=folder.parent) as scratch:
        command = [sys.executable, "-m", "pip", "install", "--no-deps", "--only-binary=:all:", *pins]
        done = subprocess.run([*command, "--target", f"{scratch}/new"], capture_output=True, text=True)
        if done.returncode:
            last_line = done.stderr.strip().rpartition("\n")[2]
            raise BihemiError(f"{folder}: pip failed ({last_line}); this needs the internet and Python 3.11 to 3.13")
        Path(scratch, "new").rename(folder)


def image_packages(settings: Settings) -> Path:
    """Return a folder that holds the kernel's libraries in the versions of Kaggle's image.

    pip installs them on first use. Python and torch stay this computer's.
    """
    pins = [f"{name}=={version}" for name, version in (IMAGE_VERSIONS | IMAGE_RUNTIMES).items()]
    folder = settings.clean_data_dir / f"kaggle-image-{fingerprint([pins, sys.version_info[:2]])}"
    with locked(folder):
        if not folder.exists():
            _install(pins, folder)
    return folder


def _mount_bundle(datasets: Path, bundle: Bundle) -> None:
    for path in bundle.dataset_dir.iterdir():
        if path.name != DATASET_FILE:
            link(path, datasets / bundle.purpose.dataset / path.name)


def _break_files(paths: list[Path]) -> None:
    """Damage four EEG files, so that one is missing, one empty, one short and one all NaN."""
    for path in paths:
        path.unlink(missing_ok=True)  # first, so that nothing is written through a link
    _missing, empty, short, all_nan = paths
    empty.touch()
    one_second = np.zeros(SFREQ, np.float32)
    write_parquet(short, pl.DataFrame(dict.fromkeys(ELECTRODES, one_second)))
    nans = np.full(WINDOW_SECONDS * SFREQ, np.nan, np.float32)
    write_parquet(all_nan, pl.DataFrame(dict.fromkeys(ELECTRODES, nans)))


def _mount_test_set(competition: Path, raw_dir: Path, n_rows: int | None) -> np.ndarray:
    """Lay out the test set, and return its EEG ids in order.

    With `n_rows`, the test recordings are repeated under new, unsorted ids, and a few are broken on purpose.
    """
    originals = read_test(raw_dir).select("spectrogram_id", "eeg_id")
    rows = originals
    if n_rows:
        originals = originals[np.arange(n_rows) % len(originals)]
        ids = np.random.default_rng(0).choice(2**32, (2, n_rows), replace=False)
        rows = pl.DataFrame({"spectrogram_id": ids[0], "eeg_id": ids[1]})
    for column, folder in (("eeg_id", "test_eegs"), ("spectrogram_id", "test_spectrograms")):
        original_by_id = dict(zip(rows[column], originals[column], strict=True))
        for new, original in original_by_id.items():
            link(raw_dir / folder / f"{original}.parquet", competition / folder / f"{new}.parquet")
    if n_rows and n_rows >= FEWEST_ROWS_WITH_FAULTS:
        log.info("rehearsing on %d rows; %d files are broken on purpose, so expect warnings", n_rows, N_FAULTS)
        chosen = rows["eeg_id"].gather(np.linspace(1, n_rows - 1, N_FAULTS).astype(int))
        _break_files([competition / "test_eegs" / f"{number}.parquet" for number in chosen])
    write_text(competition / "test.csv", rows.with_columns(patient_id=0).write_csv())
    return rows["eeg_id"].to_numpy()


def _snapshot(folder: Path) -> set[tuple[Path, int, int]]:
    """Return each path in the folder with its size and its time of change.

    Two snapshots show what was written, since permissions cannot make a folder read-only for root.
    """
    return {(path, path.stat().st_size, path.stat().st_mtime_ns) for path in folder.rglob("*")}


def _sandbox_environment(root: Path, scratch: str, packages: Path | None) -> dict[str, str]:
    """Write the sandbox into `scratch`, and return an environment that loads it and has no login for Kaggle."""
    sandbox = Path(scratch, "sandbox")
    write_text(sandbox / "sitecustomize.py", SANDBOX)
    import_paths = [sandbox, packages] if packages else [sandbox]
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("KAGGLE_", "PYTHONPATH"))}
    return inherited | {
        "BIHEMI_KAGGLE_ROOT": str(root),
        "HOME": scratch,
        "TMPDIR": scratch,
        "PYTHONUNBUFFERED": "1",
        "PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE", str(Path.home() / ".local")),
        "PYTHONUTF8": "1",
        "PYTHONPATH": os.pathsep.join(map(str, import_paths)),
    }


def _run_script(script: Path, root: Path, scratch: str, packages: Path | None) -> None:
    """Run a kernel's script in the sandbox and log what it prints. If it fails, raise its last line."""
    last_line = ""
    with subprocess.Popen(
        [sys.executable, script],
        cwd=root / "working",
        env=_sandbox_environment(root, scratch, packages),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as process:
        for line in process.stdout or ():
            if not line.strip():
                continue
            last_line = line.strip()
            if not last_line.startswith("error: "):
                log.info("  kernel: %s", line.rstrip())
    if process.returncode:
        raise BihemiError(f"the kernel failed (exit code {process.returncode}): {last_line.removeprefix('error: ')}")


def run_offline(
    root: Path, bundle: Bundle, layout: str, packages: Path | None, mount_competition: Callable[[Path], T]
) -> tuple[dict[str, Any], T]:
    """Run the bundle's kernel, and return its summary together with what `mount_competition` returned.

    Args:
        root: The folder that stands for /kaggle.
        bundle: The dataset and the kernel.
        layout: The arrangement of the input folders, as a key of LAYOUTS.
        packages: A folder of libraries that are taken before this computer's, if any.
        mount_competition: A function that puts the competition's data into the folder that it is given.
    """
    inputs = root / "input"
    competition, datasets = LAYOUTS[layout]
    with tempfile.TemporaryDirectory() as scratch:
        (root / "working").mkdir(parents=True)
        try:
            _mount_bundle(inputs / datasets, bundle)
            mounted = mount_competition(inputs / competition)
            before = _snapshot(inputs)
            _run_script(bundle.kernel_dir / f"{bundle.purpose.name}.py", root, scratch, packages)
            written = {path for path, _, _ in before.symmetric_difference(_snapshot(inputs))}
            if written:
                raise BihemiError(f"the kernel wrote to {listing(sorted(written))}, which is read-only on Kaggle")
        finally:
            shutil.rmtree(inputs, ignore_errors=True)
        summary = read_json(root / "working" / SUMMARY_FILE)
        if not Path(summary["code"]).resolve().is_relative_to(Path(scratch).resolve()):
            raise BihemiError(f"the kernel ran the code in {summary['code']}, and not the bundle's")
    return summary, mounted


def refuse_changes_in(summary: dict[str, Any]) -> None:
    """Raise if the kernel's summary says that its members compute differently there."""
    changes = summary.get("changed")  # the kernel of an earlier release does not check
    if not changes:
        return
    lines = [f"in the kernel, {change}" for change in changes]
    versions = describe_versions(summary["versions"])
    remedy = "train those recipes on Kaggle, or leave them out with --recipe"
    lines.append(f"the kernel has the same source, so one of its libraries computes differently ({versions}); {remedy}")
    raise BihemiError("\n".join(lines))


def rehearse(
    settings: Settings, bundle: Bundle, n_rows: int | None = None, layout: str = "current", packages: Path | None = None
) -> Rehearsal:
    """Run the kernel that predicts on the test set, repeated to `n_rows` if that is given, and check what it wrote."""
    root = settings.submission_dir / "rehearsal"
    submission = root / "working" / "submission.csv"
    mount_competition = partial(_mount_test_set, raw_dir=settings.raw_data_dir, n_rows=n_rows)
    with locked(root):
        shutil.rmtree(root, ignore_errors=True)
        summary, eeg_ids = run_offline(root, bundle, layout, packages, mount_competition)
        if summary["failed"]:
            raise BihemiError(f"in the kernel {listing(summary['failed'])} failed; see its log above")
        refuse_changes_in(summary)
        check_submission(submission, eeg_ids)
    return Rehearsal(submission, summary)
