"""Where a 50 s window lies, what a network reads of it, and how it is varied."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import FRAME_RATE, Bandpass, Preprocessing
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data.cache import Entry, open_array
from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET
from bihemi.models.network import central_span

LABELLED_SPAN = central_span(10)  # the frames of a window that its label describes


class Clip(NamedTuple):
    """Where one window lies. Whatever falls outside the recording is missing data."""

    eeg: Path | np.ndarray  # a cache entry, on disk or in memory
    start_frame: int
    spectrogram: Path | np.ndarray | None = None
    start_row: int = 0
    alone: bool = False  # as in the test set: no filter of the window may see the samples around it


def opened(entry: Path | np.ndarray) -> np.ndarray:
    return open_array(entry) if isinstance(entry, Path) else entry


@dataclass(frozen=True)
class View:
    """What a network reads of a window."""

    preprocessing: Preprocessing
    span: tuple[int, int]
    context: bool
    bandpass: Bandpass = field(default_factory=Bandpass)


class Refilter(NamedTuple):
    derivations: np.ndarray
    hz: tuple[float, float]


@dataclass(frozen=True)
class Variation:
    """A change to one window; the default is none."""

    shift_frames: int = 0  # the window's content moves this much later; what leaves the window is lost
    recut_samples: int = 0  # the window is cut this much later, as far as the recording allows
    # For the electrode streams:
    electrodes: np.ndarray = field(default_factory=lambda: np.arange(len(ELECTRODES)))  # which stands in each place
    swap_context: bool = False
    hide_context: bool = False
    silences: tuple[tuple[int, int], ...] = ()  # spans of frames whose signal is zeroed
    # For the bipolar stream:
    derivations: np.ndarray = field(default_factory=lambda: np.arange(16))  # which stands in each place
    reverse_time: bool = False
    negate: bool = False
    refilter: Refilter | None = None
    blanks: tuple[tuple[int, int], ...] = ()  # spans of samples that are zeroed
    dropped: tuple[int, ...] = ()  # places whose derivation the network does not get
    centre_error_samples: int = 0


def recut(start: int, shift: int, window: int, recording: int) -> int:
    return min(max(start + shift, 0), max(0, recording - window)) if shift else start


def clips_for(rows: pl.DataFrame, eegs: dict[int, Entry], spectrograms: dict[int, Entry]) -> list[Clip]:
    return [
        Clip(
            eegs[eeg].path,
            round(eeg_offset * FRAME_RATE),
            spectrograms[spectrogram].path if spectrogram in spectrograms else None,
            int(spectrogram_offset // 2),
        )
        for eeg, eeg_offset, spectrogram, spectrogram_offset in rows.select(
            "eeg_id", EEG_OFFSET, "spectrogram_id", SPECTROGRAM_OFFSET
        ).iter_rows()
    ]
