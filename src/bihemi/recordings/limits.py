"""The limits on a recording, which stop a damaged header before it costs hours or all the memory."""

import logging
from pathlib import Path

from bihemi.errors import BihemiError

log = logging.getLogger(__name__)

MAX_DAYS = 30  # longer than any stay in a monitoring unit
MAX_SFREQ = 20_000  # above BioSemi's 16,384 Hz
MAX_CHANNELS = 1_024  # four times the densest usual cap
LOWEST_SFREQ = 50  # a slower recording lacks part of the band, up to 20 Hz, that the networks read


def check_size(path: Path, n_chans: int, n_times: int, sfreq: float) -> None:
    """Refuse a recording that is over a limit."""
    if not 0 < sfreq <= MAX_SFREQ:
        raise BihemiError(f"{path}: a rate of {sfreq:g} Hz is outside 0 to {MAX_SFREQ:,} Hz; check or lower the rate")
    if n_chans > MAX_CHANNELS:
        raise BihemiError(f"{path}: {n_chans:,} channels is over the limit of {MAX_CHANNELS:,}; export fewer")
    if n_times / sfreq > MAX_DAYS * 86_400:
        raise BihemiError(f"{path}: it is longer than the limit of {MAX_DAYS} days; split it")


def lacks_too_much(claimed: int, held: float) -> bool:
    """Whether more is missing than a crash explains: over a tenth, and over two records."""
    return claimed - held > max(2, claimed // 10)


def check_whole(path: Path, claimed: int, held: float, what: str) -> None:
    """Compare the count of `what` (samples or records) that a header claims with the count that the file holds.

    A crash costs the end of a file, and gets a warning. Far too few means a broken copy, which is an error.
    """
    if lacks_too_much(claimed, held):
        raise BihemiError(
            f"{path}: its header claims {claimed:,} {what} but the file holds {int(held):,}; copy or export it again"
        )
    if held >= 1 and (claimed > held or held % 1):
        log.warning("%s: its end is torn off; read the %s whole %s", path, f"{int(held):,}", what)
