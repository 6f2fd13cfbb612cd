"""Slide an ensemble over a recording of any length, a block at a time."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from bihemi.dsp.conditioning import FRAME_RATE, SAMPLES_PER_FRAME, SFREQ, WINDOW_FRAMES, Preprocessing, condition
from bihemi.errors import BihemiError
from bihemi.files.source import Segment, Source
from bihemi.hms.data.cache import QUALITY_STEPS, pack, unpack
from bihemi.hms.data.recordings import BLOCK_SECONDS
from bihemi.hms.data.windows import LABELLED_SPAN, Clip, centred_start
from bihemi.hms.members.lineup import Lineup
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.prediction.budgeted_run import SHORTEST_SECONDS

log = logging.getLogger(__name__)

_SETTLING_FRAMES = 20 * FRAME_RATE  # after this long, the filters and the quality have forgotten where a block began
_QUALITY_POINTS = 2000


@dataclass(frozen=True)
class Timeline:
    path: Path
    start_seconds: np.ndarray  # of each window, or of a stretch that is shorter than one
    centre_seconds: np.ndarray  # the middle of the 10 s that its probabilities describe
    probabilities: np.ndarray  # (n_windows, 6)
    quality: np.ndarray  # (19, n_points), evenly over `duration_seconds`; NaN where nothing was recorded
    duration_seconds: float
    suspect: int  # the window least likely to be "other"
    suspect_clip: Clip  # that window, in the wide stream


def _blocks(segment: Segment, step_frames: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """(first frame, end frame, the starts of its windows), counted from the start of the segment."""
    n_frames = (segment.stop - segment.start) // SAMPLES_PER_FRAME
    starts = np.arange(0, n_frames - WINDOW_FRAMES + 1, step_frames)
    starts = starts if len(starts) else np.array([centred_start(n_frames)])
    per_block = max(1, BLOCK_SECONDS * FRAME_RATE // step_frames)
    for index in range(0, len(starts), per_block):
        block = starts[index : index + per_block]
        yield max(0, block[0] - _SETTLING_FRAMES), min(n_frames, block[-1] + WINDOW_FRAMES + _SETTLING_FRAMES), block


class _QualityTrace:
    """Each electrode's mean quality in a fixed number of time bins, however long the recording is."""

    def __init__(self, duration_seconds: float) -> None:
        n_bins = int(min(_QUALITY_POINTS, 4 * duration_seconds))
        self.bins_per_second = n_bins / duration_seconds
        self.sums, self.counts = np.zeros((19, n_bins)), np.zeros(n_bins)

    def add(self, start_seconds: float, quality: np.ndarray) -> None:
        bins = ((start_seconds + np.arange(quality.shape[1]) / FRAME_RATE) * self.bins_per_second).astype(int)
        bins = bins.clip(0, len(self.counts) - 1)
        self.counts += np.bincount(bins, minlength=len(self.counts))
        self.sums += [np.bincount(bins, row / QUALITY_STEPS, len(self.counts)) for row in quality]

    def means(self) -> np.ndarray:
        return self.sums / np.where(self.counts, self.counts, np.nan)


class Classifier:
    def __init__(self, lineup: Lineup, devices: Sequence[torch.device]) -> None:
        self.lineup = lineup
        self.predictors = {member.name: Predictor(member.load(), member.recipe, devices) for member in lineup.members}
        self.streams = list(dict.fromkeys(predictor.view.preprocessing for predictor in self.predictors.values()))

    def _probabilities(self, packed: dict[Preprocessing, np.ndarray], starts: np.ndarray) -> np.ndarray:
        """There is no 10-minute spectrogram, so the members that read one find it masked."""
        return self.lineup.combine(
            {
                name: predictor([Clip(packed[predictor.view.preprocessing], start) for start in starts.tolist()])
                for name, predictor in self.predictors.items()
            }
        )

    def __call__(self, source: Source, step_seconds: float = 10.0) -> Timeline:
        """`source` comes from `open_recording`. No window crosses a pause in the recording."""
        if not 1 / FRAME_RATE <= step_seconds < 1e9:
            raise BihemiError(f"a step of {step_seconds:g} s is not possible; use {1 / FRAME_RATE} s or more")
        lengths = [(segment.stop - segment.start) / SFREQ for segment in source.segments]
        if max(lengths) < SHORTEST_SECONDS:
            what = "it is" if len(lengths) == 1 else "its longest stretch without a pause is"
            raise BihemiError(
                f"{source.path}: {what} only {max(lengths):g} s long; at least {SHORTEST_SECONDS} s are needed"
            )
        if brief := sum(length < SHORTEST_SECONDS for length in lengths):
            log.warning("%s: %d stretches between pauses are under %d s; skipped", source.path, brief, SHORTEST_SECONDS)
        duration = max(segment.start_seconds + length for segment, length in zip(source.segments, lengths, strict=True))
        trace, rows, empty = _QualityTrace(duration), [], 0
        for segment, length in zip(source.segments, lengths, strict=True):
            for first, end, starts in (
                _blocks(segment, round(step_seconds * FRAME_RATE)) if length >= SHORTEST_SECONDS else ()
            ):
                microvolts = source.read(*(segment.start + frame * SAMPLES_PER_FRAME for frame in (first, end)))
                packed = {stream: pack(*condition(microvolts, stream)) for stream in self.streams}
                quality = unpack(packed[self.streams[0]], self.streams[0])[1]
                trace.add(segment.start_seconds + first / FRAME_RATE, quality)
                filled = np.array(
                    [quality[:, max(0, s + LABELLED_SPAN[0]) : s + LABELLED_SPAN[1]].any() for s in starts - first]
                )
                empty += int((~filled).sum())
                if filled.any():
                    probabilities = self._probabilities(packed, starts[filled] - first)
                    rows += [
                        (segment, start, each)
                        for start, each in zip(starts[filled].tolist(), probabilities, strict=True)
                    ]
        if not rows:
            raise BihemiError(f"{source.path}: the samples to be classified are all missing; check the export")
        if empty:
            log.warning("%s: %d windows have no samples in their middle 10 s; skipped", source.path, empty)
        probabilities = np.array([each for *_, each in rows])
        suspect = int(probabilities[:, -1].argmin())
        return Timeline(
            source.path,
            np.array([segment.start_seconds + max(0, start) / FRAME_RATE for segment, start, _ in rows]),
            np.array([segment.start_seconds + (start + WINDOW_FRAMES / 2) / FRAME_RATE for segment, start, _ in rows]),
            probabilities,
            trace.means(),
            duration,
            suspect,
            _wide_clip(source, *rows[suspect][:2]),
        )


def _wide_clip(source: Source, segment: Segment, start_frame: int) -> Clip:
    first = segment.start + max(0, start_frame) * SAMPLES_PER_FRAME
    microvolts = source.read(first, min(segment.stop, first + WINDOW_FRAMES * SAMPLES_PER_FRAME))
    return Clip(pack(*condition(microvolts, Preprocessing("wide"))), min(0, start_frame))
