"""Slide an ensemble over a recording of any length, a block at a time."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from bihemi.dsp.conditioning import FRAME_RATE, SFREQ, WINDOW_FRAMES, WINDOW_SECONDS, Preprocessing, condition
from bihemi.dsp.montage import ELECTRODES
from bihemi.errors import BihemiError
from bihemi.hms.clinical.blocks import CONTEXT_FRAMES, SETTLING_FRAMES, Block, count_frames, window_starts
from bihemi.hms.data.standard_form import BLOCK_SECONDS
from bihemi.hms.inputs import encode, encode_all
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member
from bihemi.hms.members.predictor import OnProgress, Predictor, SharedCuts, counting
from bihemi.hms.prediction.row_windows import SHORTEST_SECONDS
from bihemi.recordings.recording import OpenRecording, Segment

log = logging.getLogger(__name__)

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


class _Window(NamedTuple):
    """Where a classified window lies."""

    segment: Segment
    start: int  # its first frame in that stretch; below 0 where the stretch was mirrored
    span: tuple[float, float]  # the seconds from and to which it stands for the recording

    @property
    def start_seconds(self) -> float:
        return self.segment.start_seconds + max(0, self.start) / FRAME_RATE

    @property
    def centre_seconds(self) -> float:
        return self.segment.start_seconds + (self.start + WINDOW_FRAMES / 2) / FRAME_RATE

    def read_clip(self, recording: OpenRecording) -> Clip:
        """Read the window again, in the wide stream, so that it can be drawn."""
        block = Block.read(recording, self.segment, np.array([max(0, self.start)]), margin_frames=0)
        return Clip(encode(block.microvolts, Preprocessing("wide")), int(block.starts[0]))


class _QualityTrace:
    """Each electrode's mean quality in a fixed number of time bins, however long the recording is."""

    def __init__(self, duration_seconds: float) -> None:
        self.n_bins = int(min(_QUALITY_POINTS, 4 * duration_seconds))
        self.bins_per_second = self.n_bins / duration_seconds
        self.sums = np.zeros((len(ELECTRODES), self.n_bins))
        self.counts = np.zeros(self.n_bins)

    def add(self, block: Block) -> None:
        """Add the quality around a block's windows, without the frames that only mirror a short stretch."""
        block = block.narrowed(block.starts)
        _, quality = condition(block.microvolts, Preprocessing("unfiltered"))
        n_mirrored = max(0, -block.first_frame)
        quality = quality[:, n_mirrored : n_mirrored + count_frames(block.segment)]
        start_seconds = block.segment.start_seconds + max(0, block.first_frame) / FRAME_RATE
        seconds = start_seconds + np.arange(quality.shape[1]) / FRAME_RATE
        bins = (seconds * self.bins_per_second).astype(int).clip(0, self.n_bins - 1)
        self.counts += np.bincount(bins, minlength=self.n_bins)
        self.sums += [np.bincount(bins, weights=electrode, minlength=self.n_bins) for electrode in quality]

    def means(self) -> np.ndarray:
        """Return the mean quality, (19, n_bins), with NaN in the bins to which nothing was added."""
        return self.sums / np.where(self.counts, self.counts, np.nan)


def _caution(members: Sequence[Member]) -> str | None:
    """Return a warning about the members that learnt from simulated EEG alone, or None if there are none."""
    n_simulated = sum(member.simulated for member in members)
    if not n_simulated:
        return None
    who = "these members" if n_simulated == len(members) else f"{n_simulated} of these {len(members)} members"
    return f"{who} learnt from simulated EEG alone; do not trust them on real patients"


def _check_lengths(recording: OpenRecording) -> None:
    """Refuse a recording whose stretches are all too short, and warn of those that will be skipped or mirrored."""
    path = recording.path
    lengths = [(segment.stop - segment.start) / SFREQ for segment in recording.segments]
    has_pauses = len(lengths) > 1
    if max(lengths) < SHORTEST_SECONDS:
        what = "its longest stretch without a pause is" if has_pauses else "it is"
        raise BihemiError(f"{path}: {what} only {max(lengths):g} s long; at least {SHORTEST_SECONDS} s are needed")
    n_skipped = sum(length < SHORTEST_SECONDS for length in lengths)
    if n_skipped:
        log.warning("%s: %d stretches between pauses are under %d s; skipped", path, n_skipped, SHORTEST_SECONDS)
    n_mirrored = sum(SHORTEST_SECONDS <= length < WINDOW_SECONDS for length in lengths)
    if n_mirrored:
        what = f"{n_mirrored} stretches between pauses are short" if has_pauses else f"only {lengths[0]:g} s long"
        log.warning("%s: %s; mirrored out to %d s", path, what, WINDOW_SECONDS)


