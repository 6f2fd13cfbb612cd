"""Slide an ensemble over a recording of any length, a block at a time."""

import copy
import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from bihemi.dsp.conditioning import FRAME_RATE, SFREQ, WINDOW_FRAMES, WINDOW_SECONDS, Preprocessing
from bihemi.errors import BihemiError
from bihemi.hms.clinical.blocks import (
    CONTEXT_FRAMES,
    SETTLING_FRAMES,
    Block,
    count_windows,
    frames_of_step,
    window_starts,
)
from bihemi.hms.clinical.findings import Findings
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.data.standard_form import BLOCK_SECONDS
from bihemi.hms.inputs import encode, encode_all
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member, read_member
from bihemi.hms.members.predictor import OnProgress, Predictor, SharedCuts, counting
from bihemi.hms.prediction.row_windows import SHORTEST_SECONDS
from bihemi.recordings.recording import OpenRecording, Segment
from bihemi.storage.fingerprint import file_stamp, fingerprint

log = logging.getLogger(__name__)

_Predict = Callable[[dict[Preprocessing, list[Clip]]], np.ndarray]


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


def windows_per_block(step_frames: int) -> int:
    """Return how many windows are read at once, which is about BLOCK_SECONDS of them."""
    return max(1, BLOCK_SECONDS * FRAME_RATE // step_frames)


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
    """The members of an ensemble, ready for any number of recordings. They are loaded once, when first needed."""

    def __init__(self, ensemble: EnsembleSpec, devices: Sequence[torch.device]) -> None:
        members = ensemble.members
        self.ensemble = ensemble
        self.devices = devices
        self.cuts = SharedCuts([member.recipe for member in members])
        self._stamps = {member.name: file_stamp(member.path) for member in members}
        self._loaded: dict[str, Predictor] = {}
        if self.caution:
            log.warning("%s", self.caution)

    def only(self, names: Collection[str]) -> "Classifier":
        """Return a classifier with only the members of these names. What it loads is not kept by this one."""
        fewer = copy.copy(self)
        fewer.ensemble = self.ensemble.only(names)
        fewer._stamps = {name: stamp for name, stamp in self._stamps.items() if name in names}
        fewer._loaded = {name: predictor for name, predictor in self._loaded.items() if name in names}
        return fewer

    @property
    def caution(self) -> str | None:
        """A warning about the members, to be shown wherever their answers are."""
        return _caution(self.ensemble.members)

    @property
    def identity(self) -> str:
        """A hash of the members' files and headers, of their blend, and of the kind of device."""
        return fingerprint([repr(self.ensemble), self._stamps, [device.type for device in self.devices[:1]]], 32)

    def load(self) -> None:
        """Load the members that are not loaded yet. It is an error if one has become another since it was selected."""
        if len(self._loaded) == len(self._stamps):
            return
        for member in self.ensemble.members:
            if member.name in self._loaded:
                continue
            if repr(read_member(member.path)) != repr(member):  # as text, since NaN is not equal to itself
                raise BihemiError(f"{member.path}: it has changed since the ensemble was loaded; load that again")
            self._loaded[member.name] = Predictor(member.load(), member.recipe, self.devices, self.cuts)

    @property
    def predictors(self) -> dict[str, Predictor]:
        """Each member's predictor, by the member's name."""
        self.load()
        return self._loaded

    @property
    def streams(self) -> list[Preprocessing]:
        """The streams that the members read."""
        return list(dict.fromkeys(predictor.view.preprocessing for predictor in self.predictors.values()))

    @property
    def uses_context(self) -> bool:
        """Whether any member reads the 10-minute spectrogram."""
        return any(predictor.view.context for predictor in self.predictors.values())

    def predict(
        self,
        clips: dict[Preprocessing, list[Clip]],
        advance: Callable[[int], None] | None = None,
        findings: Findings | None = None,
    ) -> np.ndarray:
        """Return the ensemble's probabilities, (n_windows, 6), for the same windows in each of `streams`.

        `advance` is called with the number of windows that a member has just finished. Each member's logits are added
        to any `findings`, and a member whose logits are there already is not run again.
        """
        logits = dict(findings.logits) if findings else {}
        try:
            for name, predictor in self.predictors.items():
                if name in logits:
                    continue
                logits[name] = predictor(clips[predictor.view.preprocessing], on_rows=advance)
                if findings:
                    findings.add_logits(name, logits[name])
        finally:
            self.cuts.clear()
        return self.ensemble.combine(logits)

    def clips(self, block: Block, starts: np.ndarray) -> dict[Preprocessing, list[Clip]]:
        """Return the block's windows at `starts`, in each of `streams`."""
        contexts: Sequence[np.ndarray | None] = [None] * len(starts)
        if self.uses_context:
            contexts = block.contexts(starts)
        narrowed = block.narrowed(starts)
        windows = list(zip(narrowed.starts.tolist(), contexts, strict=True))
        clips = {}
        for stream, packed in encode_all(narrowed.microvolts, self.streams).items():
            clips[stream] = [Clip(packed, start, context, alone=True) for start, context in windows]
        return clips

    def _probabilities(self, block: Block, starts: np.ndarray, predict: _Predict) -> np.ndarray:
        """Return the probabilities, (n_windows, 6), of the block's windows at `starts`."""
        return predict(self.clips(block, starts))

    def _blocks(self, recording: OpenRecording, step_frames: int, n_done: int) -> Iterator[Block]:
        """Read a recording's windows in order and in blocks, without the first `n_done`."""
        per_block = windows_per_block(step_frames)
        for segment in recording.segments:
            starts = window_starts(segment, step_frames)
            for index in range(n_done, len(starts), per_block):
                margin_frames = CONTEXT_FRAMES if self.uses_context else SETTLING_FRAMES
                yield Block.read(recording, segment, starts[index : index + per_block], margin_frames)
            n_done = max(0, n_done - len(starts))

    def __call__(
        self,
        recording: OpenRecording,
        step_seconds: float = 10.0,
        on_progress: OnProgress | None = None,
        findings: Findings | None = None,
    ) -> Timeline:
        """Classify a window every `step_seconds` of a recording from `open_in_standard_form`. None crosses a pause.

        It goes on from any `findings`, which must be those of the same recording, step and members.
        """
        step_frames = frames_of_step(step_seconds)
        _check_lengths(recording)
        findings = findings or Findings(recording)
        n_members = len(self._stamps)
        n_windows = count_windows(recording, step_frames)
        advance = counting(on_progress, n_members * (n_windows - findings.n_done))
        predict = partial(self.predict, advance=advance, findings=findings)
        for block in self._blocks(recording, step_frames, findings.n_done):
            starts = block.starts_with_signal()
            n_skipped = len(block.starts) - len(starts)
            advance(n_members * n_skipped + len(findings.logits) * len(starts))
            probabilities = np.zeros((0, len(CLASSES)))
            if len(starts):
                probabilities = self._probabilities(block, starts, predict)
            findings.add_block(block, starts, probabilities, step_frames)
        _check_signal(recording, len(findings.probabilities), n_windows)

        segments = {segment.start: segment for segment in recording.segments if segment.stop > segment.start}
        windows = [_Window(segments[stretch], start) for stretch, start in findings.places.tolist()]
        suspect = int(findings.probabilities[:, -1].argmin())  # the last class is "other"
        return Timeline(
            path=recording.path,
            start_seconds=np.array([window.start_seconds for window in windows]),
            centre_seconds=np.array([window.centre_seconds for window in windows]),
            probabilities=findings.probabilities,
            spans=findings.spans,
            stretches=findings.places[:, 0],
            quality=findings.quality(),
            duration_seconds=findings.duration_seconds,
            suspect=suspect,
            suspect_clip=windows[suspect].read_clip(recording),
            caution=self.caution,
            start_time=recording.start_time,
        )
