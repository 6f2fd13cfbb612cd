"""Leave out the stretches that are marked as bad, in a recording's own annotations or in BIDS's `events.tsv`."""

import logging
from dataclasses import replace

import numpy as np

from bihemi.errors import listing
from bihemi.recordings.bids import bad_marks_in_events
from bihemi.recordings.pauses import Note, is_bad, is_boundary, pauses_in
from bihemi.recordings.recording import OpenRecording, Segment

log = logging.getLogger(__name__)


def _samples(mark: Note, recording: OpenRecording) -> tuple[int, int]:
    """The first sample that a mark covers, and the first after it. They are equal if it covers none."""
    if pauses := pauses_in([mark], recording.sfreq):
        first, end = pauses[0].sample, pauses[0].sample + pauses[0].filler
    else:
        first, end = np.round(np.array([mark.onset, mark.onset + np.fmax(0, mark.duration)]) * recording.sfreq)
    last = recording.segments[-1]  # filling may follow it
    n_stored = last.start + round((recording.file_seconds - last.start_seconds) * recording.sfreq)
    return int(np.clip(first, 0, n_stored)), int(np.clip(end, 0, n_stored))


def _cut_out(segments: list[Segment], first: int, end: int, sfreq: float) -> list[Segment]:
    """The segments without the samples from `first` to `end`. The rest keep their places on the clock."""
    return [
        Segment(round(seconds + (low - start) / sfreq, 9), low, high)
        for seconds, start, stop in segments
        for low, high in ((start, min(stop, first)), (max(start, end), stop))
        if low < high
    ]


def without_bad_stretches(recording: OpenRecording, notes: list[Note]) -> OpenRecording:
    """The recording with NaN under each bad mark, and divided at any pause that its `events.tsv` marks as bad.

    `notes` are the file's own annotations, at whose pauses it is divided already.
    """
    path, sfreq, segments = recording.path, recording.sfreq, recording.segments
    listed = bad_marks_in_events(recording)
    for mark in listed:
        if pauses_in([mark], sfreq):
            segments = _cut_out(segments, *_samples(mark, recording), sfreq) or [Segment(0.0, 0, 0)]
    marks = [note for note in notes + listed if is_bad(note.text) and not is_boundary(note.text)]
    stretches = [mark for mark in marks if not pauses_in([mark], sfreq)]
    divided = replace(recording, segments=segments, has_bad_marks=bool(listed or stretches))
    if not marks:
        return divided
    spans = np.array(sorted(_samples(mark, recording) for mark in marks))
    firsts, ends = spans.T
    covered_before = np.maximum.accumulate(np.r_[0, ends[:-1]])  # marks may overlap
    seconds = float((ends - np.maximum(firsts, covered_before)).clip(0).sum() / sfreq)
    if used := {mark.text for mark in marks if range(*_samples(mark, recording))}:
        log.warning("%s: left out %g s that are marked %s", path, seconds, listing(sorted(used)))
    if unused := {mark.text for mark in stretches if not range(*_samples(mark, recording))}:
        message = "%s: a mark %s has no duration, or lies outside the recording; nothing is left out for it"
        log.warning(message, path, listing(sorted(unused)))

    def read(start: int, stop: int) -> np.ndarray:
        x = recording.read(start, stop).copy()
        for first, end in spans[(firsts < stop) & (ends > start)]:
            x[:, max(0, first - start) : end - start] = np.nan
        return x

    return replace(divided, read=read)