def _check_signal(recording: OpenRecording, n_classified: int, n_windows: int) -> None:
    """Refuse a recording in which no window had any signal, and warn of the windows that had none."""
    if not n_classified:
        cause = "or marked as bad; check the marks" if recording.has_bad_marks else "or dead; check the export"
        raise BihemiError(f"{recording.path}: the samples to be classified are all missing {cause}")
    n_skipped = n_windows - n_classified
    if n_skipped:
        log.warning("%s: %d windows have no samples in their middle 10 s; skipped", recording.path, n_skipped)


class Classifier:
    """The members of an ensemble, loaded once and ready for any number of recordings."""

    def __init__(self, ensemble: EnsembleSpec, devices: Sequence[torch.device]) -> None:
        members = ensemble.members
        self.ensemble = ensemble
        self.caution = _caution(members)
        self.cuts = SharedCuts([member.recipe for member in members])
        self.predictors = {
            member.name: Predictor(member.load(), member.recipe, devices, self.cuts) for member in members
        }
        views = [predictor.view for predictor in self.predictors.values()]
        self.streams = list(dict.fromkeys(view.preprocessing for view in views))
        self.uses_context = any(view.context for view in views)
        if self.caution:
            log.warning("%s", self.caution)

    def predict(self, clips: dict[Preprocessing, list[Clip]], advance: Callable[[int], None]) -> np.ndarray:
        """Return the ensemble's probabilities, (n_windows, 6), for the same windows in each of `streams`.

        `advance` is called with the number of windows that a member has just finished.
        """
        logits = {}
        for name, predictor in self.predictors.items():
            logits[name] = predictor(clips[predictor.view.preprocessing], on_rows=advance)
        self.cuts.clear()
        return self.ensemble.combine(logits)

    def _probabilities(self, block: Block, starts: np.ndarray, advance: Callable[[int], None]) -> np.ndarray:
        """Return the probabilities, (n_windows, 6), of the block's windows at `starts`."""
        contexts: Sequence[np.ndarray | None] = [None] * len(starts)
        if self.uses_context:
            contexts = block.contexts(starts)
        narrowed = block.narrowed(starts)
        windows = list(zip(narrowed.starts.tolist(), contexts, strict=True))
        clips = {}
        for stream, packed in encode_all(narrowed.microvolts, self.streams).items():
            clips[stream] = [Clip(packed, start, context, alone=True) for start, context in windows]
        return self.predict(clips, advance)

    def _blocks(self, recording: OpenRecording, step_frames: int) -> Iterator[Block]:
        """Read all of a recording's windows in order, in blocks of about BLOCK_SECONDS."""
        per_block = max(1, BLOCK_SECONDS * FRAME_RATE // step_frames)
        margin_frames = CONTEXT_FRAMES if self.uses_context else SETTLING_FRAMES
        for segment in recording.segments:
            starts = window_starts(segment, step_frames)
            for index in range(0, len(starts), per_block):
                yield Block.read(recording, segment, starts[index : index + per_block], margin_frames)

    def __call__(
        self, recording: OpenRecording, step_seconds: float = 10.0, on_progress: OnProgress | None = None
    ) -> Timeline:
        """Classify a window every `step_seconds` of a recording from `open_in_standard_form`. None crosses a pause."""
        if not 1 / FRAME_RATE <= step_seconds < 1e9:
            raise BihemiError(f"a step of {step_seconds:g} s is not possible; use {1 / FRAME_RATE} s or more")
        _check_lengths(recording)
        step_frames = round(step_seconds * FRAME_RATE)
        duration_seconds = recording.file_seconds or recording.spans[-1][1]
        n_windows = sum(len(window_starts(segment, step_frames)) for segment in recording.segments)
        advance = counting(on_progress, len(self.predictors) * n_windows)

        quality = _QualityTrace(duration_seconds)
        windows = []
        probabilities_by_block = []
        for block in self._blocks(recording, step_frames):
            quality.add(block)
            starts = block.starts_with_signal()
            n_skipped = len(block.starts) - len(starts)
            advance(len(self.predictors) * n_skipped)
            if len(starts):
                probabilities_by_block.append(self._probabilities(block, starts, advance))
            for start in starts.tolist():
                windows.append(_Window(block.segment, int(block.first_frame) + start, block.span(start, step_frames)))
        _check_signal(recording, len(windows), n_windows)

        probabilities = np.concatenate(probabilities_by_block)
        suspect = int(probabilities[:, -1].argmin())  # the last class is "other"
        return Timeline(
            path=recording.path,
            start_seconds=np.array([window.start_seconds for window in windows]),
            centre_seconds=np.array([window.centre_seconds for window in windows]),
            probabilities=probabilities,
            spans=np.array([window.span for window in windows]),
            stretches=np.array([window.segment.start for window in windows]),
            quality=quality.means(),
            duration_seconds=duration_seconds,
            suspect=suspect,
            suspect_clip=windows[suspect].read_clip(recording),
            caution=self.caution,
            start_time=recording.start_time,
        )
