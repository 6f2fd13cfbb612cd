"""The package's messages go to stderr, between progress bars."""

import logging
import sys
import threading

from tqdm import tqdm

_warned, _warning = set[str](), threading.Lock()


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), file=sys.stderr)


def log_to_stderr() -> None:
    logger = logging.getLogger("bihemi")
    if not logger.handlers:
        logger.addHandler(_Handler())
        logger.setLevel(logging.INFO)


def warn_once(logger: logging.Logger, message: str) -> None:
    """For what is met again and again within one command, such as a fault in a table that every job reads."""
    with _warning:
        if message not in _warned:
            _warned.add(message)
            logger.warning("%s", message)


def forget_warnings() -> None:
    """A new command begins."""
    _warned.clear()
