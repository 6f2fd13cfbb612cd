"""`bihemi kaggle train`: a trial, or run after run as far as the user has allowed."""

import logging
from collections.abc import Collection
from dataclasses import replace

from bihemi.delivery.laptop.command import Arguments
from bihemi.delivery.laptop.quota import QUOTA_COMMAND
from bihemi.delivery.laptop.training.bundle import Request, make_training_bundle
from bihemi.delivery.laptop.training.left_behind import warn_of_members_left_behind
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords
from bihemi.delivery.laptop.training.starting import confirm, start, start_commands
from bihemi.delivery.laptop.training.waiting import collect, wait_commands
from bihemi.errors import BihemiError
from bihemi.hms.learning.planning import begun_first

log = logging.getLogger(__name__)


def _open_run(records: RunRecords) -> OpenRun | None:
    """The run that an earlier call started and did not fetch."""
    run = records.open_run
    if run and (run := run if run.started else confirm(records, run)):
        log.info("taking up run %s, which an earlier call started", run.id)
    return run


def _what_is_left(request: Request, passed_over: Collection[str] = ()) -> Request:
    jobs = [job for job in request.jobs if not job.finished and job.member.group not in passed_over]
    return replace(request, jobs=begun_first(jobs))


def try_on_kaggle(request: Request) -> None:
    """See a run that only tries the recipes to its end. Its findings go into the records."""
    records = RunRecords(request.settings)
    with records.held():
        if not (run := _open_run(records)):
            warn_of_members_left_behind(request.settings, request.jobs)
            run = start(records, request, 1, 1)
        if not run.is_trial:
            again = request.settings.command("kaggle train")
            raise BihemiError(f"run {run.id} is training and not yet fetched, so no trial was started; run `{again}`")
        collect(request.settings, records, run)


def train_on_kaggle(request: Request, allowed: int) -> set[str]:
    """See at most `allowed` runs to their end. One that is taken up counts, as do those of its call before it.

    Returns the groups that failed their trial. The runs that follow in this call leave them out.
    """
    records = RunRecords(request.settings)
    with records.held():
        number = 0
        if run := _open_run(records):
            number = 0 if run.is_trial else run.number if run.allowed == allowed else 1
            collect(request.settings, records, run)
        elif number := records.spent_of(allowed):
            log.info("an earlier call was stopped after %d of its %d runs; going on with the rest", number, allowed)
        if number < allowed:
            warn_of_members_left_behind(request.settings, request.jobs)
        while number < allowed and (left := _what_is_left(request, records.passed_over(number))).jobs:
            number += 1
            collect(request.settings, records, start(records, left, allowed, number))
        records.end_series()
        return records.passed_over(number)


def training_commands(request: Request) -> dict[str, Arguments]:
    """For a dry run. The bundle is written, so they can be run by hand."""
    records = RunRecords(request.settings)
    with records.held():
        if run := records.open_run:
            log.info("run %s is not yet fetched, so it would be taken up", run.id)
            return wait_commands(records, run)
        warn_of_members_left_behind(request.settings, request.jobs)
        request = request if request.is_trial else _what_is_left(request)
        if not request.jobs:
            log.info("every member is finished, so nothing would be run")
            return {}
        bundle = make_training_bundle(request, records.folder, len(records.history) + 1)
        run = OpenRun(bundle.manifest["id"], request.kernel, 1, 1, 0)
        return {"quota": QUOTA_COMMAND, **start_commands(bundle, request), **wait_commands(records, run)}
