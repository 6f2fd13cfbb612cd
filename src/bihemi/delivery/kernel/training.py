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
from bihemi.delivery.names import TRAINING_LIMITS, TRIAL_LIMITS
from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data.labels import read_train
from bihemi.storage.atomic import write_text
from bihemi.storage.links import link
from bihemi.storage.packs import unpacked
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)


def _lay_out(settings: Settings, bundle: Path, competition: Path) -> list[str]:
    """Put the laptop's tables beside Kaggle's recordings. Returns warnings."""
    for name, text in read_json(bundle / TABLES_FILE).items():
        write_text((settings.clean_data_dir if name == "folds.csv" else settings.raw_data_dir) / name, text)
    for name in ("train_eegs", "train_spectrograms"):
        link(competition / name, settings.raw_data_dir / name)
    ours, theirs = read_train(settings.raw_data_dir), read_train(competition)
    if unknown := sorted(set(ours["eeg_id"]) - set(theirs["eeg_id"])):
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
    """Errors go into the summary, and the kernel still succeeds: Kaggle may keep nothing of one that fails."""
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"  # it reports each worker that is killed as a leak
    log_to_stdout()
    output, settings, error = Output(working, manifest["id"], started), project_in(scratch), None
    # On Kaggle, hours on a CPU would be paid for and wasted. A rehearsal sets this variable, and takes what there is.
    device = "cuda" if "BIHEMI_KAGGLE_ROOT" not in os.environ else "auto"
    deadline = started + 3600 * manifest["hours"]
    cutoff = deadline + 3600 * (TRIAL_LIMITS if manifest["trial"] else TRAINING_LIMITS).grace
    what = "recipes to try" if manifest["trial"] else "jobs"
    log.info("run %s: %d %s, %.3g hours at most", manifest["id"], len(manifest["jobs"]), what, manifest["hours"])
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
