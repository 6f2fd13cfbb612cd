"""How a command waits for Kaggle: it asks again and again, and keeps the user informed meanwhile."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta

from bihemi.delivery.laptop.command import LOG_IN, Arguments, LoginError, Reply, kaggle
from bihemi.errors import BihemiError, one_line

log = logging.getLogger(__name__)

_REFUSED_MINUTES = 45  # the command renews a login only when it has been expired for 30


def stopwatch() -> Callable[[], float]:
    """Return a function that gives the hours since this call."""
    started = time.monotonic()
    return lambda: (time.monotonic() - started) / 3600


def time_in(hours: float) -> str:
    """Return the time that it will be in so many hours by this computer's clock, as "Tue 14:20 (in 3.5 hours)"."""
    then = datetime.now().astimezone() + timedelta(hours=hours)
    span = f"{hours:.1f} hours" if hours >= 1 else f"{60 * hours:.0f} min"
    return f"{then:%a %H:%M} (in {span})"


def pauses(minutes: float) -> Iterator[None]:
    """Yield again and again, less and less often, until the caller stops or the time is up."""
    deadline = time.monotonic() + 60 * minutes
    pause_seconds = 1.0
    while True:
        yield
        if time.monotonic() + pause_seconds > deadline:
            return
        time.sleep(pause_seconds)
        pause_seconds = min(30, 1.5 * pause_seconds)


def poll(arguments: Arguments, minutes: float, *, running: bool = False) -> Iterator[Reply]:
    """Run a `kaggle` command again and again, for at most so many minutes, and yield each reply.

    While something is `running` on Kaggle, a refused login is only a failed poll, unless it stays refused.
    """
    refused_since = None
    for _ in pauses(minutes):
        reply = kaggle(arguments, timeout=120, running=running)
        if not (running and reply.refused):
            refused_since = None
        elif refused_since is None:
            refused_since = time.monotonic()
            log.warning(
                "Kaggle refuses your login, which does not affect what is running there; still waiting, since an "
                "expired login renews itself within 30 minutes, or at once with `kaggle auth login`"
            )
        elif time.monotonic() - refused_since > 60 * _REFUSED_MINUTES:
            raise LoginError(f"Kaggle has refused your login for {_REFUSED_MINUTES} minutes; {LOG_IN}")
        yield reply


class Notices:
    """What one wait tells the user: each kind of trouble once, and a reminder every so many `minutes`."""

    def __init__(self, minutes: float) -> None:
        self.minutes = minutes
        self.hours_since_reminder = stopwatch()
        self.warned_of: set[str] = set()

    def cannot_get(self, what: str, reply: Reply) -> None:
        """Warn that Kaggle does not give `what`, unless this wait has said so before."""
        if what not in self.warned_of:
            self.warned_of.add(what)
            cause = f" ({reply.reason})" if reply.code > 0 else ""
            log.warning("%s cannot be had from Kaggle for now%s; still waiting", what, cause)

    def remind(self, text: str) -> None:
        """Log the text if the last reminder is long enough ago."""
        if 60 * self.hours_since_reminder() >= self.minutes:
            self.hours_since_reminder = stopwatch()
            log.info("%s", text)


@contextmanager
def with_resume_hint(hint: str) -> Iterator[None]:
    """Show the hint if an error or Ctrl-C ends the block. It says what is safe on Kaggle, and how to get back to it."""
    try:
        yield
    except KeyboardInterrupt:
        log.info("%s", hint)
        raise
    except BihemiError as error:
        raise BihemiError(f"{error}. {hint}") from error
    except OSError as error:
        raise BihemiError(f"{error.filename or 'kaggle'}: {one_line(error)}. {hint}") from error
