"""Keep every submission in scores.json, and the last good push in pushed.json. Nothing here needs a network.

A submission is never taken out of scores.json. Its entry changes only when more is learnt of its result.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from bihemi.errors import BihemiError, require
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import locked, write_json
from bihemi.storage.settings import Settings
from bihemi.storage.text import check_format_version, read_json

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
BY_HAND = "pushed by hand"  # stands for the bundle of a version of which there is no record


@dataclass(frozen=True)
class Submission:
    """One submission: what was sent, and what is known of its result."""

    kernel: str
    version: int
    reference: str | None  # Kaggle's number for it
    submitted_at: float | None  # in seconds since 1970; the earliest releases did not record it
    bundle: str
    contents: str | None
    validation: dict[str, Any] | None  # as the bundle's manifest has it
    published: dict[str, Any] | None  # likewise
    simulated: bool  # whether the project's data was simulated
    public: float | None = None
    private: float | None = None
    error: str | None = None  # why it has ended without a score

    @classmethod
    def of_push(cls, settings: Settings, record: dict[str, Any]) -> "Submission":
        """Return the submission that a push's record describes. An earlier release's record has fewer keys."""
        return cls(
            kernel=record["kernel"],
            version=record["version"],
            reference=record.get("submission"),
            submitted_at=record.get("submitted_at"),
            bundle=record["bundle"],
            contents=record.get("contents"),
            validation=record.get("validation"),
            published=record.get("published"),
            simulated=record.get("simulated", is_simulated(settings.raw_data_dir)),
        ).with_scores(record.get("scores") or {})

    @property
    def key(self) -> tuple[object, ...]:
        """What tells it from every other submission, whatever its result."""
        return self.kernel, self.version, self.reference, self.submitted_at

    @property
    def scores(self) -> dict[str, float]:
        """The scores that are known, by leaderboard."""
        by_board = {"public": self.public, "private": self.private}
        return {board: score for board, score in by_board.items() if score is not None}

    @property
    def status(self) -> str:
        """Whether it is "scored", "failed" or "pending"."""
        if self.scores:
            return "scored"
        return "failed" if self.error else "pending"

    def with_scores(self, scores: dict[str, float]) -> "Submission":
        """Return the submission with these scores added to those that it has."""
        known = self.scores | scores
        error = None if known else self.error
        return replace(self, public=known.get("public"), private=known.get("private"), error=error)

    def _description(self) -> str:
        unnamed = BY_HAND if self.bundle == BY_HAND else f"bundle {self.bundle}"
        parts = [self.contents or unnamed]
        if self.published and not self.published["is_whole"]:
            parts.append("only part of what earned the published scores")
        if self.simulated:
            parts.append("from a project with simulated data")
        return "; ".join(parts)

    def row(self) -> dict[str, Any]:
        """Return the submission as plain values for a table, a page or JSON. The date is in UTC."""
        validation = self.validation or {}
        published = self.published or {}
        date = None
        if self.submitted_at is not None:
            date = f"{datetime.fromtimestamp(self.submitted_at, UTC):%Y-%m-%d %H:%M}"
        return {
            "version": self.version,
            "date": date,
            "contents": self._description(),
            "validation": validation.get("kl"),
            "public": self.public,
            "private": self.private,
            "published_public": published.get("public"),
            "published_private": published.get("private"),
            "published_validation": published.get("validation"),
            "validation_of": validation.get("of"),
            "status": self.status,
            "error": self.error,
            "kernel": self.kernel,
            "reference": self.reference,
        }


def record_path(settings: Settings) -> Path:
    """Return the file that records the last kernel version that ran and was checked, and its last submission."""
    return settings.submission_dir / "pushed.json"


def scores_path(settings: Settings) -> Path:
    """Return the file that lists every submission."""
    return settings.submission_dir / "scores.json"


def _stored_submissions(path: Path) -> list[Submission]:
    if not path.exists():
        return []
    stored = read_json(path)
    check_format_version(path, stored.get("format_version"), FORMAT_VERSION)
    try:
        submissions = [Submission(**entry) for entry in stored["submissions"]]
        for submission in submissions:
            require(all(isinstance(score, int | float) for score in submission.scores.values()), "not a number")
            submission.row()
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise BihemiError(f"{path}: a submission in it is damaged; restore the file, or move it away") from None
    return submissions


def _recorded_submission(settings: Settings) -> Submission | None:
    """Return the submission in the last push's record, if it has one. An earlier release kept it only there."""
    path = record_path(settings)
    if not path.exists():
        return None
    try:
        submission = Submission.of_push(settings, read_json(path))
    except (BihemiError, KeyError, TypeError):  # a new push must be able to replace it
        log.warning("%s: it is damaged, so any score that only it holds is not listed", path)
        return None
    return submission if submission.reference or submission.scores else None


def _merged(submissions: list[Submission], new: Submission) -> list[Submission]:
    """Return the list with `new` at its end, or with its result filled in if it is there already."""
    by_key = {submission.key: submission for submission in submissions}
    known = by_key.get(new.key, new)
    by_key[new.key] = replace(known, error=new.error or known.error).with_scores(new.scores)
    return list(by_key.values())


def read_submissions(settings: Settings) -> list[Submission]:
    """Return every submission, the oldest first, and write nothing."""
    submissions = _stored_submissions(scores_path(settings))
    recorded = _recorded_submission(settings)
    return _merged(submissions, recorded) if recorded else submissions


def submission_rows(settings: Settings) -> list[dict[str, Any]]:
    """Return `Submission.row` of every submission, the oldest first, as far as it is known without asking Kaggle."""
    return [submission.row() for submission in read_submissions(settings)]


@contextmanager
def _after_saving(settings: Settings, new: Submission | None = None) -> Iterator[None]:
    """Save all that is known and `new` in scores.json, and keep other commands from both files during the block."""
    path = scores_path(settings)
    with locked(path):
        submissions = read_submissions(settings)
        if new:
            submissions = _merged(submissions, new)
        if submissions != _stored_submissions(path):
            write_json(path, {"format_version": FORMAT_VERSION, "submissions": list(map(asdict, submissions))})
        yield


def replace_push_record(settings: Settings, record: dict[str, Any] | None) -> None:
    """Put this record in the place of the last push's, whose submission is saved first. None leaves no record."""
    with _after_saving(settings):
        if record is None:
            record_path(settings).unlink(missing_ok=True)
        else:
            write_json(record_path(settings), record)


def keep(settings: Settings, submission: Submission, *, is_new: bool = False) -> None:
    """Save a submission, or what has been learnt of it. The last push's record is changed only if it is of that push.

    A new submission of a version that was pushed by hand becomes the record if no checked push has one.
    """
    path = record_path(settings)
    pushed = {"kernel": submission.kernel, "version": submission.version, "bundle": submission.bundle}
    sent = {"submission": submission.reference, "submitted_at": submission.submitted_at}
    with _after_saving(settings, submission):
        try:
            record = read_json(path)
        except BihemiError:  # there is none, or a warning has said that it is damaged
            record = {}
        if is_new and submission.bundle == BY_HAND and record.get("bundle", BY_HAND) == BY_HAND:
            record = pushed | {"validation": None}
        same_in_both = pushed if is_new else pushed | sent
        if all(record.get(key) == value for key, value in same_in_both.items()):
            write_json(path, record | sent | {"scores": submission.scores or None})
