"""Samples that a user's program already holds, in the form that a file's reader gives."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bihemi.errors import BihemiError, one_line
from bihemi.recordings.channels import Channel
from bihemi.recordings.formats.ant import disconnections
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.through_mne import contents_of_raw
from bihemi.recordings.limits import check_size


class InMemory(NamedTuple):
    """What `open_recording` takes in place of a path."""

    path: Path  # only a name, for messages
    contents: FileContents
    unit_remedy: str  # what to do if its samples are too large or too small for EEG


def from_raw(raw: Any) -> InMemory:
    """An `mne.io.Raw`, with its bad channels, and the pauses that its annotations mark. It is not changed."""
    import mne

    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"expected a path or an mne.io.Raw, not {type(raw).__name__}; see Recording.from_array")
    path = Path("<Raw>")
    contents = contents_of_raw(path, raw, "V")
    if any(str(file).lower().endswith(".cnt") for file in raw.filenames):
        contents = replace(contents, pauses=disconnections(contents.notes, raw.info["sfreq"]))
    return InMemory(path, contents, "a Raw must hold volts, so scale its samples")


def from_array(microvolts: ArrayLike, names: Sequence[str], sfreq: float) -> InMemory:
    """(n_chans, n_times) samples, in which NaN or a mask means missing. They are not changed."""
    path = Path("<array>")
    try:
        x: np.ma.MaskedArray = np.ma.asarray(microvolts)
    except ValueError as error:
        raise BihemiError(f"{path}: it is no array ({one_line(error)}); give rows of one length") from error
    if x.dtype.kind not in "fiu":
        raise BihemiError(f"{path}: it holds {x.dtype}, not real numbers; give microvolts")
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise BihemiError(f"{path}: the channels' names must be a list of texts, such as ['Fp1', 'F3', ...]")
    if x.ndim != 2 or len(x) != len(names) or not len(x):
        remedy = "transpose it" if x.shape[1:] == (len(names),) else "give one row for each name"
        raise BihemiError(f"{path}: its shape is {x.shape}, but there are {len(names)} channel names; {remedy}")
    check_size(path, len(x), x.shape[1], sfreq)

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        return np.ma.filled(x[picks, start:stop].astype(np.float64), np.nan)

    channels = [Channel(str(name), "uV") for name in names]
    contents = FileContents(channels, [float(sfreq)] * len(x), x.shape[1], read)
    return InMemory(path, contents, "give microvolts, which are volts times 1e6")
