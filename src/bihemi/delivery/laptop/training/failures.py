"""What went wrong in a run, by its summary and its log."""

import json
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from bihemi.delivery.laptop.training.records import TRIAL_SUFFIX
from bihemi.delivery.laptop.training.results import is_finished
from bihemi.errors import listing

log = logging.getLogger(__name__)


def last_error(log_file: Path) -> str | None:
    """Kaggle keeps a log as a JSON list of pieces."""
    text = log_file.read_text("utf-8", "replace") if log_file.exists() else ""
    with suppress(ValueError, TypeError, KeyError):
        text = "".join(piece["data"] for piece in json.loads(text))
    found = re.findall(r"(?m)^(?:error: (.+)|(\w+Error\b.*))", text)
    return "".join(found[-1])[:500] if found else None


def errors_in(summary: dict[str, Any]) -> list[str]:
    """Those of the kernel, of its trials and of its jobs, each once."""
    reports = (summary, *summary["trials"].values(), *summary["jobs"].values())
    return list(dict.fromkeys(each["error"] for each in reports if each["error"]))


def failures_in(summary: dict[str, Any]) -> list[str]:
    """Why no further run should follow this one unasked. What deserves only a warning is logged."""
    jobs = summary["jobs"]
    for warning in dict.fromkeys(summary["warnings"]):
        log.warning("%s", warning)
    if cut_off := [name for name, job in jobs.items() if job.get("cut_off")]:
        log.warning("%s had to be stopped within an epoch, which will be trained again", listing(cut_off))
    if any(job["epochs"] or is_finished(job["files"]) for job in jobs.values()):
        for group, report in summary["trials"].items():
            if report["error"]:
                log.warning("%s was passed over, as it failed its trial: %s", group, report["error"])
        return errors_in(summary | {"trials": {}})
    errors = errors_in(summary)
    if summary["ended"] and not (errors or summary["bundle"].endswith(TRIAL_SUFFIX)):
        return ["not one epoch was finished in the run's time; give more --hours, or a smaller recipe"]
    return errors
