"""Start a run on Kaggle, and never a second one by mistake.

A run costs hours of quota from the moment that its kernel is pushed. So `start` takes three precautions:

1. It asks Kaggle whether the kernel already holds a run that this computer has no record of, and takes that up instead.
2. It records the run before the push, so that no run can exist without a record, wherever the command is killed.
3. If the push gets no clear answer, `confirm` reads the kernel's script back to see whether it arrived.
"""

import logging
import time
from dataclasses import replace

from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.command import RULES, Arguments, LoginError, kaggle, pauses, reassuring
from bihemi.delivery.laptop.quota import FEWEST_RUN_HOURS, gpu_quota
from bihemi.delivery.laptop.training.account import NoAnswer, is_running, latest_run
from bihemi.delivery.laptop.training.bundle import Request, make_training_bundle, work_of
from bihemi.delivery.laptop.training.forecast import forecast, quota_hours
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords
from bihemi.delivery.laptop.transfer import RENAME, Pushed, upload, upload_commands
from bihemi.delivery.names import PUSH_HOURS
from bihemi.errors import BihemiError
from bihemi.hms.data.folds import labels_with_folds

log = logging.getLogger(__name__)

_UPLOAD_MINUTES = 60
_PUSH_MINUTES = 3  # a push that has not arrived by then is taken to be lost


def start_commands(bundle: Bundle, request: Request) -> dict[str, Arguments]:
    """The `kaggle` commands that upload the bundle and push its kernel."""
    commands = upload_commands(bundle, request.owner)
    # Should the kernel itself hang, Kaggle ends it here and not after 12 hours.
    limit = round(3600 * (request.hours + request.limits.reserve))
    return commands | {"push": [*commands["push"], "--timeout", str(limit)]}


def confirm(records: RunRecords, run: OpenRun) -> OpenRun | None:
    """Find out whether a push that was never answered reached Kaggle.

    Returns the run if it did. If it did not, its record is dropped. If Kaggle does not say, the record stays and this
    raises, so that the next call asks again.
    """
    log.info("asking Kaggle whether run %s started", run.id)
    minutes_ago, doubt = (time.time() - run.pushed_at) / 60, None
    minutes = min(_PUSH_MINUTES, max(0.25, _PUSH_MINUTES - minutes_ago))  # a recent push may still be on its way
    with reassuring("If the run started it is safe: the same command asks again, and starts no second one"):
        for _ in pauses(minutes):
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


def _find_unrecorded(records: RunRecords, run: OpenRun) -> OpenRun | None:
    """Look for a run that must be taken up instead of `run`, because its record was lost or it was pushed by hand."""
    running = is_running(run.kernel)  # None if Kaggle does not say
    try:
        latest = latest_run(run.kernel)
    except NoAnswer as error:
        if running is None:
            raise BihemiError(f"{error}; no run was started, so try again later") from error
        log.warning("%s", error)
        latest = None
    if latest is None:
        if running:
            raise BihemiError(f"{run.kernel} is running already; wait for it, or cancel it on its page at Kaggle")
        return None
    if records.history.get(latest, {}).get("closed"):
        return None  # its results are here, even if Kaggle still shows it as running
    has_done_this_work = latest not in records.history and work_of(latest) == work_of(run.id)
    if running is False and not has_done_this_work:
        return None
    log.warning("%s holds run %s, which was not fetched here; taking it up instead", run.kernel, latest)
    return records.open(replace(run, id=latest, started=True, work_hours=None))


def _push(records: RunRecords, run: OpenRun, command: Arguments) -> OpenRun:
    run = records.open(replace(run, pushed_at=time.time()))
    try:
        reply = kaggle(command, timeout=900)
    except LoginError:
        records.drop()
        raise
    pushed = Pushed.of(reply)
    if pushed.started:
        if pushed.lacks_sources:
            remedy = RULES if reply.says("not valid competition") else f"try again; {RENAME}"
            log.warning("%s", reply.error(f"the run will end at once, so {remedy}"))
        return records.open(replace(run, started=True, version=pushed.version))
    if reply.says("push error") or reply.http("4[0-9][0-9]"):  # a clear refusal
        records.drop()
    elif confirmed := confirm(records, run):  # a timeout or a 500 may hide a push that arrived
        return confirmed
    remedy = "no run was started and nothing is lost, so run this again when that is cured"
    raise reply.error(f"{remedy}; {RENAME}" if reply.http("500") else remedy)


def start(records: RunRecords, request: Request, allowed: int, number: int) -> OpenRun:
    """Upload and push run `number` of the `allowed` ones, or return a run that Kaggle holds already."""
    quota, wanted = gpu_quota(), request.hours
    if quota:  # a run that the quota cuts off may keep no output
        request = replace(request, hours=min(wanted, quota.hours_for_a_run(request.limits)))
    bundle = make_training_bundle(request, records.folder, len(records.history) + 1)
    run = OpenRun(bundle.manifest["id"], request.kernel, allowed, number, 0, hours=request.hours)
    if found := _find_unrecorded(records, run):
        return found
    for_a_push = f"{60 * PUSH_HOURS:.0f} minutes are kept for a push"
    if request.hours < min(wanted, FEWEST_RUN_HOURS):
        raise BihemiError(
            f"Kaggle's quota is used up, or too short for a run once {for_a_push}: {quota}; "
            "no run was started and nothing is lost"
        )
    if request.hours < wanted:
        log.info("%s, and %s, so this run is held to %.1f hours", quota, for_a_push, request.hours)
    if not request.is_trial:
        expected = forecast(request.jobs, labels_with_folds(request.settings), records)
        run = replace(run, work_hours=quota_hours([each.hours for each in expected], records))
    upload(bundle, request.owner, _UPLOAD_MINUTES)
    # The upload may have taken long enough for another run to have been pushed.
    return _find_unrecorded(records, run) or _push(records, run, start_commands(bundle, request)["push"])
