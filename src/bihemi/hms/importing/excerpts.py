"""Cut a recording's labelled spans into excerpts, each of which becomes one EEG of the data set.

An excerpt has up to six windows, 10 s apart, which all have the same votes. So an epoch, which draws one window of each
EEG, and a score, which pools an EEG's windows, never mix two labels. Positions are in frames, 40 to the second.
"""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import FRAME_RATE, SAMPLES_PER_FRAME, SFREQ, WINDOW_FRAMES
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical.blocks import CONTEXT_FRAMES, Block, count_frames
from bihemi.hms.data.spectrograms import ROW_SAMPLES, competition_spectrogram
from bihemi.hms.importing.labels import Label, Votes
from bihemi.hms.inputs.clips import LABELLED_SPAN
from bihemi.hms.inputs.context import CONTEXT_ROWS
from bihemi.recordings.recording import OpenRecording, Segment

log = logging.getLogger(__name__)

SHORTEST_SECONDS = 5  # a label must fill half of the 10 s that a window's votes describe
_STEP_FRAMES = LABELLED_SPAN[1] - LABELLED_SPAN[0]
_WINDOWS_PER_EXCERPT = 6  # a minute of labelled time
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Excerpt(NamedTuple):
    """An excerpt is some consecutive windows of one stretch without a pause."""

    segment: Segment  # the stretch
    starts: np.ndarray  # each window's first frame in the stretch; a window may reach beyond either end
    votes: Votes


class Cut(NamedTuple):
    """These are an excerpt's two files, and where each of its windows lies, (n_windows,), in seconds."""

    eeg: pl.DataFrame
    spectrogram: pl.DataFrame
    eeg_offsets: np.ndarray
    spectrogram_offsets: np.ndarray
    onsets: np.ndarray  # of the labelled 10 s in the recording


def _has_signal(microvolts: np.ndarray) -> np.ndarray:
    """Return for each sample of (19, n_times) whether it has two electrodes, which can be compared."""
    return np.isfinite(microvolts).sum(axis=0) > 1


def _without_empty_ends(recording: OpenRecording, segment: Segment) -> Segment:
    """Trim the padding off a stretch that is shorter than a window, since mirroring would repeat it."""
    if count_frames(segment) >= WINDOW_FRAMES:
        return segment
    present = np.flatnonzero(_has_signal(recording.read(segment.start, segment.stop))).tolist()
    if not present:
        return segment
    return Segment(
        segment.start_seconds + present[0] / SFREQ, segment.start + present[0], segment.start + present[-1] + 1
    )


def _window_starts(first: int, end: int, n_frames: int) -> np.ndarray:
    """Return the starts of the windows whose middles tile the frames from `first` to `end` of a stretch of `n_frames`.

    Only windows that lie within the stretch are taken. If there is none, one is taken that needs the least mirroring.
    """
    earliest = first - LABELLED_SPAN[0]
    latest = end - LABELLED_SPAN[1]
    if latest < earliest:  # the span is shorter than a window's middle, so it is centred there
        earliest = latest = (earliest + latest) // 2
    last_within = n_frames - WINDOW_FRAMES
    starts = np.arange(max(earliest, 0), min(latest, last_within) + 1, _STEP_FRAMES)
    return starts if len(starts) else np.clip([last_within // 2], earliest, latest)


def plan_excerpts(recording: OpenRecording, spans: Sequence[Label]) -> list[Excerpt]:
    """Return the excerpts of all labelled spans, in order. No window crosses a pause."""
    excerpts = []
    n_short = 0
    for whole_segment in recording.segments:
        segment = _without_empty_ends(recording, whole_segment)
        n_frames = count_frames(segment)
        for span in spans:
            first = round(max(0, (span.onset - segment.start_seconds) * FRAME_RATE))
            end = round(min(n_frames, (span.end - segment.start_seconds) * FRAME_RATE))
            if end - first >= SHORTEST_SECONDS * FRAME_RATE:
                starts = _window_starts(first, end, n_frames)
                groups = np.split(starts, range(_WINDOWS_PER_EXCERPT, len(starts), _WINDOWS_PER_EXCERPT))
                excerpts += [Excerpt(segment, group, span.votes) for group in groups if span.votes]
            elif end > first:
                n_short += 1
    if n_short:
        log.warning(
            "%s: labelled time in pieces under %d s is left out (%d)", recording.path, SHORTEST_SECONDS, n_short
        )
    return excerpts


def spread_out(excerpts: Sequence[Excerpt]) -> Iterator[Excerpt]:
    """Yield the excerpts in an order in which the first few, however many, are spread evenly over all."""
    for index in np.argsort(np.arange(len(excerpts)) * _GOLDEN_RATIO % 1):
        yield excerpts[index]


def _is_mostly_signal(recording: OpenRecording, segment: Segment, start: int) -> bool:
    """Return whether over half of a window's labelled 10 s is neither missing, nor dead, nor marked as bad."""
    first, end = (segment.start + (start + frame) * SAMPLES_PER_FRAME for frame in LABELLED_SPAN)
    microvolts = recording.read(max(first, segment.start), min(end, segment.stop))
    return bool(_has_signal(microvolts).mean() > 0.5)


def _mirrored_indices(first: int, end: int, length: int) -> np.ndarray:
    """Return the indices from `first` to `end` into an array of `length`, reflected at its ends."""
    before = max(0, -first)
    after = max(0, end - length)
    return np.pad(np.arange(length), (before, after), "reflect")[first + before : end + before]


def cut_excerpt(recording: OpenRecording, excerpt: Excerpt) -> Cut | None:
    """Read an excerpt with the context that `classify` would give it. Return None if no window of it has signal."""
    segment = excerpt.segment
    starts = np.array([start for start in excerpt.starts if _is_mostly_signal(recording, segment, start)])
    if not len(starts):
        return None
    block = Block.read(recording, segment, starts, CONTEXT_FRAMES)
    first_samples = (starts - block.first_frame) * SAMPLES_PER_FRAME
    window_samples = WINDOW_FRAMES * SAMPLES_PER_FRAME
    samples = _mirrored_indices(first_samples[0], first_samples[-1] + window_samples, block.microvolts.shape[1])
    eeg = pl.DataFrame(dict(zip(ELECTRODES, block.microvolts[:, samples], strict=True)), nan_to_null=True)

    power = competition_spectrogram(block.microvolts)
    first_rows = (first_samples + window_samples // 2) // ROW_SAMPLES - CONTEXT_ROWS // 2
    rows = _mirrored_indices(first_rows[0], first_rows[-1] + CONTEXT_ROWS, len(power))
    return Cut(
        eeg=eeg,
        spectrogram=power[rows].with_columns(time=1 + 2 * np.arange(len(rows))),
        eeg_offsets=(starts - starts[0]) / FRAME_RATE,
        spectrogram_offsets=(first_rows - first_rows[0]) * ROW_SAMPLES / SFREQ,
        onsets=segment.start_seconds + (starts + LABELLED_SPAN[0]) / FRAME_RATE,
    )
