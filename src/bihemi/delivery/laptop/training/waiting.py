"""Wait for a run, showing its log, and fetch what it made."""

import logging
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import LAST_LOG_LINE, LOG_PREFIX
from bihemi.delivery.laptop.account import POLLS_BETWEEN_DOWNLOADS, Status, page_of, reference_to, status_command, watch
from bihemi.delivery.laptop.command import Arguments, kaggle
from bihemi.delivery.laptop.polling import Notices, stopwatch, time_in, with_resume_hint
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords
from bihemi.delivery.laptop.training.results import (
    ARCHIVE_FILE,
    IncompleteOutput,
    failures_in,
    last_error,
    read_summary,
    store_results,
)
from bihemi.delivery.laptop.transfer import TRANSFER_SECONDS, output_command
from bihemi.delivery.names import SUMMARY_FILE, TRAINING_LIMITS, time_limits
from bihemi.errors import BihemiError
from bihemi.progress import relayed_bars
from bihemi.storage.atomic import write_bytes
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)

_WAIT_MINUTES = 24 * 60  # for Kaggle's queue, and then the run
_FOLLOW_SECONDS = 300  # for which the log is followed before the status is asked for again
# The output is downloaded up to this many times, since for a moment after a push or a run's end, the status and the
# output may be those of the last run.
_MOST_FETCHES = 8
_STALE_HOURS = 2  # that long after the push, the latest run that Kaggle knows of is taken to be this one
_STUCK_HOURS = 1  # a run that is still shown as running this long after Kaggle should have ended it has ended


def _output_dir(records: RunRecords, run: OpenRun) -> Path:
    return records.folder / "output" / run.id


def _downloaded_log(records: RunRecords, run: OpenRun) -> Path:
    """Return the path of the run's log, which Kaggle adds to the output under the kernel's slug."""
    slug = run.kernel.partition("/")[2]
    return _output_dir(records, run) / f"{slug}.log"


def _logs_command(reference: str) -> Arguments:
    return ["kernels", "logs", reference, "--follow"]


def wait_commands(records: RunRecords, run: OpenRun) -> dict[str, Arguments]:
    """Return the `kaggle` commands that `collect` runs, for a dry run."""
    reference = reference_to(run.kernel, run.version)
    return {
        "kernel status": status_command(reference),
        "logs": _logs_command(reference),
        "output": output_command(reference, _output_dir(records, run)),
    }


