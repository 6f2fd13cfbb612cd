"""Wait for a run, showing its log, and fetch what it made."""

import logging
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import LAST_LOG_LINE, LOG_PREFIX
from bihemi.delivery.laptop.command import Arguments, kaggle, reassuring, stopwatch
from bihemi.delivery.laptop.notices import Notices, time_in
from bihemi.delivery.laptop.training.failures import failures_in, last_error
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords
from bihemi.delivery.laptop.training.results import (
    ARCHIVE_FILE,
    IncompleteOutput,
    read_summary,
    store_results,
)
from bihemi.delivery.laptop.transfer import TRANSFER_SECONDS, output_command
from bihemi.delivery.laptop.watching import POLLS_BETWEEN_LOOKS, Status, page_of, reference_to, status_command, watch
from bihemi.delivery.names import SUMMARY_FILE, TRAINING_LIMITS, TRIAL_LIMITS
from bihemi.errors import BihemiError
from bihemi.progress import relayed_bars
from bihemi.storage.atomic import write_bytes
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)

_WAIT_MINUTES = 24 * 60  # a queue, and then the run
_FOLLOW_SECONDS = 300
_FETCHES = 8  # for a moment after a push or a run's end, the status and the output may be those of the last run
_STALE_HOURS = 2  # that long after the push, the latest run that Kaggle knows of is taken to be this one
_STUCK_HOURS = 1  # a run that is still shown as running this long after Kaggle should have ended it has ended


def _output_dir(records: RunRecords, run: OpenRun) -> Path:
    return records.folder / "output" / run.id


def _kept_log(records: RunRecords, run: OpenRun) -> Path:
    """Kaggle adds the log to the output, under the kernel's name."""
    return _output_dir(records, run) / f"{run.kernel.partition('/')[2]}.log"


def _logs_command(reference: str) -> Arguments:
    return ["kernels", "logs", reference, "--follow"]


def wait_commands(records: RunRecords, run: OpenRun) -> dict[str, Arguments]:
    """The `kaggle` commands that `collect` runs, for a dry run."""
    reference = reference_to(run.kernel, run.version)
    output = output_command(reference, _output_dir(records, run))
    return {"kernel status": status_command(reference), "logs": _logs_command(reference), "output": output}


def _fetch(settings: Settings, records: RunRecords, run: OpenRun, reference: str) -> dict[str, Any] | None:
    """Download the output, store its results, and return its summary. None if Kaggle has no output of this run."""
    folder = _output_dir(records, run)
    # Every run has files of these names, and the command keeps a file that it has.
    for path in (folder / SUMMARY_FILE, folder / ARCHIVE_FILE, _kept_log(records, run)):
        path.unlink(missing_ok=True)
    reply = kaggle(
        output_command(reference, folder), timeout=TRANSFER_SECONDS, on_line=relayed_bars("download"), running=True
    )
    summary = read_summary(folder, run.id)
    if summary:
        store_results(settings, folder, summary)
    elif reply.code and not reply.http("404"):
        raise IncompleteOutput(str(reply.error("the output is not fetched")))
    return summary


