"""Bring any clinical recording to the competition's form: 19 electrodes, microvolts, 200 Hz, no 50 Hz hum."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from bihemi.dsp import filters
from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.gaps import fill_gaps, flat_channels, without_dead_stretches
from bihemi.dsp.montage import ELECTRODES, parse_channel
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.amplitude import warn_of_amplitude
from bihemi.hms.data.electrodes import open_electrodes
from bihemi.hms.data.wiring import Wiring, find_wiring
from bihemi.recordings.in_memory import InMemory
from bihemi.recordings.inspection import only_rows, warn_of_damage
from bihemi.recordings.limits import LOWEST_SFREQ
from bihemi.recordings.recording import OpenRecording, Segment, by_segment

log = logging.getLogger(__name__)

BLOCK_SECONDS = 600  # what callers read at once: 9 MB, and long beside the margins that their filters need
_MARGIN_SECONDS = 3  # read on both sides of a piece, so that its filters have settled
_MOST_SAMPLES_AT_ONCE = 300_000  # at the file's own rate; this bounds the memory, and changes no result
_UNIT_REMEDY = "check the file's unit (--unit, or `unit` in read_recording)"
_POSSIBLE_REFERENCES = [parse_channel(name) for name in ("Cz", "Cz-Ref")]


def _standardise(recording: OpenRecording, wiring: Wiring) -> OpenRecording:
    """Return the recording as the 19 electrodes at 200 Hz without hum. Samples are converted only as they are read."""
    up, down = filters.rate_ratio(recording.sfreq, SFREQ).as_integer_ratio()  # `down` old samples give `up` new ones
    segments = []
    n_times = 0
    for old in recording.segments:
        length = (old.stop - old.start) * up // down
        segments.append(Segment(old.start_seconds, n_times, n_times + length))
        n_times += length
    originals = dict(zip(segments, recording.segments, strict=True))

    def piece(old: Segment, start: int, stop: int) -> np.ndarray:
        """Convert the new samples from `start` to `stop`, which are counted from the start of the segment `old`."""
        margin = _MARGIN_SECONDS * SFREQ
        periods = max(0, start - margin) // up  # after a whole period, old and new samples coincide again
        old_start = old.start + periods * down
        old_stop = min(old.stop, old.start + (stop + margin) * down // up + 1)
        electrodes = wiring.apply(recording.read(old_start, old_stop))
        x, present = fill_gaps(electrodes, round(recording.sfreq))
        x = filters.resample(x, recording.sfreq, SFREQ)
        # Averaging five samples, as the narrow stream does, would fold 50 Hz to 10 Hz, into the alpha band.
        x = filters.zero_phase(filters.notch(50, SFREQ), x, SFREQ)
        kept = np.arange(start, stop) - periods * up
        return np.where(present[:, kept * down // up], x[:, kept], np.nan)

    def within(segment: Segment, start: int, stop: int) -> np.ndarray:
        step = max(SFREQ, _MOST_SAMPLES_AT_ONCE * up // down)
        cuts = [*range(start - segment.start, stop - segment.start, step), stop - segment.start]
        return np.hstack([piece(originals[segment], low, high) for low, high in pairwise(cuts)], dtype=np.float32)

    read = by_segment(segments, len(ELECTRODES), within)
    return replace(recording, names=list(ELECTRODES), sfreq=SFREQ, segments=segments, read=read)


def _excerpts(recording: OpenRecording) -> np.ndarray:
    """Return five stretches of up to 10 s, spread over the recording and joined in time."""
    length = min(10, recording.n_times // SFREQ) * SFREQ
    starts = np.linspace(0, recording.n_times - length, 5).astype(int)
    return np.hstack([recording.read(start, start + length) for start in starts])


def _without_flat_channels(recording: OpenRecording, wiring: Wiring) -> tuple[OpenRecording, Wiring]:
    """Return the recording and its wiring without the channels that never change, which are missing electrodes.

    Only the reference, usually Cz, may be flat and sound.
    """
    flat = flat_channels(recording)
    if not flat or len(flat) == len(recording.names):  # then it is one dead stretch
        return recording, wiring
    if len(flat) == 1 and parse_channel(recording.names[flat[0]]) in _POSSIBLE_REFERENCES:
        return recording, wiring
    log.warning("%s: %s never changes; left out", recording.path, listing(recording.names[row] for row in flat))
    usable_names = ["" if row in flat else name for row, name in enumerate(recording.names)]
    wiring = find_wiring(recording.path, usable_names)
    return only_rows(recording, wiring.picks), wiring


@contextmanager
def open_in_standard_form(
    file: Path | InMemory, sfreq: float | None = None, unit: str | None = None
) -> Iterator[OpenRecording]:
    """Open a recording as the 19 electrodes at 200 Hz, with NaN for an electrode or a stretch that is missing or dead.

    `sfreq` is the rate of a table, and `unit` overrides any file's; None leaves them to the file.
    """
    with open_electrodes(file, sfreq, unit) as (recording, wiring):
        if recording.sfreq < LOWEST_SFREQ:
            raise BihemiError(
                f"{recording.path}: {recording.sfreq:g} Hz is too slow for EEG; at least {LOWEST_SFREQ} Hz is needed"
            )
        recording, wiring = _without_flat_channels(recording, wiring)
        recording = without_dead_stretches(recording)
        warn_of_damage(recording)
        standard = _standardise(recording, wiring)
        remedy = file.unit_remedy if isinstance(file, InMemory) else _UNIT_REMEDY
        warn_of_amplitude(standard.path, _excerpts(standard), remedy)
        yield standard
