"""Read a long recording a block at a time, so that it never has to fit in memory.

A stretch is a part of the recording without a pause, and a block is some windows of one stretch with the samples around
them. Positions are in frames, of which there are 40 a second.
"""

from dataclasses import dataclass

import numpy as np

from bihemi.dsp.conditioning import FRAME_RATE, SAMPLES_PER_FRAME, SFREQ, WINDOW_FRAMES, mirror_to_window
from bihemi.dsp.offsets import without_offsets
from bihemi.errors import BihemiError
from bihemi.hms.data.spectrograms import MARGIN_ROWS, ROW_SAMPLES, chain_power
from bihemi.hms.inputs.clips import LABELLED_SPAN
from bihemi.hms.inputs.context import CONTEXT_BINS, CONTEXT_ROWS, standardise_context
from bihemi.hms.prediction.row_windows import SHORTEST_SECONDS
from bihemi.recordings.recording import OpenRecording, Segment

_ROW_FRAMES = ROW_SAMPLES // SAMPLES_PER_FRAME  # from one row of a spectrogram to the next
SETTLING_FRAMES = 20 * FRAME_RATE  # after this long, the filters and the quality have forgotten where a block began
# A window's 10-minute spectrogram needs this many frames on each side of the window.
CONTEXT_FRAMES = (CONTEXT_ROWS // 2 + MARGIN_ROWS + 1) * _ROW_FRAMES - WINDOW_FRAMES // 2


def count_frames(segment: Segment) -> int:
    """Return the number of whole frames in a stretch."""
    return (segment.stop - segment.start) // SAMPLES_PER_FRAME


def frames_of_step(step_seconds: float) -> int:
    """Return the frames from one window to the next. It is an error if the step is under one frame."""
    if not 1 / FRAME_RATE <= step_seconds < 1e9:
        raise BihemiError(f"a step of {step_seconds:g} s is not possible; use {1 / FRAME_RATE} s or more")
    return round(float(step_seconds) * FRAME_RATE)


def window_starts(segment: Segment, step_frames: int) -> np.ndarray:
    """Return the first frame of each window of a stretch, (n_windows,).

    A stretch under 10 s has no window. One under 50 s has one, which is mirrored around it.
    """
    n_frames = count_frames(segment)
    if n_frames < SHORTEST_SECONDS * FRAME_RATE:
        return np.zeros(0, int)
    last_start = max(0, n_frames - WINDOW_FRAMES)
    return np.arange(0, last_start + 1, step_frames)


def count_windows(recording: OpenRecording, step_frames: int) -> int:
    """Return the number of windows in a recording of any sampling rate."""
    lengths = [int((segment.stop - segment.start) * SFREQ / recording.sfreq) for segment in recording.segments]
    return sum(len(window_starts(Segment(0.0, 0, length), step_frames)) for length in lengths)


@dataclass(frozen=True)
class Block:
    """Some windows of one stretch, and the samples around them."""

    segment: Segment  # the stretch
    microvolts: np.ndarray  # (19, n_times)
    first_frame: int  # of `microvolts` in the stretch; below 0 where it was mirrored
    starts: np.ndarray  # the windows' first frames in `microvolts`

    @classmethod
    def read(cls, recording: OpenRecording, segment: Segment, starts: np.ndarray, margin_frames: int) -> "Block":
        """Read the windows that begin at the frames `starts` of a stretch, with a margin on each side."""
        first_row = max(0, starts[0] - margin_frames) // _ROW_FRAMES  # so that all blocks' spectrograms line up
        first_frame = first_row * _ROW_FRAMES
        end_frame = starts[-1] + WINDOW_FRAMES + margin_frames
        first_sample = segment.start + first_frame * SAMPLES_PER_FRAME
        end_sample = min(segment.stop, segment.start + end_frame * SAMPLES_PER_FRAME)
        microvolts = without_offsets(recording.read(first_sample, end_sample))
        n_frames = microvolts.shape[1] // SAMPLES_PER_FRAME
        if n_frames < WINDOW_FRAMES:
            return cls(segment, mirror_to_window(microvolts), (n_frames - WINDOW_FRAMES) // 2, starts)
        return cls(segment, microvolts, first_frame, starts - first_frame)

    def narrowed(self, starts: np.ndarray) -> "Block":
        """Return a block of only the windows at `starts`, with the margin that their filters need."""
        first = max(0, starts[0] - SETTLING_FRAMES)
        end = starts[-1] + WINDOW_FRAMES + SETTLING_FRAMES
        microvolts = self.microvolts[:, first * SAMPLES_PER_FRAME : end * SAMPLES_PER_FRAME]
        return Block(self.segment, microvolts, self.first_frame + first, starts - first)

    def _has_signal(self, frames: slice) -> np.ndarray:
        """Return for each of these frames of the block whether it has two electrodes, which can be compared."""
        first_samples = self.microvolts[:, ::SAMPLES_PER_FRAME]
        return np.isfinite(first_samples[:, frames]).sum(axis=0) > 1

    def starts_with_signal(self) -> np.ndarray:
        """Return the starts of the windows that have any signal in their middle 10 s."""
        first, end = LABELLED_SPAN
        has_signal = [self._has_signal(slice(start + first, start + end)).any() for start in self.starts]
        return self.starts[has_signal]

    def contexts(self, starts: np.ndarray) -> list[np.ndarray]:
        """Return the 10-minute spectrogram around each window at `starts`, as (CONTEXT_ROWS, 2, 2, CONTEXT_BINS).

        Beyond the ends of the stretch, its reflection stands in.
        """
        power = chain_power(self.microvolts).reshape(-1, 2, 2, CONTEXT_BINS).swapaxes(1, 2)
        rows = standardise_context(power)
        half = CONTEXT_ROWS // 2
        padded = np.pad(rows, [(half, half), (0, 0), (0, 0), (0, 0)], "reflect")
        middle_rows = (starts + WINDOW_FRAMES // 2) // _ROW_FRAMES
        return [padded[row : row + CONTEXT_ROWS] for row in middle_rows]

    def _trim_missing(self, first: int, end: int) -> tuple[int, int]:
        """Return a range of the stretch's frames without those at either end that the block shows to be missing."""
        has_signal = self._has_signal(slice(max(0, first - self.first_frame), end - self.first_frame))
        missing_before = int(has_signal.argmax())
        missing_after = int(has_signal[::-1].argmax())
        return first + missing_before, end - missing_after

    def span(self, start: int, step_frames: int) -> tuple[float, float]:
        """Return the seconds from and to which the block's window at `start` stands for the recording.

        Those are the seconds that are nearer to its middle than to another window's. So the first and the last window
        of a stretch reach to its ends.
        """
        segment = self.segment
        n_frames = count_frames(segment)
        start_in_stretch = start + self.first_frame
        first = start_in_stretch + (WINDOW_FRAMES - step_frames) // 2
        end = first + step_frames
        if start_in_stretch <= 0:
            first = 0
        next_window_end = start_in_stretch + step_frames + WINDOW_FRAMES
        if next_window_end > n_frames or n_frames < WINDOW_FRAMES:
            end = n_frames
        first, end = self._trim_missing(first, end)
        stretch_seconds = (segment.stop - segment.start) / SFREQ  # with any samples after the last whole frame
        end_seconds = stretch_seconds if end == n_frames else end / FRAME_RATE
        return segment.start_seconds + first / FRAME_RATE, segment.start_seconds + end_seconds
