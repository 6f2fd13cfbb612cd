"""Submit a kernel version and wait for its score. This is the only step that spends a submission."""

import logging
import re
from typing import Any

from bihemi.delivery.laptop.command import RULES, Arguments, LoginError, Reply, kaggle, poll, reassuring
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.delivery.laptop.push import record_path
from bihemi.delivery.names import COMPETITION, Purpose
from bihemi.errors import BihemiError
from bihemi.storage.atomic import locked, write_json
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

_WAIT_MINUTES = 12 * 60
_NO_SCORE = "Kaggle finished the submission without a score, which is a failure; see the competition's submissions page"


def inference_kernel(settings: Settings) -> str:
    return f"{owner_of(settings)}/{Purpose('inference', settings.kaggle_prefix).kernel}"


def pushed_kernel(settings: Settings, version: int | None) -> dict[str, Any] | None:
    """The record of the last push, or a new one for a `version` that was pushed by hand."""
    record = read_json(record_path(settings)) if record_path(settings).exists() else None
    if version is None or (record and record["version"] == version):
        return record
    return {
        "kernel": inference_kernel(settings),
        "version": version,
        "bundle": "pushed by hand",
        "validation": None,
    }


def submit_command(kernel: str, version: object, message: str) -> Arguments:
    return [
        "competitions",
        "submit",
        COMPETITION,
        "-k",
        kernel,
        "-v",
        str(version),
        "-f",
        "submission.csv",
        "-m",
        message,
        "--wait",
    ]


def _scores(reply: Reply) -> dict[str, float]:
    found = re.findall(r"(?i)(public|private) score: *(\d+(?:\.\d+)?)", reply.text)
    return {board.lower(): float(score) for board, score in found}


def _follow(settings: Settings, reference: str) -> dict[str, float]:
    again = settings.command("kaggle submit")
    with reassuring(f"The submission is safe on Kaggle: `{again}` goes on waiting for it, and spends nothing"):
        for reply in poll(["competitions", "submission", reference], _WAIT_MINUTES, running=True):
            if reply.says(r"Status: +(ERROR|COMPLETE)"):
                break
        else:
            raise reply.error("no score yet")
    if reply.says(r"Status: +ERROR"):
        raise reply.error("the hidden run failed, and Kaggle shows no log of it")
    if not _scores(reply):
        raise BihemiError(_NO_SCORE)
    return _scores(reply)


def submit(settings: Settings, version: int | None, message: str | None, again: bool) -> tuple[dict[str, float], Any]:
    """The leaderboard scores and the local validation score. A version is submitted once, unless `again`."""
    with locked(record_path(settings)):
        record = pushed_kernel(settings, version)
        if record is None:
            raise BihemiError(
                f"{record_path(settings)}: no kernel has been pushed and checked; run `bihemi kaggle push`"
            )
        if record.get("submission") and not again:
            log.info("version %s was already submitted; fetching that result (--again submits anew)", record["version"])
            return record.get("scores") or _follow(settings, record["submission"]), record["validation"]
        record |= {"submission": None, "scores": None}

        def remember(line: str) -> None:
            if reference := re.match(r"Submission ref: (\d+)", line):  # at once, in case the wait is interrupted
                record["submission"] = reference[1]
                write_json(record_path(settings), record)
                log.info("submitted; the hidden run takes up to 9 hours")

        arguments = submit_command(record["kernel"], record["version"], message or f"bihemi {record['bundle']}")
        try:
            reply = kaggle(arguments, on_line=remember)
        except LoginError:
            if not record["submission"]:
                raise
            reply = Reply(arguments, 1, "")  # the login expired during the command's own wait
        if reply.says("failed to score"):
            raise reply.error("the hidden run failed, and Kaggle shows no log of it")
        if reply.says("Submission scored") and not _scores(reply):
            raise BihemiError(_NO_SCORE)
        if not _scores(reply) and not record["submission"]:
            raise reply.error(RULES if reply.http("403") else "look at your submissions page before you try again")
        scores = _scores(reply) or _follow(settings, record["submission"])  # a failed poll ends the command's own wait
        if record["submission"] and "private" not in scores:
            details = kaggle(["competitions", "submission", record["submission"]], timeout=120, running=True)
            scores = _scores(details) | scores
        write_json(record_path(settings), record | {"scores": scores})
        return scores, record["validation"]
