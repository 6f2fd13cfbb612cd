"""Wait for a run, showing its log, and fetch what it made."""

import json
import logging
import re
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import LAST_LOG_LINE, LOG_PREFIX
from bihemi.delivery.laptop.command import Arguments, kaggle, reassuring, stopwatch
from bihemi.delivery.laptop.training.records import TRIAL_SUFFIX, OpenRun, RunRecords
from bihemi.delivery.laptop.training.results import (
    ARCHIVE_FILE,
    IncompleteOutput,
    is_finished,
    read_summary,
    store_results,
)
from bihemi.delivery.laptop.transfer import TRANSFER_SECONDS, output_command
from bihemi.delivery.laptop.watching import POLLS_BETWEEN_LOOKS, Status, reference_to, status_command, watch
from bihemi.delivery.names import SUMMARY_FILE, TRAINING_LIMITS
from bihemi.errors import BihemiError, listing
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
        self.fetches = 0

    @property
    def hours_since_push(self) -> float:
        return self.earlier_hours + self.waited()

    def _show(self, line: str) -> None:
        if line.startswith(LOG_PREFIX) and line not in self.shown:  # the log comes from its start each time
            self.shown.add(line)
            log.info("  kernel: %s", line.removeprefix(LOG_PREFIX))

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
        last, failed_polls = None, 0
        for status in watch(self.run.kernel, self.run.version, _WAIT_MINUTES):
            if status.state and status.state != last and status.is_ours:
                log.info("run %s: %s", self.run.id, status.state.lower().replace("_", " "))
                last = status.state
            failed_polls = 0 if status.state or status.reply.refused else failed_polls + 1
            if status.state and not status.ended:
                self.fetches = 0
            if status.state == "RUNNING":
                self.running_for = self.running_for or stopwatch()
                kaggle(_logs_command(status.reference), timeout=_FOLLOW_SECONDS, on_line=self._show, running=True)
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


def _last_error(log_file: Path) -> str | None:
    """Kaggle keeps a log as a JSON list of pieces."""
    text = log_file.read_text("utf-8", "replace") if log_file.exists() else ""
    with suppress(ValueError, TypeError, KeyError):
        text = "".join(piece["data"] for piece in json.loads(text))
    found = re.findall(r"(?m)^(?:error: (.+)|(\w+Error\b.*))", text)
    return "".join(found[-1])[:500] if found else None


def failures_in(summary: dict[str, Any]) -> list[str]:
    """Why no further run should follow this one unasked. What deserves only a warning is logged."""
    jobs = summary["jobs"]
    for warning in dict.fromkeys(summary["warnings"]):
        log.warning("%s", warning)
    if cut_off := [name for name, job in jobs.items() if job.get("cut_off")]:
        log.warning("%s had to be stopped within an epoch, which will be trained again", listing(cut_off))
    errors = [summary["error"], *(each["error"] for each in (*summary["trials"].values(), *jobs.values()))]
    failures = list(dict.fromkeys(filter(None, errors)))
    has_progressed = any(job["epochs"] or is_finished(job["files"]) for job in jobs.values())
    if summary["ended"] and not (failures or has_progressed or summary["bundle"].endswith(TRIAL_SUFFIX)):
        return ["not one epoch was finished in the run's time; give more --hours, or a smaller recipe"]
    return failures


def collect(settings: Settings, records: RunRecords, run: OpenRun) -> None:
    """Wait for the run, store its results and close its record. If any part of it failed, then raise."""
    log.info("waiting for run %s at https://www.kaggle.com/code/%s; it goes on if you stop this", run.id, run.kernel)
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
        reasons = [" ".join(said[1].split()) if said else None, _last_error(kept_log)]
        reason = "; ".join(filter(None, reasons)) or "Kaggle gives no reason"
        how = f"ended the run with the status {status.state}" if status.ended else "shows the run past its limit"
        failures.append(f"Kaggle {how}: {reason}")
    if failures:
        where = f", and its log is {kept_log}" if kept_log.exists() else ""
        closing = (
            f"run {run.id} failed; all that Kaggle kept of it is fetched{where}; the same command starts a new run"
        )
        raise BihemiError("\n".join([*failures, closing]))
