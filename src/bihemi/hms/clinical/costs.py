"""Measure what the reading of a recording and each group's members cost on this machine, from a few windows."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, WINDOW_FRAMES
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical.blocks import CONTEXT_FRAMES, SETTLING_FRAMES, Block, count_frames, window_starts
from bihemi.hms.clinical.findings import Findings
from bihemi.hms.clinical.timeline import Classifier, windows_per_block
from bihemi.hms.members.member import Member
from bihemi.models.trunk import TrunkNetwork
from bihemi.recordings.recording import OpenRecording, Segment

_NOISE_MICROVOLTS = 30


class Cost(NamedTuple):
    """What one member of a group costs."""

    loading_seconds: float
    window_seconds: float
    is_2d: bool

    def seconds(self, n_windows: int) -> float:
        """Return the time to load the member and to run it on so many windows."""
        return self.loading_seconds + n_windows * self.window_seconds


def reading_seconds(recording: OpenRecording, step_frames: int, *, with_context: bool) -> float:
    """Return the time for each window that it takes to read a recording and to find its quality, from one block."""
    segment = max(recording.segments, key=count_frames)
    starts = window_starts(segment, step_frames)[: windows_per_block(step_frames)]
    if not len(starts):
        return 0.0
    findings = Findings(recording)
    findings.add_quality(Block.read(recording, segment, starts[:1], 0))  # the first time includes compiling
    started = time.perf_counter()
    findings.add_quality(Block.read(recording, segment, starts, CONTEXT_FRAMES if with_context else SETTLING_FRAMES))
    return (time.perf_counter() - started) / len(starts)


@dataclass(frozen=True)
class Stopwatch:
    """Times members on a block of noise, which costs them as much as EEG does."""

    classifier: Classifier
    block: Block

    @classmethod
    def for_blocks(cls, classifier: Classifier, n_windows: int, step_frames: int) -> "Stopwatch":
        """Return one whose block is as full as those of a recording with so many windows."""
        starts = step_frames * np.arange(min(n_windows, windows_per_block(step_frames)))
        n_times = (starts[-1] + WINDOW_FRAMES) * SAMPLES_PER_FRAME
        noise = np.random.default_rng(0).standard_normal((len(ELECTRODES), n_times), np.float32)
        return cls(classifier, Block(Segment(0.0, 0, n_times), _NOISE_MICROVOLTS * noise, 0, starts))

    def member_cost(self, member: Member, seconds: float) -> Cost:
        """Load a member, warm it up, and time it for about so many seconds. Its network is not kept."""
        started = time.perf_counter()
        alone = self.classifier.only([member.name])
        predictor = alone.predictors[member.name]
        loading_seconds = time.perf_counter() - started
        is_2d = isinstance(predictor.networks[0], TrunkNetwork)
        return Cost(loading_seconds, self.window_seconds(alone, seconds), is_2d)

    def window_seconds(self, classifier: Classifier, seconds: float) -> float:
        """Return the time for each window that a classifier's members take together, from about so many seconds."""
        batch_size = max(sum(predictor.batch_sizes) for predictor in classifier.predictors.values())
        all_clips = classifier.clips(self.block, self.block.starts)
        clips = {stream: its_clips[:batch_size] for stream, its_clips in all_clips.items()}
        n_clips = min(batch_size, len(self.block.starts))
        classifier.predict(clips)  # the first batch also moves the weights, and compiles
        started = time.perf_counter()
        n_windows = 0
        while not n_windows or time.perf_counter() - started < seconds:
            classifier.predict(clips)
            n_windows += n_clips
        return (time.perf_counter() - started) / n_windows

    def encoding_seconds(self, classifier: Classifier) -> float:
        """Return the time for each window that it takes to make the input of a classifier that has run before."""
        started = time.perf_counter()
        classifier.clips(self.block, self.block.starts)
        return (time.perf_counter() - started) / len(self.block.starts)
