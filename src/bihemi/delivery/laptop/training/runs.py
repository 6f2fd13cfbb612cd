"""`bihemi kaggle train`: run after run, as far as the user has allowed."""

import logging
from collections.abc import Sequence

from bihemi.delivery.laptop.command import Arguments
from bihemi.delivery.laptop.training.account import QUOTA_COMMAND
from bihemi.delivery.laptop.training.bundle import make_training_bundle
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords
from bihemi.delivery.laptop.training.starting import confirm, start, start_commands
from bihemi.delivery.laptop.training.waiting import collect, wait_commands
from bihemi.delivery.names import TRAINING
from bihemi.hms.learning.job import Job
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)


def train_on_kaggle(settings: Settings, jobs: Sequence[Job], owner: str, hours: float, allowed: int) -> None:
    """See at most `allowed` runs to their end. One that is taken up counts, as do those of its call before it."""
    records = RunRecords(settings)
    with records.held():
        if (run := records.open_run) and (run := run if run.started else confirm(records, run)):
            log.info("taking up run %s, which an earlier call started", run.id)
            number = run.number if run.allowed == allowed else 1
            collect(settings, records, run)
        elif number := records.spent_of(allowed):
            log.info("an earlier call was stopped after %d of its %d runs; going on with the rest", number, allowed)
        while number < allowed and (waiting := [job for job in jobs if not job.finished]):
            number += 1
            collect(settings, records, start(settings, records, waiting, owner, hours, allowed, number))
        records.end_series()


def training_commands(settings: Settings, jobs: Sequence[Job], owner: str, hours: float) -> dict[str, Arguments]:
    """For a dry run. The bundle is written, so they can be run by hand."""
    records = RunRecords(settings)
    with records.held():
        if run := records.open_run:
            log.info("run %s is not yet fetched, so it would be taken up", run.id)
            return wait_commands(records, run)
        if not (waiting := [job for job in jobs if not job.finished]):
            log.info("every member is finished, so nothing would be run")
            return {}
        bundle = make_training_bundle(settings, records.folder, waiting, owner, hours, len(records.history) + 1)
        run = OpenRun(bundle.manifest["id"], f"{owner}/{TRAINING.kernel}", 1, 1, 0)
        return {"quota": QUOTA_COMMAND, **start_commands(bundle, owner), **wait_commands(records, run)}
