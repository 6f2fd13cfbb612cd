"""The package's messages go to stderr, between progress bars."""

import logging
import sys
import threading

from tqdm import tqdm

_warned: set[str] = set()
_warned_lock = threading.Lock()


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def log_to_stderr() -> None:
    """Send the package's messages to stderr, unless its logger already has a handler."""
    logger = logging.getLogger("bihemi")
    if not logger.handlers:
        logger.addHandler(_Handler())
        logger.setLevel(logging.INFO)


def warn_once(logger: logging.Logger, message: str) -> None:
    """Log a warning unless this command has given it already, as for a fault in a table that every job reads."""
    with _warned_lock:
        if message not in _warned:
            _warned.add(message)
            logger.warning("%s", message)


def forget_warnings() -> None:
    """Let `warn_once` give every warning again, because a new command begins."""
    _warned.clear()
