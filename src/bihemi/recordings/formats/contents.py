"""What every format's reader returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from bihemi.recordings.channels import Channel
from bihemi.recordings.pauses import Note, Pause


@dataclass(frozen=True)
class FileContents:
    """All the channels of a file, each at its own rate and in its own unit.

    `read(picks, start, stop)` gives (len(picks), n_times) for channels of one rate, and counts their own samples.
    """

    channels: list[Channel]
    rates: list[float]  # of each channel
    n_times: int  # at the highest of `rates`, in which `pauses` count too
    read: Callable[[list[int], int, int], np.ndarray]
    pauses: list[Pause] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    named_files: Sequence[Path] = ()  # the other files that were read because the header names them
    start_time: datetime | None = None  # of the first sample, by the recorder's clock and without a zone
