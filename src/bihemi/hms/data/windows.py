"""Cut 50 s windows out of cached recordings and turn electrodes into bipolar derivations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES, Preprocessing
from bihemi.dsp.montage import DERIVATIONS, ELECTRODES
from bihemi.hms.data.cache import CONTEXT_BINS, CONTEXT_ROWS, QUALITY_STEPS, Entry, open_array, unpack
from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET
from bihemi.models.network import Windows, central_span

LABELLED_SPAN = central_span(10)  # the frames of a window that its label describes


class Clip(NamedTuple):
    """Where one window lies. Whatever falls outside the recording is missing data."""

    eeg: Path | np.ndarray  # a cache entry, on disk or in memory
    start_frame: int
    spectrogram: Path | None = None
    start_row: int = 0


@dataclass(frozen=True)
class View:
    """What a network reads of a window."""

    preprocessing: Preprocessing
    span: tuple[int, int]
    context: bool


@dataclass(frozen=True)
class Variation:
    """A change to one window; the default is none."""

    electrodes: np.ndarray = field(default_factory=lambda: np.arange(len(ELECTRODES)))  # which stands in each place
    swap_context: bool = False
    hide_context: bool = False
    shift_frames: int = 0  # the window's content moves this much later; what leaves the window is lost
    silences: tuple[tuple[int, int], ...] = ()  # spans of frames whose signal is zeroed


def centred_start(n_frames: int) -> int:
    """Where the window starts that has a short recording in its middle, which is the part that labels describe."""
    return min(0, (n_frames - WINDOW_FRAMES) // 2)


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


def _copy_electrodes(clip: Clip, view: View, variation: Variation, signal: np.ndarray, quality: np.ndarray) -> None:
    packed = open_array(clip.eeg) if isinstance(clip.eeg, Path) else clip.eeg
    all_signal, all_quality = unpack(packed, view.preprocessing)
    steps = view.preprocessing.steps_per_frame
    origin = view.span[0] - variation.shift_frames  # the window's frame that lands in column 0
    low = max(origin, 0, -clip.start_frame)
    high = min(origin + quality.shape[1], WINDOW_FRAMES, all_quality.shape[1] - clip.start_frame)
    if low < high:
        first, last, order = clip.start_frame + low, clip.start_frame + high, variation.electrodes
        signal[:, (low - origin) * steps : (high - origin) * steps] = all_signal[order, first * steps : last * steps]
        quality[:, low - origin : high - origin] = all_quality[order, first:last]
    for start, stop in variation.silences:
        signal[:, max(0, start - view.span[0]) * steps : max(0, stop - view.span[0]) * steps] = 0


def _context(clips: Sequence[Clip], variations: Sequence[Variation]) -> torch.Tensor:
    context = np.full((len(clips), CONTEXT_ROWS, 2, 2, CONTEXT_BINS), np.nan, np.float16)
    for out, clip, variation in zip(context, clips, variations, strict=True):
        if clip.spectrogram and not variation.hide_context:
            rows = open_array(clip.spectrogram)[clip.start_row : clip.start_row + CONTEXT_ROWS]
            out[: len(rows)] = rows[:, ::-1] if variation.swap_context else rows
    return torch.from_numpy(context).float().permute(0, 2, 3, 4, 1).contiguous()


def cut_windows(clips: Sequence[Clip], view: View, variations: Sequence[Variation] | None = None) -> Windows:
    variations = variations or [Variation()] * len(clips)
    frames, steps = view.span[1] - view.span[0], view.preprocessing.steps_per_frame
    half = np.zeros((len(clips), len(ELECTRODES), frames * steps), np.float16)
    fixed = np.zeros((len(clips), len(ELECTRODES), frames), np.uint16)
    for index, (clip, variation) in enumerate(zip(clips, variations, strict=True)):
        _copy_electrodes(clip, view, variation, half[index], fixed[index])

    first, second = DERIVATIONS[..., 0], DERIVATIONS[..., 1]
    electrodes = torch.from_numpy(half).float().numpy()  # torch widens float16 many times faster than NumPy
    scaled = fixed * np.float32(1 / QUALITY_STEPS)
    signal, quality = electrodes.take(first, axis=1), scaled.take(first, axis=1)
    signal -= electrodes.take(second, axis=1)
    quality *= scaled.take(second, axis=1)
    signal.clip(-view.preprocessing.limit_millivolts, view.preprocessing.limit_millivolts, out=signal)
    if not fixed.all():  # against a missing electrode, a derivation would be the other one's referential signal
        signal *= (quality > 0).repeat(steps, axis=-1)
    context = _context(clips, variations) if view.context else torch.zeros(len(clips), 0)
    return Windows(torch.from_numpy(signal), torch.from_numpy(quality), context)
