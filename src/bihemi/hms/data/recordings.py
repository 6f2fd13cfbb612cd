"""Bring any clinical recording to the competition's form: 19 electrodes, microvolts, 200 Hz, no 50 Hz hum."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from bihemi.dsp import filters
from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.gaps import fill_gaps, flat_channels, without_dead_stretches
from bihemi.dsp.montage import DERIVATIONS, ELECTRODES, parse_channel
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.electrodes import Wiring, find_wiring, open_electrodes
from bihemi.recordings.source import Segment, Source

log = logging.getLogger(__name__)

LOWEST_SFREQ = 50
BLOCK_SECONDS = 600
PLAUSIBLE_MICROVOLTS = (0.5, 2000)
_MARGIN_SECONDS = 3  # read on both sides of a piece, so that its filters have settled
_MOST_SAMPLES_AT_ONCE = 300_000
_POSSIBLE_REFERENCES = [parse_channel(name) for name in ("Cz", "Cz-Ref")]


def _standardise(source: Source, wiring: Wiring) -> Source:
    up, down = filters.rate_ratio(source.sfreq, SFREQ).as_integer_ratio()
    edges = np.cumsum([0] + [(segment.stop - segment.start) * up // down for segment in source.segments]).tolist()
    segments = [Segment(old.start_seconds, *edges[n : n + 2]) for n, old in enumerate(source.segments)]

    def piece(index: int, start: int, stop: int) -> np.ndarray:
        """`start` and `stop` count new samples from the start of segment `index`."""
        old, margin = source.segments[index], _MARGIN_SECONDS * SFREQ
        periods = max(0, start - margin) // up  # after a whole period, old and new samples coincide again
        raw = source.read(old.start + periods * down, min(old.stop, old.start + (stop + margin) * down // up + 1))
        x, present = fill_gaps(wiring.apply(raw), round(source.sfreq))
        # Averaging five samples, as the narrow stream does, would fold 50 Hz to 10 Hz, into the alpha band.
        x = filters.zero_phase(filters.notch(50, SFREQ), filters.resample(x, source.sfreq, SFREQ), SFREQ)
        kept = np.arange(start, stop) - periods * up
        return np.where(present[:, kept * down // up], x[:, kept], np.nan).astype(np.float32)

    def read(start: int, stop: int) -> np.ndarray:
        step, pieces = max(SFREQ, _MOST_SAMPLES_AT_ONCE * up // down), []
        for index in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
            low, high = max(start, edges[index]) - edges[index], min(stop, edges[index + 1]) - edges[index]
            pieces += [piece(index, first, min(first + step, high)) for first in range(low, high, step)]
        return np.concatenate([np.empty((len(ELECTRODES), 0), np.float32), *pieces], axis=1)

    return Source(source.path, list(ELECTRODES), SFREQ, segments, read)


def _warn_of_amplitude(source: Source) -> None:
    """Judge by up to five short stretches, spread over the recording."""
    spreads = []
    for start in np.linspace(0, max(0, source.n_times - 10 * SFREQ), 5).astype(int):
        x = source.read(start, min(start + 10 * SFREQ, source.n_times))
        seconds = x[:, : x.shape[1] // SFREQ * SFREQ].reshape(len(x), -1, SFREQ).astype(np.float64)
        spreads.append((seconds[DERIVATIONS[..., 0]] - seconds[DERIVATIONS[..., 1]]).std(axis=-1).ravel())
    known = np.concatenate(spreads)
    known = known[np.isfinite(known)]
    if len(known) and not PLAUSIBLE_MICROVOLTS[0] <= np.median(known) <= PLAUSIBLE_MICROVOLTS[1]:
        message = "%s: a typical amplitude of %.3g microvolts is implausible for EEG; check the file's unit (--unit)"
        log.warning(message, source.path, np.median(known))


def _without_flat_channels(source: Source, wiring: Wiring) -> tuple[Source, Wiring]:
    """A channel that never moves is a missing electrode. Only the reference, usually Cz, is flat and sound."""
    flat = flat_channels(source)
    if not flat or len(flat) == len(source.names):  # then it is one dead stretch
        return source, wiring
    if len(flat) == 1 and parse_channel(source.names[flat[0]]) in _POSSIBLE_REFERENCES:
        return source, wiring
    log.warning("%s: %s never changes; left out", source.path, listing(source.names[row] for row in flat))
    wiring = find_wiring(source.path, ["" if row in flat else name for row, name in enumerate(source.names)])
    names = [source.names[pick] for pick in wiring.picks]
    return replace(source, names=names, read=lambda start, stop: source.read(start, stop)[wiring.picks]), wiring


@contextmanager
def open_recording(path: Path, sfreq: float | None = None, unit: str | None = None) -> Iterator[Source]:
    """`sfreq` is the rate of a table, and `unit` overrides any file's; None leaves them to the file."""
    with open_electrodes(path, sfreq, unit) as (source, wiring):
        if source.sfreq < LOWEST_SFREQ:
            raise BihemiError(f"{path}: {source.sfreq:g} Hz is too slow for EEG; at least {LOWEST_SFREQ} Hz is needed")
        source, wiring = _without_flat_channels(source, wiring)
        standard = _standardise(without_dead_stretches(source), wiring)
        _warn_of_amplitude(standard)
        yield standard
