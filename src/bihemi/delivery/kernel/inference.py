"""What the kernel runs once its bundle is verified: the prediction code of predict.py, and a summary of the run."""

import logging
import os
import sys
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bihemi.delivery.kernel.measuring import has_training_data, measure
from bihemi.delivery.names import HIDDEN_ROWS, SUMMARY_FILE
from bihemi.delivery.versions import installed_versions
from bihemi.dsp.conditioning import SFREQ, Preprocessing, condition
from bihemi.errors import BihemiError, one_line
from bihemi.hms.members.changed_code import changed_groups
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.budgeted_run import predict_test_set
from bihemi.storage.atomic import write_json
from bihemi.training.devices import peak_process_bytes, usable_devices

log = logging.getLogger(__name__)


def _changes(ensemble: EnsembleSpec) -> list[str]:
    """Return a line for each group whose members compute differently here.

    The laptop has checked every member with this code, so any difference comes from Kaggle's libraries.
    """
    try:
        return [str(changed) for changed in changed_groups(ensemble.members)]
    except Exception as error:  # the submission is written, and must stand
        return [f"the members could not be checked ({one_line(error)})"]


def _measurement(ensemble: EnsembleSpec, competition: Path, scratch: Path) -> dict[str, Any]:
    """Return the measurement of the most valuable member of each group, or the `error` that prevented it."""
    first_of_group: dict[str, Member] = {}
    for member in ensemble.members:
        first_of_group.setdefault(member.group, member)
    try:
        torch.cuda.empty_cache()  # so that the measuring process has the GPUs' memory
        return measure(list(first_of_group.values()), competition, scratch)
    except Exception as error:  # the submission is written, and must stand
        return {"error": one_line(error)}


def run(
    bundle: Path, manifest: dict[str, Any], competition: Path, scratch: Path, working: Path, started: float
) -> None:
    """Predict the test set with the bundle's ensemble, and write submission.csv and the run's summary.

    The visible run then measures the members on training rows, and adds that to the summary.

    Args:
        bundle: The folder in which Kaggle has mounted the dataset.
        manifest: The content of the bundle's manifest.
        competition: The folder of the competition's data.
        scratch: A folder for the cache, which Kaggle does not keep.
        working: The folder that becomes the kernel's output.
        started: The value of `time.monotonic()` at the start of the script, from which the time budget counts.
    """
    logging.basicConfig(stream=sys.stdout, format="%(levelname)s %(message)s")
    logging.getLogger("bihemi").setLevel(logging.INFO)
    try:
        ensemble = select_ensemble(bundle, check=False)
        devices = usable_devices()
        log.info("bundle %s on %s: %s", manifest["id"], ", ".join(map(str, devices)), ensemble.describe())
        # Compile now: a broken numba must fail here, and not pass for thousands of unreadable recordings.
        condition(np.zeros((19, SFREQ), np.float32), Preprocessing())
        budget = 3600 * manifest["hours"] - (time.monotonic() - started)
        output = working / "submission.csv"
        outcome = predict_test_set(
            ensemble, competition, scratch, output, devices, budget_seconds=budget, keep_going=True
        )
    except BihemiError as error:
        raise SystemExit(f"error: {error}") from None
    log.info("%d of %d rows predicted, %d unreadable", outcome.predicted, outcome.rows, outcome.unreadable)
    # Nobody sees the summary of the hidden run, which has many rows and in which Kaggle sets this variable.
    is_visible_run = outcome.rows < HIDDEN_ROWS // 10 and not os.environ.get("KAGGLE_IS_COMPETITION_RERUN")
    summary = {
        "bundle": manifest["id"],
        "push": manifest["push"],
        "code": str(Path(__file__).parents[3]),
        "devices": list(map(str, devices)),
        "versions": installed_versions(),
        "seconds": time.monotonic() - started,
        "peak_bytes": peak_process_bytes(),
        "changed": _changes(ensemble) if is_visible_run else [],
    }
    summary |= asdict(outcome)
    write_json(working / SUMMARY_FILE, summary)
    if is_visible_run and has_training_data(competition):
        summary["measurement"] = _measurement(ensemble, competition, scratch)
        with suppress(BihemiError):  # on a full disk, the first summary stands
            write_json(working / SUMMARY_FILE, summary)
