"""The exception that users see, and the kinds of it that callers tell apart."""

from collections.abc import Iterable


class BihemiError(Exception):
    """A problem that the user can fix. Each line names a file, the cause and the remedy."""


class WriteError(BihemiError):
    """The fault is with the place that was written to, and not with what was read."""


class JobError(BihemiError):
    """A job failed without naming a file, so the message names the job. `cause` is the rest of it."""

    def __init__(self, job: str, cause: str) -> None:
        super().__init__(job, cause)
        self.job = job
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.job}: {self.cause}"


def require(condition: object, message: str) -> None:
    """Check a configuration value; the recipe loader adds the file's name to the message."""
    if not condition:
        raise ValueError(message)


def one_line(error: BaseException) -> str:
    """Return the first line of a library's error, cut down to fit inside one of our messages."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    message = str(error).strip()
    if not message:
        message = type(error).__name__
    return message.splitlines()[0][:200]


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first `most` items by commas for a message. Control characters from users' files are escaped."""
    texts = [text if text.isprintable() else repr(text) for text in map(str, items)]
    shown = ", ".join(text[:80] for text in texts[:most])
    if not shown:
        shown = "none"
    if len(texts) > most:
        return f"{shown} and {len(texts) - most} more"
    return shown


def counted(number: int, noun: str) -> str:
    """Return a number with its noun for a message, as in "1 member" and "3 members"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"
