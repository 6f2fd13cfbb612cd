"""Say once what is wrong with many of a study's files, with their number and a few of their names."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from sys import maxsize

from bihemi.errors import BihemiError

_MOST_NAMES = 3
_ABOUT_A_FILE = re.compile(r"(?P<file>.+?)(,? (line|row) \d+)?: (?P<cause>.+)")
# Numbers, names and what stands in brackets may differ between two reports of one fault.
_DETAILS = re.compile(r"((\([^()]*\)|[^\s;]*[\dA-Z][^\s;]*)[ ,]*)+")


def merged(messages: Iterable[str]) -> list[str]:
    """Return one message for each kind of fault. Each of `messages` starts with its file and a colon."""
    first_messages: dict[str, str] = {}
    files: dict[str, list[str]] = {}
    for message in messages:
        parts = _ABOUT_A_FILE.fullmatch(message)
        kind = _DETAILS.sub("", parts["cause"]) if parts else message
        file = parts["file"] if parts else ""
        first_messages.setdefault(kind, message)
        files.setdefault(kind, []).append(file)
    lines = []
    for kind, message in first_messages.items():
        _, *others = dict.fromkeys(files[kind])
        if others:
            names = ", ".join(others[:_MOST_NAMES])
            rest = f" and {len(others) - _MOST_NAMES} more" if len(others) > _MOST_NAMES else ""
            lines.append(f"{message} ({len(others) + 1} files are like this, also {names}{rest})")
        else:
            lines.append(message)
    return lines


def merged_error(errors: Iterable[BihemiError]) -> BihemiError:
    """Return an error that has one line for each kind of fault among `errors`."""
    messages = [line for error in errors for line in str(error).splitlines()]
    return BihemiError("\n".join(merged(messages)))


@contextmanager
def merged_errors() -> Iterator[None]:
    """Merge the lines of an error from the block, which may have one for each job that failed."""
    try:
        yield
    except BihemiError as error:
        raise merged_error([error]) from None


@contextmanager
def merged_warnings() -> Iterator[None]:
    """Hold back the package's messages until the block ends, and then give one warning of each kind."""
    logger = logging.getLogger("bihemi")
    held = BufferingHandler(capacity=maxsize)
    handlers = logger.handlers
    propagates = logger.propagate
    logger.handlers = [held]
    logger.propagate = False
    try:
        yield
    finally:
        logger.handlers = handlers
        logger.propagate = propagates
        warnings = []
        for record in held.buffer:
            if record.levelno == logging.WARNING:
                warnings.append(record.getMessage())
            else:
                logger.handle(record)
        for message in merged(warnings):
            logger.warning("%s", message)
