"""A bar with the time left, for work that may take a moment or hours."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yields what to call with the work done and its total."""
    # Members differ a hundredfold in cost, so only the mean rate since the start says what is left.
    shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} done, {remaining} left"
    with tqdm(desc=title, bar_format=shape, smoothing=0, miniters=1, mininterval=1, delay=QUIET_SECONDS) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show
