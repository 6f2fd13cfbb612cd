"""Submit a kernel version and wait for its score. This is the only step that spends a submission."""

import logging
import re
import time
from typing import Any

from bihemi.delivery.laptop.account import page_of
from bihemi.delivery.laptop.bundle import current_bundle_id
from bihemi.delivery.laptop.command import ACCEPT_RULES, Arguments, LoginError, Reply, kaggle
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.delivery.laptop.polling import Notices, poll, time_in, with_resume_hint
from bihemi.delivery.laptop.push import record_path
from bihemi.delivery.names import COMPETITION, MOST_HOURS, Purpose
from bihemi.errors import BihemiError
from bihemi.storage.atomic import locked, write_json
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

_WAIT_MINUTES = 12 * 60
_REMINDER_MINUTES = 30
_SUBMISSIONS_PAGE = f"https://www.kaggle.com/competitions/{COMPETITION}/submissions"


def inference_kernel(settings: Settings) -> str:
    """Return the name of the kernel that predicts, as OWNER/SLUG."""
    purpose = Purpose("inference", settings.kaggle_prefix)
    return f"{owner_of(settings)}/{purpose.kernel}"


def pushed_kernel(settings: Settings, version: int | None) -> dict[str, Any] | None:
    """Return the record of the last push if there is one, or a new record for a `version` that was pushed by hand."""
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
    """Return the `kaggle` command that submits a version of a kernel and waits for its score."""
    options = ["-k", kernel, "-v", str(version), "-f", "submission.csv", "-m", message, "--wait"]
    return ["competitions", "submit", COMPETITION, *options]


def _details_command(record: dict[str, Any]) -> Arguments:
    return ["competitions", "submission", record["submission"]]


def _scores(reply: Reply) -> dict[str, float]:
    """Return the scores in a reply, by leaderboard. A score must start its line, as the user's message is there too."""
    found = re.findall(r"(?im)^(?:Submission scored\. )? *(public|private) score: *(\d+(?:\.\d+)?)", reply.text)
    return {board.lower(): float(score) for board, score in found}


def _no_score(reply: Reply) -> BihemiError:
    """Return the error for a submission that has ended without a score, whether as complete or as failed."""
    found = reply.says(r"(?ms)^ *Error: +(.+?)(?=^ *Public Score:|\Z)")
    reason = "Kaggle gives no reason"
    if found:
        in_one_line = " ".join(found[1].split())
        reason = f"Kaggle's reason is: {in_one_line[:500]}"
    return BihemiError(
        f"the submission ended without a score, and its hidden run shows no log. {reason} (see {_SUBMISSIONS_PAGE})"
    )


def _not_submitted(reply: Reply, record: dict[str, Any]) -> BihemiError:
    """Return the error for a submission that Kaggle did not take, with the likely causes, since Kaggle says little."""
    limits = kaggle(["competitions", "submission-limits", COMPETITION], timeout=120, running=True)
    # Both counts are 0 for an account that has not joined the competition.
    if limits.says(r"Remaining today: 0\b") and limits.says(r"Submissions today: [1-9]"):
        causes = "today's submissions are used up, so try again tomorrow"
    else:
        spent = "" if limits.says(r"Remaining today: [1-9]") else "that today's submissions are used up; "
        causes = (
            f"the likely causes are that you have yet to {ACCEPT_RULES}; {spent}that version {record['version']} has "
            "not ended with a submission.csv; or that Kaggle takes no late submission from its command"
        )
    doubt = ""
    if not reply.http("4.."):  # only that is a clear refusal
        doubt = f"it may have arrived, so first see your submissions page ({_SUBMISSIONS_PAGE}); "
    by_hand = f"To submit by hand, open version {record['version']} at {page_of(record['kernel'])} and use its button"
    return reply.error(f"{doubt}{causes}. {by_hand}")


