"""Start runs on Kaggle, as many as the user has allowed, and never one more by mistake.

A run costs hours of quota from the moment that its kernel is pushed. So `_start` takes three precautions:

1. It asks Kaggle whether the kernel already holds a run that this computer has no record of, and takes that up instead.
2. It records the run before the push, so that no run can exist without a record, wherever the command is killed.
3. If the push gets no clear answer, `_confirm` reads the kernel's script back to see whether it arrived.
"""

import logging
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from bihemi.delivery.laptop.account import FEWEST_RUN_HOURS, QUOTA_COMMAND, NoAnswer, gpu_quota, is_running, latest_run
from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.command import ACCEPT_RULES, Arguments, LoginError, kaggle
from bihemi.delivery.laptop.polling import pauses, with_resume_hint
from bihemi.delivery.laptop.training.bundle import Request, make_training_bundle, work_id_of
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords, quota_hours
from bihemi.delivery.laptop.training.waiting import collect, wait_commands
from bihemi.delivery.laptop.transfer import RENAME_REMEDY, Pushed, upload, upload_commands
from bihemi.delivery.names import PUSH_HOURS
from bihemi.errors import BihemiError, counted
from bihemi.hms.learning.planning import begun_first
from bihemi.hms.members.member import oof_path, recipe_of

log = logging.getLogger(__name__)

_UPLOAD_MINUTES = 60
_PUSH_MINUTES = 3  # a push that has not arrived by then is taken to be lost


def train_on_kaggle(request: Request, allowed: int) -> set[str]:
    """See at most `allowed` runs to their end, and return the groups that failed their trial.

    A run that is taken up counts towards them, and so do the earlier runs of the call that started it. Once a group
    has failed its trial, the later runs leave it out.
    """
    records = request.records
    with records.locked():
        n_done = _finish_earlier_call(request, allowed)
        if n_done < allowed:
            _warn_of_superseded(request)
        while n_done < allowed:
            remaining = _remaining_work(request, records.failed_trials(n_done))
            if not remaining.jobs:
                break
            run = _start(remaining, allowed, number=n_done + 1)
            collect(request.settings, records, run)
            n_done += 1
        records.end_series()
        return records.failed_trials(n_done)


def try_on_kaggle(request: Request) -> None:
    """See a run that only tries the recipes to its end. Its findings go into the records."""
    with request.records.locked():
        run = _unfetched_run(request.records)
        if run is None:
            _warn_of_superseded(request)
            run = _start(request, allowed=1, number=1)
        if not run.is_trial:
            again = request.settings.command("kaggle train")
            raise BihemiError(f"run {run.id} is training and not yet fetched, so no trial was started; run `{again}`")
        collect(request.settings, request.records, run)


def training_commands(request: Request) -> dict[str, Arguments]:
    """Return the `kaggle` commands of the next run, for a dry run. Its bundle is written, so they work by hand."""
    records = request.records
    with records.locked():
        run = records.open_run
        if run:
            log.info("run %s is not yet fetched, so it would be taken up", run.id)
            return wait_commands(records, run)
        _warn_of_superseded(request)
        if not request.is_trial:
            request = _remaining_work(request)
        if not request.jobs:
            log.info("every member is finished, so nothing would be run")
            return {}
        bundle = make_training_bundle(request, records.folder, records.next_number)
        run = OpenRun(bundle.manifest["id"], request.kernel, allowed=1, number=1, pushed_at=0)
        return {"quota": QUOTA_COMMAND, **_start_commands(bundle, request), **wait_commands(records, run)}


def finished_by_group(model_dir: Path) -> dict[str, int]:
    """Return the number of finished members of each group that has any."""
    members = sorted(model_dir.glob("*/fold*.safetensors"))
    return Counter(path.parent.name for path in members if oof_path(path).exists())


def _warn_of_superseded(request: Request) -> None:
    """Warn of finished members that a new version of their recipe supersedes, unless it takes over their weights."""
    if request.is_study:  # its variants replace nothing
        return
    jobs = request.jobs
    model_dir = request.settings.model_dir
    used = {job.member.group for job in jobs}
    used |= {job.same_weights.parent.name for job in jobs if job.same_weights}
    new_groups = {job.member.recipe.name: job.member.group for job in jobs if not (job.finished or job.trained_file)}
    for group, n_finished in finished_by_group(model_dir).items():
        name = recipe_of(group)
        if group not in used and name in new_groups:
            log.warning(
                "%s is trained anew as %s, which leaves behind %s in %s: the recipe, its options, "
                "its code or the labels have changed since. To go on with that version, stop this and undo the change",
                name,
                new_groups[name],
                counted(n_finished, "finished member"),
                model_dir / group,
            )


def _remaining_work(request: Request, without_groups: Collection[str] = ()) -> Request:
    """Return the request with only its unfinished jobs, of which the begun ones come first."""
    jobs = [job for job in request.jobs if not job.finished and job.member.group not in without_groups]
    return replace(request, jobs=begun_first(jobs))


def _unfetched_run(records: RunRecords) -> OpenRun | None:
    """Return the run that an earlier call started and did not fetch, if there is one."""
    run = records.open_run
    if run and not run.started:
        run = _confirm(records, run)
    if run:
        log.info("taking up run %s, which an earlier call started", run.id)
    return run


