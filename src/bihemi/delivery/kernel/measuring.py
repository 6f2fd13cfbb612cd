"""Measure the members on full batches in the visible run, so that `push` can forecast the hidden one.

The work is done by `measuring_process`. A member that hangs, crashes or is killed there cannot take the kernel with it.
"""

import logging
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from bihemi.delivery.names import MEASURING_SECONDS
from bihemi.hms.data.labels import has_table
from bihemi.hms.members.member import Member
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

_PROCESS = "bihemi.delivery.kernel.measuring_process"
_DYING_SECONDS = 5  # for which a killed process is waited for; one that is stuck in the GPU's driver may never end
_OUT_OF_TIME = "it did not end in the time allowed"


def has_training_data(competition: Path) -> bool:
    """Return whether the training rows are mounted. They are on Kaggle, and never in a rehearsal."""
    return has_table(competition, "train") and (competition / "train_eegs").is_dir()


def _cause_of(exit_code: int) -> str:
    if exit_code == -signal.SIGALRM:
        return _OUT_OF_TIME
    if exit_code == -signal.SIGKILL:
        return "its process was killed, probably for lack of main memory"
    return f"its process ended with exit code {exit_code}"


def _run_process(members: list[Member], competition: Path, scratch: Path, deadline: float) -> dict[str, Any]:
    """Measure these members until one fails. Return what was found, with an `error` that says why the process ended."""
    findings_file = scratch / "measurement.json"
    findings_file.unlink(missing_ok=True)
    # A new interpreter is started, since a fork cannot use CUDA. It must import the bundle's copy of this package.
    import_paths = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, import_paths))}
    arguments = [findings_file, competition, deadline, *(member.path for member in members)]
    process = subprocess.Popen([sys.executable, "-m", _PROCESS, *map(str, arguments)], env=environment)
    try:
        cause = _cause_of(process.wait(deadline - time.monotonic()))
    except subprocess.TimeoutExpired:
        cause = _OUT_OF_TIME
        process.kill()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_DYING_SECONDS)
    findings = read_json(findings_file) if findings_file.exists() else {}
    return {"error": cause} | findings


def measure(
    members: list[Member], competition: Path, scratch: Path, seconds: float = MEASURING_SECONDS
) -> dict[str, Any]:
    """Measure each of these members on training rows, within so many seconds in all.

    The result has `reading`, which tells of the rows and devices, and `members`, which has each member's figures or
    its `error` by its name. If no rows could be read, it has only an `error`. After a member has failed, the others
    get a new process, since a GPU's error lasts as long as the process does.
    """
    deadline = time.monotonic() + seconds - 2 * _DYING_SECONDS
    reading = None
    error = _OUT_OF_TIME
    figures: dict[str, dict[str, Any]] = {}
    waiting = members
    while waiting and time.monotonic() < deadline:
        findings = _run_process(waiting, competition, scratch, deadline)
        if "reading" not in findings:
            error = findings["error"]
            break
        if reading is None:  # a later process finds the rows in the cache, so its time says nothing
            reading = findings["reading"]
        figures |= findings["members"]
        waiting = [member for member in waiting if member.name not in figures]
        if waiting:
            failed = waiting.pop(0)
            figures[failed.name] = {"error": findings["error"]}
            log.warning("%s could not be measured: %s", failed.name, findings["error"])
    if reading is None:
        return {"error": error}
    for member in waiting:
        figures[member.name] = {"error": "the measurement ended before its turn"}
    return {"reading": reading, "members": figures}
