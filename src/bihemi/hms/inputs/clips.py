"""Where a 50 s window lies, what a network reads of it, and how it is varied."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bihemi.dsp.conditioning import FRAME_RATE, Bandpass, Preprocessing
from bihemi.storage.arrays import open_array

LABELLED_SPAN = (20 * FRAME_RATE, 30 * FRAME_RATE)  # the frames of a window that its label describes


class Clip(NamedTuple):
    """A clip says where one window lies. Whatever falls outside the recording is missing data."""

    eeg: Path | np.ndarray  # a cache entry, on disk or in memory
    start_frame: int
    spectrogram: Path | np.ndarray | None = None
    start_row: int = 0
    alone: bool = False  # as in the test set: no filter of the window may see the samples around it


def clip_at(
    eeg: Path | np.ndarray,
    eeg_offset_seconds: float,
    spectrogram: Path | np.ndarray | None = None,
    spectrogram_offset_seconds: float = 0.0,
    *,
    alone: bool = False,
) -> Clip:
    """Return the clip of a label row with these offsets. A spectrogram has a row every 2 s."""
    start_frame = round(eeg_offset_seconds * FRAME_RATE)
    start_row = int(spectrogram_offset_seconds // 2)
    return Clip(eeg, start_frame, spectrogram, start_row, alone)


def opened(entry: Path | np.ndarray) -> np.ndarray:
    """Return the array of a cache entry, which is mapped into memory if it is on disk."""
    return open_array(entry) if isinstance(entry, Path) else entry


@dataclass(frozen=True)
class View:
    """A view says what a network reads of a window: which stream, which frames, and with which band-pass."""

    preprocessing: Preprocessing
    span: tuple[int, int]  # the first frame, and the one after the last
    context: bool  # whether it reads the competition's 10-minute spectrogram too
    bandpass: Bandpass = field(default_factory=Bandpass)


@dataclass
class Variation:
    """A variation says how to cut one window, and by default leaves it as it is.

    Augmentations fill it in, and each kind of input adds its own fields.
    """

    shift_frames: int = 0  # the window's content moves this much later; what leaves the window is lost
    recut_samples: int = 0  # the window is cut this much later, as far as the recording allows
    # Functions that change the window's samples in place. The kind's own Variation says what array they are given.
    edits: list[Callable[[np.ndarray, View], None]] = field(default_factory=list)


def recut(start: int, shift: int, window: int, recording: int) -> int:
    """Move the `start` of a window by `shift`, but not out of the recording. All four are in one unit."""
    if not shift:
        return start
    latest_start = max(0, recording - window)
    return min(max(start + shift, 0), latest_start)