def _finish_earlier_call(request: Request, allowed: int) -> int:
    """Collect any run that an earlier call left open, and return how many of the `allowed` runs count as done."""
    run = _unfetched_run(request.records)
    if run is None:
        n_done = request.records.runs_done_of(allowed)
        if n_done:
            log.info("an earlier call was stopped after %d of its %d runs; going on with the rest", n_done, allowed)
        return n_done
    collect(request.settings, request.records, run)
    if run.is_trial:
        return 0
    return run.number if run.allowed == allowed else 1


def _start_commands(bundle: Bundle, request: Request) -> dict[str, Arguments]:
    """Return the `kaggle` commands that upload the bundle and push its kernel."""
    commands = upload_commands(bundle, request.owner)
    # Should the kernel itself hang, Kaggle ends it here and not after 12 hours.
    limit_seconds = round(3600 * (request.hours + request.limits.reserve))
    commands["push"] = [*commands["push"], "--timeout", str(limit_seconds)]
    return commands


def _start(request: Request, allowed: int, number: int) -> OpenRun:
    """Upload and push run `number` of the `allowed` ones, or return a run that Kaggle holds already."""
    records = request.records
    wanted_hours = request.hours
    quota = gpu_quota()
    if quota:  # a run that the quota cuts off may keep no output
        request = replace(request, hours=min(wanted_hours, quota.hours_for_a_run(request.limits)))
    bundle = make_training_bundle(request, records.folder, records.next_number)
    run = OpenRun(bundle.manifest["id"], request.kernel, allowed, number, pushed_at=0, hours=request.hours)
    unrecorded = _find_unrecorded(records, run)
    if unrecorded:
        return unrecorded

    for_a_push = f"{60 * PUSH_HOURS:.0f} minutes are kept for a push"
    if request.hours < min(wanted_hours, FEWEST_RUN_HOURS):
        raise BihemiError(
            f"Kaggle's quota is used up, or too short for a run once {for_a_push}: {quota}; "
            "no run was started and nothing is lost"
        )
    if request.hours < wanted_hours:
        log.info("%s, and %s, so this run is held to %.1f hours", quota, for_a_push, request.hours)
    if not request.is_trial:
        run = replace(run, work_hours=quota_hours(request.forecast(), records))
    upload(bundle, request.owner, _UPLOAD_MINUTES)

    # The upload may have taken long enough for another run to have been pushed.
    unrecorded = _find_unrecorded(records, run)
    if unrecorded:
        return unrecorded
    return _push(records, run, _start_commands(bundle, request)["push"])


def _find_unrecorded(records: RunRecords, run: OpenRun) -> OpenRun | None:
    """Return a run that must be taken up instead of `run`, because its record was lost or it was pushed by hand."""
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
    has_done_this_work = latest not in records.history and work_id_of(latest) == work_id_of(run.id)
    if running is False and not has_done_this_work:
        return None
    log.warning("%s holds run %s, which was not fetched here; taking it up instead", run.kernel, latest)
    return records.open(replace(run, id=latest, started=True, work_hours=None))


def _push(records: RunRecords, run: OpenRun, command: Arguments) -> OpenRun:
    """Record the run and push its kernel. The record is dropped only once it is sure that the run did not start."""
    run = records.open(replace(run, pushed_at=time.time()))
    try:
        reply = kaggle(command, timeout=900)
    except LoginError:
        records.drop()
        raise
    pushed = Pushed.of(reply)
    if pushed.started:
        if pushed.lacks_inputs:
            remedy = ACCEPT_RULES if reply.says("not valid competition") else f"try again; {RENAME_REMEDY}"
            log.warning("%s", reply.error(f"the run will end at once, so {remedy}"))
        return records.open(replace(run, started=True, version=pushed.version))

    if reply.says("push error") or reply.http("4[0-9][0-9]"):  # a clear refusal
        records.drop()
    else:  # a timeout or a 500 may hide a push that arrived
        confirmed = _confirm(records, run)
        if confirmed:
            return confirmed
    remedy = "no run was started and nothing is lost, so run this again when that is cured"
    if reply.http("500"):
        remedy += f"; {RENAME_REMEDY}"
    raise reply.error(remedy)


def _confirm(records: RunRecords, run: OpenRun) -> OpenRun | None:
    """Find out whether a push that was never answered reached Kaggle, and return the run if it did.

    If it did not, its record is dropped. If Kaggle does not say, the record stays and this raises, so that the next
    call asks again.
    """
    log.info("asking Kaggle whether run %s started", run.id)
    minutes_ago = (time.time() - run.pushed_at) / 60
    minutes = min(_PUSH_MINUTES, max(0.25, _PUSH_MINUTES - minutes_ago))  # a recent push may still be on its way
    no_answer = None
    with with_resume_hint("If the run started it is safe: the same command asks again, and starts no second one"):
        for _ in pauses(minutes):
            try:
                if latest_run(run.kernel) == run.id:
                    return records.open(replace(run, started=True))
                no_answer = None
            except NoAnswer as error:
                no_answer = error
        if no_answer:
            raise no_answer
    records.drop()
    return None
