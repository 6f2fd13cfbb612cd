"""What the kernel runs once its bundle is verified: the prediction code of predict.py, and a summary of the run."""

import logging
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.delivery.kernel.versions import installed_versions
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.dsp.conditioning import SFREQ, Preprocessing, condition
from bihemi.errors import BihemiError
from bihemi.hms.members.lineup import load_lineup
from bihemi.hms.prediction.budgeted_run import predict_test_set
from bihemi.storage.atomic import write_json
from bihemi.training.devices import peak_process_bytes, usable_devices

log = logging.getLogger(__name__)


def run(
    bundle: Path, manifest: dict[str, Any], competition: Path, scratch: Path, working: Path, started: float
) -> None:
    logging.basicConfig(stream=sys.stdout, format="%(levelname)s %(message)s")
    logging.getLogger("bihemi").setLevel(logging.INFO)
    try:
        lineup, devices = load_lineup(bundle), usable_devices()
        log.info("bundle %s on %s: %s", manifest["id"], ", ".join(map(str, devices)), lineup.describe())
        # Compile now: a broken numba must fail here, and not pass for thousands of unreadable recordings.
        condition(np.zeros((19, SFREQ), np.float32), Preprocessing())
        budget = 3600 * manifest["hours"] - (time.monotonic() - started)
        output = working / "submission.csv"
        outcome = predict_test_set(
            lineup, competition, scratch, output, devices, budget_seconds=budget, keep_going=True
        )
    except BihemiError as error:
        raise SystemExit(f"error: {error}") from None
    log.info("%d of %d rows predicted, %d unreadable", outcome.predicted, outcome.rows, outcome.unreadable)
    summary = {
        "bundle": manifest["id"],
        "push": manifest["push"],
        "code": str(Path(__file__).parents[3]),
        "devices": list(map(str, devices)),
        "versions": installed_versions(),
        "seconds": time.monotonic() - started,
        "peak_bytes": peak_process_bytes(),
    }
    write_json(working / SUMMARY_FILE, summary | asdict(outcome))
