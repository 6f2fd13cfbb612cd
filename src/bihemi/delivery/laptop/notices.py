"""What a long wait tells the user: each trouble once, and now and then when it should end."""

import logging
from datetime import datetime, timedelta

from bihemi.delivery.laptop.command import Reply, stopwatch

log = logging.getLogger(__name__)


def time_in(hours: float) -> str:
    """Such as "Tue 14:20 (in 3.5 hours)", by this computer's clock."""
    span = f"{hours:.1f} hours" if hours >= 1 else f"{60 * hours:.0f} min"
    return f"{datetime.now().astimezone() + timedelta(hours=hours):%a %H:%M} (in {span})"


class Notices:
    """Of one wait, with a reminder every so many `minutes`."""

    def __init__(self, minutes: float) -> None:
        self.minutes, self.since_reminder = minutes, stopwatch()
        self.missed: set[str] = set()

    def cannot_get(self, what: str, reply: Reply) -> None:
        """Say so the first time only."""
        if what not in self.missed:
            self.missed.add(what)
            cause = f" ({reply.reason})" if reply.code > 0 else ""
            log.warning("%s cannot be had from Kaggle for now%s; still waiting", what, cause)

    def remind(self, text: str) -> None:
        """Say this if the last reminder is long enough ago."""
        if 60 * self.since_reminder() >= self.minutes:
            self.since_reminder = stopwatch()
            log.info("%s", text)