class _Wait:
    """The wait for one run. Kaggle's status may fail, be that of the run before, or stay at "running" for ever."""

    def __init__(self, settings: Settings, records: RunRecords, run: OpenRun) -> None:
        self.settings = settings
        self.run = run
        self.folder = _output_dir(records, run)
        self.log_file = _downloaded_log(records, run)
        self.notices = Notices(minutes=5 if run.is_trial else 30)
        self.hours_before_wait = (time.time() - run.pushed_at) / 3600
        self.hours_waited = stopwatch()
        self.hours_running: Callable[[], float] | None = None  # since it was first seen to run
        # In hours since the push. A run that was found at Kaggle has no time of push, and began by now at the latest.
        self.began = 0.0 if run.pushed_at else self.hours_before_wait
        self.shown_lines: set[str] = set()
        self.last_state: str | None = None
        self.n_failed_fetches = 0  # since the status has shown the run's end

    @property
    def hours_since_push(self) -> float:
        return self.hours_before_wait + self.hours_waited()

    def _fetch(self, reference: str) -> dict[str, Any] | None:
        """Download the output, store its results and return its summary, or None if there is none of this run."""
        # Every run has files of these names, and the command keeps a file that it has.
        for path in (self.folder / SUMMARY_FILE, self.folder / ARCHIVE_FILE, self.log_file):
            path.unlink(missing_ok=True)
        command = output_command(reference, self.folder)
        reply = kaggle(command, timeout=TRANSFER_SECONDS, on_line=relayed_bars("download"), running=True)
        summary = read_summary(self.folder, self.run.id)
        if summary:
            store_results(self.settings, self.folder, summary)
        elif reply.code and not reply.http("404"):
            raise IncompleteOutput(str(reply.error("the output is not fetched")))
        return summary

    def _show(self, line: str) -> None:
        if line.startswith(LOG_PREFIX) and line not in self.shown_lines:  # the log comes from its start each time
            self.shown_lines.add(line)
            log.info("  kernel: %s", line.removeprefix(LOG_PREFIX))

    def _follow_the_log(self, status: Status) -> None:
        reply = kaggle(_logs_command(status.reference), timeout=_FOLLOW_SECONDS, on_line=self._show, running=True)
        if not reply.says(f"(?m)^{LOG_PREFIX}"):
            self.notices.cannot_get("the kernel's log", reply)

    def _expected_end(self) -> str:
        """Return a clause that says when the run should end."""
        run = self.run
        so_far = self.hours_since_push - self.began
        limit = run.hours + time_limits(run.is_trial).reserve
        if so_far >= limit:
            return "it is past its time limit, unless it stood in Kaggle's queue for long"
        latest = f"by {time_in(limit - so_far)} at the latest"
        if run.work_hours is not None:
            expected = min(run.work_hours, run.hours)
            if expected > so_far:
                return f"it should end at about {time_in(expected - so_far)}, and {latest}"
        return f"it should end {latest}"

    def _report(self, status: Status) -> None:
        """Say when the run should end: whenever its state changes, and now and then in between."""
        state = status.state if status.is_ours else None
        condition = ""
        if state == "QUEUED":
            self.began = self.hours_since_push
            condition = "if it starts now, "
        outlook = "" if status.ended else f"; {condition}{self._expected_end()}"
        if state and state != self.last_state:
            log.info("run %s: %s%s", self.run.id, state.lower().replace("_", " "), outlook)
            self.last_state = state
        elif not status.ended:
            self.notices.remind(f"still waiting for run {self.run.id}{outlook}")

    def _is_about_this_run(self, status: Status) -> bool:
        log_names_it = self.log_file.exists() and self.run.id.encode() in self.log_file.read_bytes()
        return status.is_ours or log_names_it or self.hours_since_push > _STALE_HOURS

    def _is_overdue(self, status: Status) -> bool:
        """Return whether the run is shown as running although its time is up or its log has ended."""
        log_has_ended = any(line.endswith(LAST_LOG_LINE) for line in self.shown_lines)
        return status.state == "RUNNING" and (self.hours_since_push > self.run.hours or log_has_ended)

    def _fetch_after_end(self, status: Status) -> tuple[bool, dict[str, Any] | None]:
        """Fetch the output of a run that is shown as ended. Return whether the wait is over, and any summary."""
        problem = None
        try:
            summary = self._fetch(status.reference)
            if summary:
                return True, summary
        except IncompleteOutput as error:
            problem = error
        if self._is_about_this_run(status):
            self.n_failed_fetches += 1
        if self.n_failed_fetches < _MOST_FETCHES:
            return False, None
        if problem:
            raise problem
        if status.state == "COMPLETE":
            raise IncompleteOutput(f"{self.folder}: Kaggle's output has no {SUMMARY_FILE} of run {self.run.id}")
        return True, None

    def _fetch_before_end(self, status: Status) -> tuple[bool, dict[str, Any] | None]:
        """Fetch the output although the status shows no end. Return whether the wait is over, and any summary."""
        try:
            summary = self._fetch(status.reference)
        except IncompleteOutput:
            return False, None
        limit = self.run.hours + TRAINING_LIMITS.reserve + _STUCK_HOURS
        is_stuck = self.hours_running is not None and self.hours_running() > limit
        return is_stuck or _has_ended(summary), summary

    def until_over(self) -> tuple[Status, dict[str, Any] | None]:
        """Wait until all that Kaggle kept of the run is stored, and return the last status and any summary."""
        n_failed_polls = 0  # in a row
        for status in watch(self.run.kernel, self.run.version, _WAIT_MINUTES, self.notices):
            self._report(status)
            if status.state or status.reply.refused:
                n_failed_polls = 0
            else:
                n_failed_polls += 1
            if status.state and not status.ended:
                self.n_failed_fetches = 0
            if status.state == "RUNNING":
                if self.hours_running is None:
                    self.hours_running = stopwatch()
                self._follow_the_log(status)

            status_keeps_failing = n_failed_polls > 0 and n_failed_polls % POLLS_BETWEEN_DOWNLOADS == 0
            if status.ended:
                is_over, summary = self._fetch_after_end(status)
            elif self._is_overdue(status) or status_keeps_failing:
                is_over, summary = self._fetch_before_end(status)
            else:
                continue
            if is_over:
                return status, summary
        raise status.reply.error(f"no result within {_WAIT_MINUTES // 60} hours")


def _has_ended(summary: dict[str, Any] | None) -> bool:
    """Return whether there is a summary, and it says that the kernel reached its own end."""
    return bool(summary and summary["ended"])


def _why_stopped(status: Status, log_file: Path) -> str:
    """Return a line that says why a kernel did not reach its own end, by Kaggle's message and by the log."""
    message = status.reply.says(r'(?s)Failure message: "(.*)"')
    from_kaggle = " ".join(message[1].split()) if message else None
    reasons = [reason for reason in (from_kaggle, last_error(log_file)) if reason]
    because = "; ".join(reasons) if reasons else "Kaggle gives no reason"
    if status.ended:
        return f"Kaggle ended the run with the status {status.state}: {because}"
    return f"Kaggle shows the run past its limit: {because}"


def collect(settings: Settings, records: RunRecords, run: OpenRun) -> None:
    """Wait for the run, store its results and close its record. If the run or a job failed, then raise."""
    log.info("waiting for run %s at %s; it goes on if you stop this", run.id, page_of(run.kernel))
    downloaded_log = _downloaded_log(records, run)
    kept_log = settings.logs_dir / "kaggle" / f"{run.id}.log"
    with with_resume_hint(
        "The run is safe on Kaggle: the same command takes it up again, and starts no second one. "
        f"To give it up, or if you have deleted its kernel, delete {records.open_file}"
    ):
        status, summary = _Wait(settings, records, run).until_over()
        if downloaded_log.exists():
            write_bytes(kept_log, downloaded_log.read_bytes())
        failures = failures_in(summary) if summary else []
        records.close(run, summary, went_well=_has_ended(summary) and not failures)
    shutil.rmtree(_output_dir(records, run).parent, ignore_errors=True)
    if not _has_ended(summary):
        failures.append(_why_stopped(status, kept_log))
    if failures:
        where = f", and its log is {kept_log}" if kept_log.exists() else ""
        closing = (
            f"run {run.id} failed; all that Kaggle kept of it is fetched{where}; the same command starts a new run"
        )
        raise BihemiError("\n".join([*failures, closing]))
