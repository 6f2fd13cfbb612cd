"""A bar with the time left, for work that may take a moment or hours."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tqdm import tqdm

QUIET_SECONDS = 2.0
_SHAPE = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yields what to call with the work done and its total."""
    started = time.monotonic()
    bar: Any = None

    def show(done: int, total: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif done < total and time.monotonic() - started >= QUIET_SECONDS:
            # Members differ a hundredfold in cost, so only the mean rate since the start says what is left.
            options: dict[str, Any] = {"smoothing": 0, "miniters": 1, "mininterval": 1, "bar_format": _SHAPE}
            bar = stack.enter_context(tqdm(desc=title, total=total, initial=done, **options))

    # Made late, since a bar that merely waits to appear is drawn by any warning, and then never cleared.
    with ExitStack() as stack:
        yield show
