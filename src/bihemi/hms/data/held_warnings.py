"""Collect a job's warnings, so that those of many files and processes can be merged into one of each kind."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that gets this thread's warnings in place of the log. Progress and other threads are not held."""
    warnings: list[str] = []
    thread = threading.get_ident()

    def lets_through(record: logging.LogRecord) -> bool:
        is_held = record.levelno == logging.WARNING and record.thread == thread and record.name.startswith("bihemi")
        if is_held:
            warnings.append(record.getMessage())
        return not is_held

    candidates = [*logging.getLogger("bihemi").handlers, *logging.getLogger().handlers, logging.lastResort]
    handlers = [handler for handler in candidates if handler]
    for handler in handlers:
        handler.addFilter(lets_through)
    try:
        yield warnings
    finally:
        for handler in handlers:
            handler.removeFilter(lets_through)