def _expected_end(record: dict[str, Any]) -> str:
    """Return a line that says by when the score should come."""
    now = time.time()
    submitted_at = record.get("submitted_at", now)  # a record of an earlier release does not have it
    hours = MOST_HOURS - (now - submitted_at) / 3600
    if hours <= 0:
        return f"waiting for the score, which is overdue: the hidden run takes up to {MOST_HOURS:g} hours"
    return f"waiting for the score; the hidden run should end by {time_in(hours)} at the latest"


def _wait_for_scores(settings: Settings, record: dict[str, Any]) -> dict[str, float]:
    """Poll the record's submission until it has ended, and return its scores."""
    again = settings.command("kaggle submit")
    notices = Notices(_REMINDER_MINUTES)
    with with_resume_hint(f"The submission is safe on Kaggle: `{again}` goes on waiting for it, and spends nothing"):
        for reply in poll(_details_command(record), _WAIT_MINUTES, running=True):
            if reply.says(r"Status: +(ERROR|COMPLETE)"):
                break
            if reply.code and not reply.refused:
                notices.cannot_get("the submission's status", reply)
            notices.remind(_expected_end(record))
        else:
            raise reply.error("no score yet")
    scores = _scores(reply)
    if reply.says(r"Status: +ERROR") or not scores:
        raise _no_score(reply)
    return scores


def _send(settings: Settings, record: dict[str, Any], message: str) -> Reply:
    """Submit, and wait for as long as the command does. The submission's reference goes into `record`."""
    notices = Notices(_REMINDER_MINUTES)

    def on_line(line: str) -> None:
        reference = re.match(r"Submission ref: (\d+)", line)
        if reference:  # it is saved at once, in case the wait is interrupted
            record.update(submission=reference[1], submitted_at=time.time())
            write_json(record_path(settings), record)
            log.info("submitted version %s; %s", record["version"], _expected_end(record))
        elif record["submission"]:  # the command prints a line for each of its polls
            notices.remind(_expected_end(record))

    arguments = submit_command(record["kernel"], record["version"], message)
    try:
        return kaggle(arguments, on_line=on_line)
    except LoginError:
        if not record["submission"]:
            raise
        return Reply(arguments, 1, "")  # the login expired during the command's own wait


def _result(settings: Settings, record: dict[str, Any], reply: Reply) -> dict[str, float]:
    """Return the scores, given the reply to the command that submitted."""
    if reply.says("failed to score"):
        raise _no_score(reply)
    if not reply.says("Submission scored"):
        if not record["submission"]:
            raise _not_submitted(reply, record)
        return _wait_for_scores(settings, record)  # a failed poll ends the command's own wait
    # Only the details have the private score, or the reason why there is no score.
    details = kaggle(_details_command(record), timeout=120, running=True) if record["submission"] else reply
    scores = _scores(details) | _scores(reply)
    if not scores:
        raise _no_score(details)
    return scores


def submit(settings: Settings, version: int | None, message: str | None, again: bool) -> tuple[dict[str, float], Any]:
    """Submit a kernel version, by default the last good push, and return its leaderboard and validation scores.

    A version that was submitted before is not submitted again, unless `again`. Its result is fetched instead.
    """
    with locked(record_path(settings)):
        record = pushed_kernel(settings, version)
        push = settings.command("kaggle push")
        if record is None:
            raise BihemiError(f"{record_path(settings)}: no kernel has been pushed and checked; run `{push}`")
        if version is None and current_bundle_id(settings) not in (None, record["bundle"]):
            log.warning(
                "the bundle here has changed since version %s was pushed; `%s` uploads the new one",
                record["version"],
                push,
            )
        if record.get("submission") and not again:
            log.info("version %s was already submitted; fetching that result (--again submits anew)", record["version"])
            scores = record.get("scores")
            if not scores:
                scores = _wait_for_scores(settings, record)
            return scores, record["validation"]
        record |= {"submission": None, "scores": None}
        reply = _send(settings, record, message or f"bihemi {record['bundle']}")
        scores = _result(settings, record, reply)
        write_json(record_path(settings), record | {"scores": scores})
        return scores, record["validation"]
