"""Wait for a run, showing its log, and fetch what it made."""

import json
import logging
import re
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bihemi.delivery.kernel.worker import LOG_PREFIX
from bihemi.delivery.laptop.command import Arguments, Reply, kaggle, poll, reassuring, show_progress
from bihemi.delivery.laptop.training.records import OpenRun, RunRecords
from bihemi.delivery.laptop.training.results import (
    ARCHIVE_FILE,
    IncompleteOutput,
    is_finished,
    read_summary,
    store_results,
)
from bihemi.delivery.laptop.transfer import TRANSFER_SECONDS, has_ended, kernel_commands, kernel_status
from bihemi.delivery.names import SUMMARY_FILE, TRAINING
from bihemi.errors import BihemiError, listing
from bihemi.storage.atomic import write_bytes
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)

_WAIT_MINUTES = 24 * 60  # a queue, and then the run
_FOLLOW_SECONDS = 300
_FETCHES = 8  # for a moment after a push or a run's end, the status and the output may be those of the last run
_BLIND_POLLS = 20  # `status` has been out of order for long spells, so after this many failures the output is tried


def _output_dir(records: RunRecords, run: OpenRun) -> Path:
    return records.folder / "output" / run.id


def wait_commands(records: RunRecords, run: OpenRun) -> dict[str, Arguments]:
    commands = kernel_commands(run.reference, _output_dir(records, run))
    logs: Arguments = ["kernels", "logs", run.reference, "--follow"]
    return {"kernel status": commands["kernel status"], "logs": logs, "output": commands["output"]}


def _fetch(settings: Settings, run: OpenRun, command: Arguments, folder: Path) -> dict[str, Any] | None:
    """Download and land. None if Kaggle has no output of this run."""
    for name in (SUMMARY_FILE, ARCHIVE_FILE):  # every run has these names, and the command keeps a file that it has
        (folder / name).unlink(missing_ok=True)
    reply = kaggle(command, timeout=TRANSFER_SECONDS, on_line=show_progress, running=True)
    summary = read_summary(folder, run.id)
    if summary:
        store_results(settings, folder, summary)
    elif reply.code and not reply.http("404"):
        raise IncompleteOutput(str(reply.error("the output is not fetched")))
    return summary


def _await(settings: Settings, records: RunRecords, run: OpenRun) -> tuple[Reply, dict[str, Any] | None]:
    """The last status and the summary, once all that Kaggle kept has landed."""
    commands, folder, shown = wait_commands(records, run), _output_dir(records, run), set()
    last, fetches, blind = None, 0, 0

    def show(line: str) -> None:
        if line.startswith(LOG_PREFIX) and line not in shown:  # the log comes from its start each time
            shown.add(line)
            log.info("  kernel: %s", line.removeprefix(LOG_PREFIX))

    for reply in poll(commands["kernel status"], _WAIT_MINUTES, running=True):
        status = kernel_status(reply)
        if run.version and reply.http("400|404"):  # the output's id will still tell whose it is
            return _await(settings, records, replace(run, version=None))
        if status and status != last:
            log.info("run %s: %s", run.id, status.lower().replace("_", " "))
        last, blind = status or last, 0 if status or reply.refused else blind + 1
        if has_ended(status):
            fetches += 1
            try:
                summary = _fetch(settings, run, commands["output"], folder)
                if summary or (status != "COMPLETE" and fetches >= _FETCHES):
                    return reply, summary
                raise IncompleteOutput(f"{folder}: Kaggle's output has no {SUMMARY_FILE} of run {run.id}")
            except IncompleteOutput:
                if fetches >= _FETCHES:
                    raise
        elif status:
            fetches = 0
            if status == "RUNNING":
                kaggle(commands["logs"], timeout=_FOLLOW_SECONDS, on_line=show, running=True)
        elif blind and not blind % _BLIND_POLLS:
            with suppress(IncompleteOutput):
                if (summary := _fetch(settings, run, commands["output"], folder)) and summary["ended"]:
                    return reply, summary
    raise reply.error(f"no result within {_WAIT_MINUTES // 60} hours")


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
    for warning in summary["warnings"]:
        log.warning("%s", warning)
    if cut_off := [name for name, job in jobs.items() if job.get("cut_off")]:
        log.warning("%s had to be stopped within an epoch, which will be trained again", listing(cut_off))
    failures = list(dict.fromkeys(filter(None, [summary["error"], *(job["error"] for job in jobs.values())])))
    if (
        summary["ended"]
        and not failures
        and not any(job["epochs"] or is_finished(job["files"]) for job in jobs.values())
    ):
        return ["not one epoch was finished in the run's time; give more --hours, or a smaller recipe"]
    return failures


def collect(settings: Settings, records: RunRecords, run: OpenRun) -> None:
    """Wait for the run, land its results and close its record. If any part of it failed, then raise."""
    log.info("waiting for run %s at https://www.kaggle.com/code/%s; it goes on if you stop this", run.id, run.kernel)
    folder, kept_log = _output_dir(records, run), settings.logs_dir / "kaggle" / f"{run.id}.log"
    with reassuring(
        "The run is safe on Kaggle: the same command takes it up again, and starts no second one. "
        f"To give it up, or if you have deleted its kernel, delete {records.open_file}"
    ):
        status, summary = _await(settings, records, run)
        if (fetched_log := folder / f"{TRAINING.kernel}.log").exists():
            write_bytes(kept_log, fetched_log.read_bytes())
        failures = failures_in(summary) if summary else []
        records.close(run, summary, went_well=bool(summary and summary["ended"] and not failures))
    shutil.rmtree(folder.parent, ignore_errors=True)
    if not summary or not summary["ended"]:
        said = status.says(r'(?s)Failure message: "(.*)"')
        reasons = [" ".join(said[1].split()) if said else None, _last_error(kept_log)]
        reason = "; ".join(filter(None, reasons)) or "Kaggle gives no reason"
        failures.append(f"Kaggle ended the run with the status {kernel_status(status)}: {reason}")
    if failures:
        where = f", and its log is {kept_log}" if kept_log.exists() else ""
        closing = (
            f"run {run.id} failed; all that Kaggle kept of it is fetched{where}; the same command starts a new run"
        )
        raise BihemiError("\n".join([*failures, closing]))
