"""Slide an ensemble over a recording of any length, a block at a time."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import torch

from bihemi.dsp.conditioning import (
    FRAME_RATE,
    SAMPLES_PER_FRAME,
    SFREQ,
    WINDOW_FRAMES,
    WINDOW_SECONDS,
    Preprocessing,
    condition,
    mirror_to_window,
)
from bihemi.dsp.offsets import without_offsets
from bihemi.errors import BihemiError
from bihemi.hms.data.spectrograms import MARGIN_ROWS, ROW_SAMPLES, chain_power
from bihemi.hms.data.standard_form import BLOCK_SECONDS
from bihemi.hms.inputs import encode, encode_all
from bihemi.hms.inputs.clips import LABELLED_SPAN, Clip
from bihemi.hms.inputs.context import CONTEXT_BINS, CONTEXT_ROWS, standardise_context
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member
from bihemi.hms.members.predictor import OnProgress, Predictor, SharedCuts, counting
from bihemi.hms.prediction.row_windows import SHORTEST_SECONDS
from bihemi.recordings.recording import OpenRecording, Segment

log = logging.getLogger(__name__)

_SETTLING_FRAMES = 20 * FRAME_RATE  # after this long, the filters and the quality have forgotten where a block began
_ROW_FRAMES = ROW_SAMPLES // SAMPLES_PER_FRAME
_CONTEXT_FRAMES = (CONTEXT_ROWS // 2 + MARGIN_ROWS + 1) * _ROW_FRAMES - WINDOW_FRAMES // 2  # on each side of a window
_QUALITY_POINTS = 2000  # about twice the width of the picture in pixels


@dataclass(frozen=True)
class Timeline:
    """What an ensemble says of one recording. Seconds count from its first sample, pauses included."""

    path: Path
    start_seconds: np.ndarray  # of each window, or of a stretch that is shorter than one
    centre_seconds: np.ndarray  # the middle of the 10 s that its probabilities describe
    probabilities: np.ndarray  # (n_windows, 6)
    spans: np.ndarray  # (n_windows, 2): the seconds from and to which each window stands for the recording
    stretches: np.ndarray  # (n_windows,): a number that changes at each pause
    quality: np.ndarray  # (19, n_points), evenly over `duration_seconds`; NaN where nothing was recorded
    duration_seconds: float  # of the whole file, judged or not
    suspect: int  # the window least likely to be "other"
    suspect_clip: Clip  # that window, in the wide stream
    caution: str | None  # about the members, to be shown wherever their answers are
    start_time: datetime | None


def _window_starts(segment: Segment, step_frames: int) -> np.ndarray:
    """In frames. A stretch under 50 s has one window, which is mirrored around it."""
    n_frames = (segment.stop - segment.start) // SAMPLES_PER_FRAME
    if n_frames < SHORTEST_SECONDS * FRAME_RATE:
        return np.zeros(0, int)
    return np.arange(0, max(1, n_frames - WINDOW_FRAMES + 1), step_frames)


@dataclass(frozen=True)
class _Block:
    """Some windows of one stretch, and the samples around them."""

    microvolts: np.ndarray
    first_frame: int  # of `microvolts` in the stretch; below 0 where it was mirrored
    starts: np.ndarray  # the windows' first frames in `microvolts`

    @classmethod
    def read(cls, recording: OpenRecording, segment: Segment, starts: np.ndarray, margin_frames: int) -> "_Block":
        first = max(0, starts[0] - margin_frames) // _ROW_FRAMES * _ROW_FRAMES
        end = segment.start + (starts[-1] + WINDOW_FRAMES + margin_frames) * SAMPLES_PER_FRAME
        microvolts = recording.read(segment.start + first * SAMPLES_PER_FRAME, min(segment.stop, end))
        microvolts = without_offsets(microvolts)
        if (lacking := WINDOW_FRAMES - microvolts.shape[1] // SAMPLES_PER_FRAME) > 0:
            return cls(mirror_to_window(microvolts), -lacking // 2, starts)
        return cls(microvolts, first, starts - first)

    def narrowed(self, starts: np.ndarray) -> "_Block":
        """To these of its windows, and what their filters need."""
        first, end = max(0, starts[0] - _SETTLING_FRAMES), starts[-1] + WINDOW_FRAMES + _SETTLING_FRAMES
        microvolts = self.microvolts[:, first * SAMPLES_PER_FRAME : end * SAMPLES_PER_FRAME]
        return _Block(microvolts, self.first_frame + first, starts - first)

    def filled_starts(self) -> np.ndarray:
        """Of the windows in whose middle 10 s some electrodes can be compared."""
        known, (low, high) = np.isfinite(self.microvolts[:, ::SAMPLES_PER_FRAME]).sum(axis=0) > 1, LABELLED_SPAN
        return self.starts[[known[start + low : start + high].any() for start in self.starts]]

    def trimmed(self, first: int, end: int) -> tuple[int, int]:
        """These frames of the stretch, less those at either end that the block shows to be missing."""
        low = max(0, first - self.first_frame)
        frames = self.microvolts[:, ::SAMPLES_PER_FRAME][:, low : end - self.first_frame]
        known = np.isfinite(frames).sum(axis=0) > 1
        return first + int(known.argmax()), end - int(known[::-1].argmax())

    def contexts(self, starts: np.ndarray) -> list[np.ndarray]:
        """The 10-minute spectrogram around each window. Its reflection stands in beyond the ends of the stretch."""
        rows = standardise_context(chain_power(self.microvolts).reshape(-1, 2, 2, CONTEXT_BINS).swapaxes(1, 2))
        padded = np.pad(rows, [(CONTEXT_ROWS // 2,) * 2, (0, 0), (0, 0), (0, 0)], "reflect")
        return [padded[row : row + CONTEXT_ROWS] for row in (starts + WINDOW_FRAMES // 2) // _ROW_FRAMES]


def _span(block: _Block, start: int, segment: Segment, step_frames: int) -> tuple[float, float]:
    """The seconds that the block's window at `start` stands for: those nearer to its middle than to another's.

    So the first and the last window of a stretch reach to its ends.
    """
    start += block.first_frame
    n_frames = (segment.stop - segment.start) // SAMPLES_PER_FRAME
    first = start + (WINDOW_FRAMES - step_frames) // 2
    is_last = start + step_frames + WINDOW_FRAMES > n_frames or n_frames < WINDOW_FRAMES
    first, end = block.trimmed(first if start > 0 else 0, n_frames if is_last else first + step_frames)
    end_seconds = (segment.stop - segment.start) / SFREQ if end == n_frames else end / FRAME_RATE
    return segment.start_seconds + first / FRAME_RATE, segment.start_seconds + end_seconds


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
        self.sums += [np.bincount(bins, row, len(self.counts)) for row in quality]

    def means(self) -> np.ndarray:
        return self.sums / np.where(self.counts, self.counts, np.nan)


def _caution(members: Sequence[Member]) -> str | None:
    simulated = sum(member.simulated for member in members)
    whose = "these members" if simulated == len(members) else f"{simulated} of these {len(members)} members"
    return f"{whose} learnt from simulated EEG alone; do not trust them on real patients" if simulated else None


def _check_lengths(recording: OpenRecording) -> None:
    lengths = [(stop - start) / SFREQ for _, start, stop in recording.segments]
    if max(lengths) < SHORTEST_SECONDS:
        what = "it is" if len(lengths) == 1 else "its longest stretch without a pause is"
        raise BihemiError(
            f"{recording.path}: {what} only {max(lengths):g} s long; at least {SHORTEST_SECONDS} s are needed"
        )
    if brief := sum(length < SHORTEST_SECONDS for length in lengths):
        log.warning("%s: %d stretches between pauses are under %d s; skipped", recording.path, brief, SHORTEST_SECONDS)
    if short := sum(SHORTEST_SECONDS <= length < WINDOW_SECONDS for length in lengths):
        what = f"only {lengths[0]:g} s long" if len(lengths) == 1 else f"{short} stretches between pauses are short"
        log.warning("%s: %s; mirrored out to %d s", recording.path, what, WINDOW_SECONDS)


class Classifier:
    """The members of a ensemble, loaded once and ready for any number of recordings."""

    def __init__(self, ensemble: EnsembleSpec, devices: Sequence[torch.device]) -> None:
        self.ensemble, self.caution = ensemble, _caution(ensemble.members)
        self.cuts = SharedCuts([member.recipe for member in ensemble.members])
        self.predictors = {
            each.name: Predictor(each.load(), each.recipe, devices, self.cuts) for each in ensemble.members
        }
        self.streams = list(dict.fromkeys(predictor.view.preprocessing for predictor in self.predictors.values()))
        self.uses_context = any(predictor.view.context for predictor in self.predictors.values())
        if self.caution:
            log.warning("%s", self.caution)

    def predict(self, clips: dict[Preprocessing, list[Clip]], advance: Callable[[int], None]) -> np.ndarray:
        """(n_windows, 6), for the same windows in each of `streams`."""
        logits = {name: each(clips[each.view.preprocessing], on_rows=advance) for name, each in self.predictors.items()}
        self.cuts.clear()
        return self.ensemble.combine(logits)

    def _probabilities(self, block: _Block, starts: np.ndarray, advance: Callable[[int], None]) -> np.ndarray:
        contexts: Sequence[np.ndarray | None] = block.contexts(starts) if self.uses_context else [None] * len(starts)
        near, clips = block.narrowed(starts), {}
        for stream, packed in encode_all(near.microvolts, self.streams).items():
            places = zip(near.starts.tolist(), contexts, strict=True)
            clips[stream] = [Clip(packed, start, context, alone=True) for start, context in places]
        return self.predict(clips, advance)

    def _blocks(
        self, recording: OpenRecording, starts: list[np.ndarray], step_frames: int
    ) -> Iterator[tuple[Segment, _Block]]:
        per_block = max(1, BLOCK_SECONDS * FRAME_RATE // step_frames)
        margin = _CONTEXT_FRAMES if self.uses_context else _SETTLING_FRAMES
        for segment, its_starts in zip(recording.segments, starts, strict=True):
            for index in range(0, len(its_starts), per_block):
                yield segment, _Block.read(recording, segment, its_starts[index : index + per_block], margin)

    def __call__(
        self, recording: OpenRecording, step_seconds: float = 10.0, on_progress: OnProgress | None = None
    ) -> Timeline:
        """`recording` comes from `open_in_standard_form`. No window crosses a pause in the recording."""
        if not 1 / FRAME_RATE <= step_seconds < 1e9:
            raise BihemiError(f"a step of {step_seconds:g} s is not possible; use {1 / FRAME_RATE} s or more")
        _check_lengths(recording)
        step, duration = round(step_seconds * FRAME_RATE), recording.file_seconds or recording.spans[-1][1]
        starts = [_window_starts(segment, step) for segment in recording.segments]
        advance = counting(on_progress, len(self.predictors) * sum(map(len, starts)))
        trace, places, spans, answers = _QualityTrace(duration), [], [], []
        for segment, block in self._blocks(recording, starts, step):
            near, filled = block.narrowed(block.starts), block.filled_starts()
            quality = condition(near.microvolts, Preprocessing("unfiltered"))[1][:, max(0, -near.first_frame) :]
            recorded = (segment.stop - segment.start) // SAMPLES_PER_FRAME
            trace.add(segment.start_seconds + max(0, near.first_frame) / FRAME_RATE, quality[:, :recorded])
            advance(len(self.predictors) * (len(block.starts) - len(filled)))
            if len(filled):
                answers.append(self._probabilities(block, filled, advance))
                places += [(segment, start) for start in (block.first_frame + filled).tolist()]
                spans += [_span(block, start, segment, step) for start in filled.tolist()]
        if not places:
            cause = "or marked as bad; check the marks" if recording.has_bad_marks else "or dead; check the export"
            raise BihemiError(f"{recording.path}: the samples to be classified are all missing {cause}")
        if empty := sum(map(len, starts)) - len(places):
            log.warning("%s: %d windows have no samples in their middle 10 s; skipped", recording.path, empty)
        probabilities = np.concatenate(answers)
        suspect = int(probabilities[:, -1].argmin())
        shown = _Block.read(recording, places[suspect][0], np.array([max(0, places[suspect][1])]), 0)
        return Timeline(
            recording.path,
            np.array([segment.start_seconds + max(0, start) / FRAME_RATE for segment, start in places]),
            np.array([segment.start_seconds + (start + WINDOW_FRAMES / 2) / FRAME_RATE for segment, start in places]),
            probabilities,
            np.array(spans),
            np.array([segment.start for segment, _ in places]),
            trace.means(),
            duration,
            suspect,
            Clip(encode(shown.microvolts, Preprocessing("wide")), int(shown.starts[0])),
            self.caution,
            recording.start_time,
        )
