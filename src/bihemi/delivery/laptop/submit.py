"""Submit a kernel version and wait for its score. This is the only step that spends a submission."""

import logging
import re
import time
from dataclasses import replace

from bihemi.delivery.laptop.account import page_of
from bihemi.delivery.laptop.bundle import current_bundle_id
from bihemi.delivery.laptop.command import ACCEPT_RULES, Arguments, LoginError, Reply, kaggle
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.delivery.laptop.polling import Notices, poll, time_in, with_resume_hint
from bihemi.delivery.laptop.results import details_command, has_ended, scores_in, with_result
from bihemi.delivery.laptop.scores import BY_HAND, Submission, keep, read_submissions, record_path
from bihemi.delivery.names import COMPETITION, MOST_HOURS, Purpose
from bihemi.errors import BihemiError
from bihemi.storage.atomic import locked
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


def pushed_kernel(settings: Settings, version: int | None) -> Submission | None:
    """Return the last submission of a version, by default of the last good push, or None if there is no such push.

    If the version has not been submitted, the result says what would be sent, and has no reference.
    """
    submissions = read_submissions(settings)
    path = record_path(settings)
    if path.exists():
        try:
            last_push = Submission.of_push(settings, read_json(path))
        except (KeyError, TypeError):
            raise BihemiError(f"{path}: it is damaged; delete it, and push again or give --version") from None
        if version in (None, last_push.version):
            return next((each for each in submissions if each.key == last_push.key), last_push)
    if version is None:
        return None
    kernel = inference_kernel(settings)
    earlier = [each for each in submissions if each.kernel == kernel and each.version == version]
    if earlier:
        return earlier[-1]
    return Submission.of_push(settings, {"kernel": kernel, "version": version, "bundle": BY_HAND, "simulated": False})


def submit_command(kernel: str, version: object, message: str) -> Arguments:
    """Return the `kaggle` command that submits a version of a kernel and waits for its score."""
    options = ["-k", kernel, "-v", str(version), "-f", "submission.csv", "-m", message, "--wait"]
    return ["competitions", "submit", COMPETITION, *options]


def _not_submitted(reply: Reply, draft: Submission) -> BihemiError:
    """Return the error for a submission that Kaggle did not take, with the likely causes, since Kaggle says little."""
    limits = kaggle(["competitions", "submission-limits", COMPETITION], timeout=120, running=True)
    # Both counts are 0 for an account that has not joined the competition.
    if limits.says(r"Remaining today: 0\b") and limits.says(r"Submissions today: [1-9]"):
        causes = "today's submissions are used up, so try again tomorrow"
    else:
        spent = "" if limits.says(r"Remaining today: [1-9]") else "that today's submissions are used up; "
        causes = (
            f"the likely causes are that you have yet to {ACCEPT_RULES}; {spent}that version {draft.version} has "
            "not ended with a submission.csv; or that Kaggle takes no late submission from its command"
        )
    doubt = ""
    if not reply.http("4.."):  # only that is a clear refusal
        doubt = f"it may have arrived, so first see your submissions page ({_SUBMISSIONS_PAGE}); "
    by_hand = f"To submit by hand, open version {draft.version} at {page_of(draft.kernel)} and use its button"
    return reply.error(f"{doubt}{causes}. {by_hand}")


def _expected_end(submission: Submission) -> str:
    """Return a line that says by when the score should come."""
    now = time.time()
    submitted_at = submission.submitted_at or now  # a record of an earlier release does not have it
    hours = MOST_HOURS - (now - submitted_at) / 3600
    if hours <= 0:
        return f"waiting for the score, which is overdue: the hidden run takes up to {MOST_HOURS:g} hours"
    return f"waiting for the score; the hidden run should end by {time_in(hours)} at the latest"


def _wait_for_result(settings: Settings, submission: Submission) -> Submission:
    """Poll a submission until it has ended, and return it with its result."""
    again = settings.command(f"kaggle submit --version {submission.version}")
    notices = Notices(_REMINDER_MINUTES)
    with with_resume_hint(f"The submission is safe on Kaggle: `{again}` goes on waiting for it, and spends nothing"):
        for reply in poll(details_command(submission), _WAIT_MINUTES, running=True):
            if has_ended(reply):
                return with_result(submission, reply)
            if reply.code and not reply.refused:
                notices.cannot_get("the submission's status", reply)
            notices.remind(_expected_end(submission))
        raise reply.error("no score yet")


def _send(settings: Settings, draft: Submission, message: str) -> tuple[Submission, Reply]:
    """Submit, and wait for as long as the command does. Return the new submission and the command's reply."""
    notices = Notices(_REMINDER_MINUTES)
    submission = replace(draft, reference=None, submitted_at=time.time(), public=None, private=None, error=None)

    def on_line(line: str) -> None:
        nonlocal submission
        reference = re.match(r"Submission ref: (\d+)", line)
        if reference:  # it is saved at once, in case the wait is interrupted
            submission = replace(submission, reference=reference[1])
            keep(settings, submission, is_new=True)
            log.info("submitted version %s; %s", submission.version, _expected_end(submission))
        elif submission.reference:  # the command prints a line for each of its polls
            notices.remind(_expected_end(submission))

    arguments = submit_command(draft.kernel, draft.version, message)
    try:
        reply = kaggle(arguments, on_line=on_line)
    except LoginError:
        if not submission.reference:
            raise
        reply = Reply(arguments, 1, "")  # the login expired during the command's own wait
    return submission, reply


def _result(settings: Settings, submission: Submission, reply: Reply) -> Submission:
    """Return the submission with its result, given the reply to the command that submitted."""
    if reply.says("failed to score"):
        return with_result(submission, reply)
    if not reply.says("Submission scored"):
        if not submission.reference:
            raise _not_submitted(reply, submission)
        return _wait_for_result(settings, submission)  # a failed poll ends the command's own wait
    # Only the details have the private score, or the reason why there is no score.
    details = kaggle(details_command(submission), timeout=120, running=True) if submission.reference else reply
    return with_result(submission, details).with_scores(scores_in(reply))


def submit(settings: Settings, version: int | None, message: str | None, again: bool) -> Submission:
    """Submit a kernel version, by default the last good push, and return the submission with its scores.

    A version that was submitted before is not submitted again, unless `again`. Its result is fetched instead.
    """
    chosen = pushed_kernel(settings, version)
    push = settings.command("kaggle push")
    if chosen is None:
        raise BihemiError(f"{record_path(settings)}: no kernel has been pushed and checked; run `{push}`")
    if version is None and current_bundle_id(settings) not in (None, chosen.bundle):
        log.warning(
            "the bundle here has changed since version %s was pushed; `%s` uploads the new one", chosen.version, push
        )
    # Only this version is locked, so that a newer one can be pushed and submitted during the wait.
    with locked(settings.submission_dir / f"submit-{chosen.version}"):
        submission = pushed_kernel(settings, chosen.version) or chosen  # another command may have sent it meanwhile
        if again or not submission.reference:
            submission, reply = _send(settings, submission, message or f"bihemi {submission.bundle}")
            submission = _result(settings, submission, reply)
        else:
            log.info("version %s was already submitted; fetching that result (--again submits anew)", chosen.version)
            if not submission.scores:
                submission = _wait_for_result(settings, submission)
        keep(settings, submission)
    if submission.error:
        raise BihemiError(
            "the submission ended without a score, and its hidden run shows no log. "
            f"{submission.error} (see {_SUBMISSIONS_PAGE})"
        )
    return submission
