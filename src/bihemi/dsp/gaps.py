"""Missing samples, and dead signal that only looks like samples."""

from dataclasses import replace

import numpy as np

from bihemi.recordings.recording import OpenRecording, Segment, by_segment

_DEAD_SECONDS = 0.1  # living EEG never holds still for so long in every electrode, however coarsely it is stored
_SAMPLES_AT_ONCE = 100_000  # this bounds the memory, and changes no result


def fill_gaps(x: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Bridge every non-finite sample of (n_chans, n_times), so that filters can run, and say which to trust.

    Interior gaps of up to `longest` samples count as repaired. Longer ones, and those at either end, stay False in
    the returned mask.
    """
    present = np.isfinite(x)
    if present.all():
        return x, present
    x = x.copy()
    for channel in np.flatnonzero(~present.all(axis=1)):
        known, unknown = np.flatnonzero(present[channel]), np.flatnonzero(~present[channel])
        if not len(known):
            x[channel] = 0
            continue
        x[channel, unknown] = np.interp(unknown, known, x[channel, known])
        after = np.searchsorted(known, unknown)
        interior = (after > 0) & (after < len(known))
        present[channel, unknown[interior]] = np.diff(known)[after[interior] - 1] - 1 <= longest
    return x, present


def fill_with_mean(x: np.ndarray) -> np.ndarray:
    """Replace each NaN of (n_chans, n_times) by the mean of its channel's other samples, or by 0 if it has none."""
    missing = np.isnan(x)
    if not missing.any():
        return x
    n_known = (~missing).sum(axis=1, keepdims=True)
    means = np.nansum(x, axis=1, dtype=np.float64, keepdims=True) / np.maximum(n_known, 1)
    return np.where(missing, means.astype(x.dtype), x)


def _dead(x: np.ndarray, shortest: int) -> np.ndarray:
    """The samples of (n_chans, n_times) in runs of `shortest` or more over which no channel changes."""
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(x))
    still = ~(steps > 0).any(axis=0) & (steps == 0).any(axis=0)
    starts, stops = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2).T
    dead, long = np.zeros(x.shape[1], bool), stops + 1 - starts >= shortest
    for start, stop in zip(starts[long], stops[long], strict=True):
        dead[start : stop + 1] = True
    return dead


def without_dead_stretches(recording: OpenRecording) -> OpenRecording:
    """An amplifier that is unplugged or saturated gives zeros, or holds a value; those samples become missing."""
    shortest = max(8, round(_DEAD_SECONDS * recording.sfreq))  # at a low rate, fewer may be equal by chance

    def piece(segment: Segment, start: int, stop: int) -> np.ndarray:
        low, high = max(segment.start, start - shortest), min(segment.stop, stop + shortest)
        x = recording.read(low, high)
        return np.where(_dead(x, shortest), np.nan, x)[:, start - low : stop - low]

    return replace(recording, read=by_segment(recording.segments, len(recording.names), piece))


def flat_channels(recording: OpenRecording) -> list[int]:
    """Those with one value throughout. Reading stops once all have changed, which is usually at once."""
    low, high = np.full((2, len(recording.names)), np.nan)
    start, step = 0, 1000
    while start < recording.n_times and not (low < high).all():
        x = recording.read(start, min(recording.n_times, start + step))
        low, high = np.fmin(low, np.fmin.reduce(x, axis=1)), np.fmax(high, np.fmax.reduce(x, axis=1))
        start, step = start + step, _SAMPLES_AT_ONCE
    return np.flatnonzero(low == high).tolist()
