"""Start a run, unless one is there to be taken up."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace

from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.command import RULES, Arguments, LoginError, kaggle, pauses, reassuring
from bihemi.delivery.laptop.training.account import NoAnswer, Quota, gpu_quota, is_active, latest_run
from bihemi.delivery.laptop.training.bundle import make_training_bundle, work_of
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords
from bihemi.delivery.laptop.transfer import Pushed, kernel_commands, upload, upload_commands
from bihemi.delivery.names import RESERVE_HOURS, TRAINING
from bihemi.errors import BihemiError
from bihemi.hms.learning.job import Job
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)

_UPLOAD_MINUTES = 60
_PUSH_MINUTES = 3  # a push that has not arrived by then is taken to be lost
_FEWEST_HOURS = 0.25  # in less, a run would do little but prepare


def start_commands(bundle: Bundle, owner: str) -> dict[str, Arguments]:
    commands = upload_commands(bundle, owner)
    # Should the kernel itself hang, Kaggle ends it here and not after 12 hours.
    limit = round(3600 * (bundle.manifest["hours"] + RESERVE_HOURS))
    return commands | {"push": [*commands["push"], "--timeout", str(limit)]}


def confirm(records: RunRecords, run: OpenRun) -> OpenRun | None:
    """Settle whether a push that was never answered reached Kaggle. While that is unknown, the record stays."""
    age, doubt = (time.time() - run.pushed_at) / 60, None
    log.info("asking Kaggle whether run %s started", run.id)
    with reassuring("If the run started it is safe: the same command asks again, and starts no second one"):
        for _ in pauses(min(_PUSH_MINUTES, max(0.25, _PUSH_MINUTES - age))):  # the push may still be on its way
            try:
                if latest_run(run.kernel) == run.id:
                    return records.open(replace(run, started=True))
                doubt = None
            except NoAnswer as error:
                doubt = error
        if doubt:
            raise doubt
    records.drop()
    return None


def _unrecorded(records: RunRecords, run: OpenRun) -> OpenRun | None:
    """A run that this folder has no open record of: one that may be going, or one that has done this very work."""
    active = is_active(kernel_commands(run.kernel, records.folder)["kernel status"])
    try:
        latest = latest_run(run.kernel)
    except NoAnswer as error:
        if active is None:
            raise BihemiError(f"{error}; no run was started, so try again later") from error
        log.warning("%s", error)
        latest = None
    perhaps = active is None and not records.history.get(latest or "", {}).get("closed")
    if latest and (active or perhaps or (latest not in records.history and work_of(latest) == work_of(run.id))):
        log.warning("%s holds run %s, which was not fetched here; taking it up instead", run.kernel, latest)
        return records.open(replace(run, id=latest, started=True))
    if active:
        raise BihemiError(f"{run.kernel} is running already; wait for it, or cancel it on its page at Kaggle")
    return None


def _push(records: RunRecords, run: OpenRun, command: Arguments) -> OpenRun:
    run = records.open(replace(run, pushed_at=time.time()))
    try:
        reply = kaggle(command, timeout=900)
    except LoginError:
        records.drop()
        raise
    pushed = Pushed.of(reply)
    if pushed.started:
        run = records.open(replace(run, started=True, version=pushed.version))
        if pushed.lacks_sources:
            remedy = RULES if reply.says("not valid competition") else "try again"
            log.warning("%s", reply.error(f"the run will end at once, so {remedy}"))
        return run
    if reply.says("push error") or reply.http("4[0-9][0-9]"):
        records.drop()
    elif confirmed := confirm(records, run):  # a timeout or a 500 may hide a push that arrived
        return confirmed
    raise reply.error("no run was started and nothing is lost, so run this again when that is cured")


def _affordable(hours: float, quota: Quota | None) -> float:
    """A run that the quota cuts off may keep no output."""
    return hours if quota is None else min(hours, quota.hours_left - RESERVE_HOURS)


def start(
    settings: Settings, records: RunRecords, jobs: Sequence[Job], owner: str, hours: float, allowed: int, number: int
) -> OpenRun:
    quota = gpu_quota()
    paid = _affordable(hours, quota)
    bundle = make_training_bundle(settings, records.folder, jobs, owner, max(paid, 0), len(records.history) + 1)
    run = OpenRun(bundle.manifest["id"], f"{owner}/{TRAINING.kernel}", allowed, number, 0)
    if found := _unrecorded(records, run):
        return found
    if paid < min(hours, _FEWEST_HOURS):
        raise BihemiError(f"Kaggle's quota is used up: {quota}; no run was started and nothing is lost")
    if paid < hours:
        log.info("%s, so this run is held to %.1f", quota, paid)
    commands = start_commands(bundle, owner)
    log.info("dataset version %d is ready", upload(commands, _UPLOAD_MINUTES))
    return _unrecorded(records, run) or _push(records, run, commands["push"])  # the upload may have taken long
