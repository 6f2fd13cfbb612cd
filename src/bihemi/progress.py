"""Progress of long work: a bar where stderr is a terminal, and a log line now and then where it is not."""

import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any, TypeVar

from tqdm import tqdm

log = logging.getLogger(__name__)

T = TypeVar("T")
Show = Callable[[int, int], None]  # called with the work done and its total

QUIET_SECONDS = 2.0
_SHORTEST_GAP_SECONDS = 10.0
_LONGEST_GAP_SECONDS = 300.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"


def _time_left(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 5400:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} hours"


def _log_lines(title: str) -> Show:
    """Return a function that logs the progress now and then.

    The gaps between its lines grow with the time spent, so that hours of work do not fill a log.
    """
    started = monotonic()
    due = _SHORTEST_GAP_SECONDS

    def show(done: int, total: int) -> None:
        nonlocal due
        spent = monotonic() - started
        if spent >= due and 0 < done < total:
            percent = 100 * done // total
            if percent:
                log.info("%s: %d%%, about %s left", title, percent, _time_left(spent * (total - done) / done))
            else:  # the time so far is mostly that of starting, and says little about the rest
                log.info("%s: under 1%%", title)
            due = spent + min(max(spent / 2, _SHORTEST_GAP_SECONDS), _LONGEST_GAP_SECONDS)

    return show


@contextmanager
def progress_bar(title: str, *, at_once: bool = False) -> Iterator[Show]:
    """Yield a function to call with the work done and its total.

    Work that is soon over gets no bar, unless `at_once` is set.
    """
    if not sys.stderr.isatty():
        yield _log_lines(title)
        return
    started = monotonic()
    bar: Any = None

    def show(done: int, total: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif done < total and (at_once or monotonic() - started >= QUIET_SECONDS):
            # Steps can differ a hundredfold in cost, so only the mean rate since the start says what is left.
            options: dict[str, Any] = {"smoothing": 0, "miniters": 1, "mininterval": 1, "bar_format": _BAR}
            bar = stack.enter_context(tqdm(desc=title, total=total, initial=done, leave=False, **options))

    # The bar is made late, since a bar that merely waits to appear is drawn by any warning, and then never cleared.
    with ExitStack() as stack:
        yield show


def with_progress(items: Iterable[T], title: str, total: int, *, at_once: bool = True) -> Iterator[T]:
    """Yield the `items`, of which there are `total`, and show the progress as they are used up."""
    with progress_bar(title, at_once=at_once) as show:
        show(0, total)
        for done, item in enumerate(items, 1):
            yield item
            show(done, total)


def relayed_bars(title: str) -> Callable[[str], None]:
    """Return a function to call with each line that another program prints. It passes on that program's tqdm bars."""
    show = _log_lines(title)
    last_percent = 0

    def relay(line: str) -> None:
        nonlocal show, last_percent
        found = re.search(r"(\d+)%\|", line)
        if not found:
            return
        if sys.stderr.isatty():
            print(line, end="\r", file=sys.stderr)
            return
        percent = int(found[1])
        if percent < last_percent or percent == 0:  # the program has begun its next file
            show = _log_lines(title)
        last_percent = percent
        show(percent, 100)

    return relay
