"""`bihemi kaggle train`: run after run, as far as the user has allowed."""

import logging
from collections.abc import Sequence

from bihemi.delivery.command import Arguments
from bihemi.delivery.names import TRAINING
from bihemi.delivery.remote.account import QUOTA_COMMAND
from bihemi.delivery.remote.bundle import make_training_bundle
from bihemi.delivery.remote.ledger import Ledger, OpenRun
from bihemi.delivery.remote.starting import confirm, start, start_commands
from bihemi.delivery.remote.waiting import collect, wait_commands
from bihemi.hms.learning.job import Job
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)


def train_on_kaggle(settings: Settings, jobs: Sequence[Job], owner: str, hours: float, allowed: int) -> None:
    """See at most `allowed` runs to their end. One that is taken up counts, as do those of its call before it."""
    ledger = Ledger(settings)
    with ledger.held():
        if (run := ledger.open_run) and (run := run if run.started else confirm(ledger, run)):
            log.info("taking up run %s, which an earlier call started", run.id)
            number = run.number if run.allowed == allowed else 1
            collect(settings, ledger, run)
        elif number := ledger.spent_of(allowed):
            log.info("an earlier call was stopped after %d of its %d runs; going on with the rest", number, allowed)
        while number < allowed and (waiting := [job for job in jobs if not job.finished]):
            number += 1
            collect(settings, ledger, start(settings, ledger, waiting, owner, hours, allowed, number))
        ledger.end_series()


def training_commands(settings: Settings, jobs: Sequence[Job], owner: str, hours: float) -> dict[str, Arguments]:
    """For a dry run. The bundle is written, so they can be run by hand."""
    ledger = Ledger(settings)
    with ledger.held():
        if run := ledger.open_run:
            log.info("run %s is not yet fetched, so it would be taken up", run.id)
            return wait_commands(ledger, run)
        if not (waiting := [job for job in jobs if not job.finished]):
            log.info("every member is finished, so nothing would be run")
            return {}
        bundle = make_training_bundle(settings, ledger.folder, waiting, owner, hours, len(ledger.history) + 1)
        run = OpenRun(bundle.manifest["id"], f"{owner}/{TRAINING.kernel}", 1, 1, 0)
        return {"quota": QUOTA_COMMAND, **start_commands(bundle, owner), **wait_commands(ledger, run)}
