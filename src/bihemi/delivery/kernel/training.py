"""What the training kernel runs once its bundle is verified."""

import logging
import os
import traceback
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import LAST_LOG_LINE, TABLES_FILE, JobSpec, project_in
from bihemi.delivery.kernel.output import Output
from bihemi.delivery.kernel.scheduler import Scheduler
from bihemi.delivery.kernel.worker import Worker, log_to_stdout
from bihemi.delivery.names import time_limits
from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data.labels import read_train
from bihemi.storage.atomic import write_text
from bihemi.storage.links import link
from bihemi.storage.packs import unpacked
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)


def _lay_out(settings: Settings, bundle: Path, competition: Path) -> list[str]:
    """Put the laptop's tables beside Kaggle's recordings, and return a warning if the labels differ from Kaggle's."""
    for name, text in read_json(bundle / TABLES_FILE).items():
        folder = settings.clean_data_dir if name == "folds.csv" else settings.raw_data_dir
        write_text(folder / name, text)
    for name in ("train_eegs", "train_spectrograms"):
        link(competition / name, settings.raw_data_dir / name)
    ours = read_train(settings.raw_data_dir)
    theirs = read_train(competition)
    unknown = sorted(set(ours["eeg_id"]) - set(theirs["eeg_id"]))
    if unknown:
        raise BihemiError(
            f"your train.csv names EEGs that the competition lacks ({listing(unknown, 3)}); "
            "take those rows out, or train locally"
        )
    if ours.equals(theirs):
        return []
    same = len(ours.join(theirs, on=ours.columns))
    return [f"your train.csv was used, and only {same:,} of its {len(ours):,} rows are among Kaggle's {len(theirs):,}"]


def run(
    bundle: Path, manifest: dict[str, Any], competition: Path, scratch: Path, working: Path, started: float
) -> None:
    """Try the bundle's recipes and train its jobs, for as long as its hours allow.

    The arguments are those of `inference.run`. An error goes into the summary and is not raised, since Kaggle may keep
    nothing of a kernel that fails.
    """
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"  # it reports each worker that is killed as a leak
    log_to_stdout()
    output = Output(working, manifest["id"], started)
    settings = project_in(scratch)
    # On Kaggle, hours on a CPU would be paid for and wasted. A rehearsal sets this variable, and takes what there is.
    device = "auto" if "BIHEMI_KAGGLE_ROOT" in os.environ else "cuda"
    deadline = started + 3600 * manifest["hours"]
    cutoff = deadline + 3600 * time_limits(manifest["trial"]).grace
    what = "recipes to try" if manifest["trial"] else "jobs"
    log.info("run %s: %d %s, %.3g hours at most", manifest["id"], len(manifest["jobs"]), what, manifest["hours"])
    error = None
    try:
        output.update(warnings=_lay_out(settings, bundle, competition))
        worker = Worker(settings, unpacked(bundle), manifest["labels"], device)
        jobs = [JobSpec(**job) for job in manifest["jobs"]]
        Scheduler(worker, jobs, output, deadline, cutoff).run(trials_only=manifest["trial"])
    except BihemiError as failure:
        error = str(failure)
    except Exception as failure:
        traceback.print_exc()
        error = f"the kernel failed with {type(failure).__name__}: {one_line(failure)}"
    output.update(error=error, ended=True)
    if error:
        log.error("%s", error)
    log.info(LAST_LOG_LINE)
