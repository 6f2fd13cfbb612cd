"""Read a submission's result in Kaggle's replies, and fill in the scores that came while no command was waiting."""

import json
import logging
import re
from contextlib import suppress
from dataclasses import replace

from bihemi.delivery.laptop.command import Arguments, Reply, kaggle
from bihemi.delivery.laptop.scores import Submission, keep, read_submissions
from bihemi.delivery.names import COMPETITION
from bihemi.errors import BihemiError, one_line
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)

_LIST_COMMAND = ["competitions", "submissions", COMPETITION, "--format", "json"]
_PATIENCE_SECONDS = 30


def details_command(submission: Submission) -> Arguments:
    """Return the `kaggle` command that asks for a submission's status and scores."""
    return ["competitions", "submission", str(submission.reference)]


def has_ended(details: Reply) -> bool:
    """Return whether the reply to `details_command` says that the hidden run is over, with or without a score."""
    return bool(details.says(r"(?m)^ *Status: +(ERROR|COMPLETE)"))


def scores_in(reply: Reply) -> dict[str, float]:
    """Return the scores in a reply, by leaderboard. A score must start its line, as the user's message is there too."""
    if reply.says(r"(?m)^ *Status: +ERROR"):
        return {}
    found = re.findall(r"(?im)^(?:Submission scored\. )? *(public|private) score: *(\d+(?:\.\d+)?)", reply.text)
    return {board.lower(): float(score) for board, score in found}


def with_result(submission: Submission, reply: Reply) -> Submission:
    """Return a submission that has ended with the scores in the reply, or else with Kaggle's reason for giving none."""
    found = reply.says(r"(?ms)^ *Error: +(.+?)(?=^ *Public Score:|\Z)")
    reason = "Kaggle gives no reason"
    if found:
        in_one_line = " ".join(found[1].split())
        reason = f"Kaggle's reason is: {in_one_line[:500]}"
    return replace(submission, error=reason).with_scores(scores_in(reply))


def _listed_scores() -> dict[str, dict[str, float]]:
    """Return the scores of the account's latest submissions by their references, as far as Kaggle gives them."""
    reply = kaggle(_LIST_COMMAND, timeout=_PATIENCE_SECONDS, running=True)
    json_list = reply.says(r"(?s)\[\s*\{.*\}\s*\]")
    listed = {}
    with suppress(KeyError, TypeError, ValueError):
        for entry in json.loads(json_list[0] if json_list else "[]"):
            texts = {board: entry.get(f"{board}Score") for board in ("public", "private")}
            listed[str(entry["ref"])] = {board: float(text) for board, text in texts.items() if text}
    return listed


def _ask_about(settings: Settings, submissions: list[Submission]) -> None:
    """Save what Kaggle knows of these submissions. Raise at the first question that gets no answer."""
    listed = _listed_scores()
    for submission in submissions:
        scores = listed.get(str(submission.reference))
        if scores:
            keep(settings, submission.with_scores(scores))
            continue
        # The list has only the latest 20, and never says why one has failed.
        details = kaggle(details_command(submission), timeout=_PATIENCE_SECONDS, running=True)
        if has_ended(details):
            keep(settings, with_result(submission, details))
        elif details.code and not details.http("403|404"):  # those two are about this submission alone
            raise BihemiError(details.reason)


def fill_in_late_scores(settings: Settings) -> None:
    """Ask Kaggle about the submissions that lack a score and have not failed. If it does not answer, only warn."""
    submissions = read_submissions(settings)
    incomplete = [each for each in submissions if each.reference and not each.error and len(each.scores) < 2]
    if not incomplete:
        return
    try:
        _ask_about(settings, incomplete[::-1])
    except (BihemiError, OSError) as error:
        log.warning("late scores could not be filled in (%s); these are the ones on record", one_line(error))