class _Wait:
    """The wait for one run. Kaggle's status may fail, be that of the run before, or stay at "running" for ever."""

    def __init__(self, settings: Settings, records: RunRecords, run: OpenRun) -> None:
        self.run, self.kept_log, self.fetch = run, _kept_log(records, run), partial(_fetch, settings, records, run)
        self.earlier_hours, self.waited = (time.time() - run.pushed_at) / 3600, stopwatch()
        self.running_for: Callable[[], float] | None = None
        self.shown: set[str] = set()
        self.last_state: str | None = None
        self.fetches = 0
        self.notices = Notices(minutes=5 if run.is_trial else 30)
        # In hours since the push. A run that was found at Kaggle has no time of push, and began by now at the latest.
        self.began = 0.0 if run.pushed_at else self.earlier_hours

    @property
    def hours_since_push(self) -> float:
        return self.earlier_hours + self.waited()

    def _show(self, line: str) -> None:
        if line.startswith(LOG_PREFIX) and line not in self.shown:  # the log comes from its start each time
            self.shown.add(line)
            log.info("  kernel: %s", line.removeprefix(LOG_PREFIX))

    def _follow_the_log(self, status: Status) -> None:
        reply = kaggle(_logs_command(status.reference), timeout=_FOLLOW_SECONDS, on_line=self._show, running=True)
        if not reply.says(f"(?m)^{LOG_PREFIX}"):
            self.notices.cannot_get("the kernel's log", reply)

    def _expected_end(self) -> str:
        run, so_far = self.run, self.hours_since_push - self.began
        limit = run.hours + (TRIAL_LIMITS if run.is_trial else TRAINING_LIMITS).reserve
        if so_far >= limit:
            return "it is past its time limit, unless it stood in Kaggle's queue for long"
        latest = f"by {time_in(limit - so_far)} at the latest"
        if run.work_hours is None or (expected := min(run.work_hours, run.hours)) <= so_far:
            return f"it should end {latest}"
        return f"it should end at about {time_in(expected - so_far)}, and {latest}"

    def _report(self, status: Status) -> None:
        """Say when the run should end: whenever its state changes, and now and then in between."""
        state = status.state if status.is_ours else None
        if state == "QUEUED":
            self.began = self.hours_since_push
        end = "" if status.ended else f"; {'if it starts now, ' * (state == 'QUEUED')}{self._expected_end()}"
        if state and state != self.last_state:
            log.info("run %s: %s%s", self.run.id, state.lower().replace("_", " "), end)
            self.last_state = state
        elif end:
            self.notices.remind(f"still waiting for run {self.run.id}{end}")

    def _is_about_this_run(self, status: Status) -> bool:
        in_log = self.kept_log.exists() and self.run.id.encode() in self.kept_log.read_bytes()
        return status.is_ours or in_log or self.hours_since_push > _STALE_HOURS

    def _after_the_end(self, status: Status) -> tuple[bool, dict[str, Any] | None]:
        """Whether the wait is over, and the summary if there is one."""
        try:
            if summary := self.fetch(status.reference):
                return True, summary
            problem = None
        except IncompleteOutput as error:
            problem = error
        self.fetches += self._is_about_this_run(status)
        if self.fetches < _FETCHES:
            return False, None
        if problem or status.state == "COMPLETE":
            lacking = f"{self.kept_log.parent}: Kaggle's output has no {SUMMARY_FILE} of run {self.run.id}"
            raise problem or IncompleteOutput(lacking)
        return True, None

    def _look_at_the_output(self, status: Status) -> tuple[bool, dict[str, Any] | None]:
        """As `_after_the_end`, while the status shows no end."""
        try:
            summary = self.fetch(status.reference)
        except IncompleteOutput:
            return False, None
        limit = self.run.hours + TRAINING_LIMITS.reserve + _STUCK_HOURS
        is_stuck = self.running_for is not None and self.running_for() > limit
        return is_stuck or bool(summary and summary["ended"]), summary

    def until_over(self) -> tuple[Status, dict[str, Any] | None]:
        """The last status and the summary, once all that Kaggle kept is stored."""
        failed_polls = 0
        for status in watch(self.run.kernel, self.run.version, _WAIT_MINUTES, self.notices):
            self._report(status)
            failed_polls = 0 if status.state or status.reply.refused else failed_polls + 1
            if status.state and not status.ended:
                self.fetches = 0
            if status.state == "RUNNING":
                self.running_for = self.running_for or stopwatch()
                self._follow_the_log(status)
            said_so = any(line.endswith(LAST_LOG_LINE) for line in self.shown)
            is_overdue = status.state == "RUNNING" and (self.hours_since_push > self.run.hours or said_so)
            if status.ended:
                over, summary = self._after_the_end(status)
            elif is_overdue or (failed_polls and not failed_polls % POLLS_BETWEEN_LOOKS):
                over, summary = self._look_at_the_output(status)
            else:
                continue
            if over:
                return status, summary
        raise status.reply.error(f"no result within {_WAIT_MINUTES // 60} hours")


def collect(settings: Settings, records: RunRecords, run: OpenRun) -> None:
    """Wait for the run, store its results and close its record. If the run or a job failed, then raise."""
    log.info("waiting for run %s at %s; it goes on if you stop this", run.id, page_of(run.kernel))
    folder, kept_log = _output_dir(records, run), settings.logs_dir / "kaggle" / f"{run.id}.log"
    with reassuring(
        "The run is safe on Kaggle: the same command takes it up again, and starts no second one. "
        f"To give it up, or if you have deleted its kernel, delete {records.open_file}"
    ):
        status, summary = _Wait(settings, records, run).until_over()
        if (fetched_log := _kept_log(records, run)).exists():
            write_bytes(kept_log, fetched_log.read_bytes())
        failures = failures_in(summary) if summary else []
        records.close(run, summary, went_well=bool(summary and summary["ended"] and not failures))
    shutil.rmtree(folder.parent, ignore_errors=True)
    if not summary or not summary["ended"]:
        said = status.reply.says(r'(?s)Failure message: "(.*)"')
        reasons = [" ".join(said[1].split()) if said else None, last_error(kept_log)]
        reason = "; ".join(filter(None, reasons)) or "Kaggle gives no reason"
        how = f"ended the run with the status {status.state}" if status.ended else "shows the run past its limit"
        failures.append(f"Kaggle {how}: {reason}")
    if failures:
        where = f", and its log is {kept_log}" if kept_log.exists() else ""
        closing = (
            f"run {run.id} failed; all that Kaggle kept of it is fetched{where}; the same command starts a new run"
        )
        raise BihemiError("\n".join([*failures, closing]))
