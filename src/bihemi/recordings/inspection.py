"""Faults that no header admits to, and that only the samples show. So they are found alike in every format."""

import logging
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.recordings.recording import OpenRecording

log = logging.getLogger(__name__)

_SAMPLES_AT_ONCE = 100_000  # this bounds the memory
_COARSEST_MICROVOLTS = 5  # low-voltage EEG is under 20, and amplifiers resolve 1 or less
_FEW_LEVELS = 20  # among more, EEG is seldom at the highest or the lowest
_COPY_MICROVOLTS = 0.5  # a copy that is stored with another range differs by its rounding
# A sound channel touches its highest and its lowest value about once. It is railed if it lies there for this share of
# the time, which must come to a second, or for this many seconds in all.
_RAILED_SHARE, _RAILED_SECONDS = 0.02, 60


def _blocks(recording: OpenRecording) -> Iterator[np.ndarray]:
    for start in range(0, recording.n_times, _SAMPLES_AT_ONCE):
        yield recording.read(start, min(recording.n_times, start + _SAMPLES_AT_ONCE))


def only_rows(recording: OpenRecording, rows: list[int]) -> OpenRecording:
    """The recording with these of its channels, in this order."""
    names = [recording.names[row] for row in rows]
    return replace(recording, names=names, read=lambda start, stop: recording.read(start, stop)[rows])


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    size = np.nan_to_num(np.fmax.reduce(first) - np.fmin.reduce(first))  # small if the unit is wrong
    return np.allclose(first, second, rtol=0, atol=min(_COPY_MICROVOLTS, size / 100), equal_nan=True)


def without_copies(recording: OpenRecording, electrodes: Sequence[Hashable]) -> OpenRecording:
    """Keep the first channel of each electrode. `electrodes` has a key for each channel, which its copies share.

    Raises:
        BihemiError: Two channels of one electrode have different samples, so that either might be the right one.
    """
    firsts = [electrodes.index(electrode) for electrode in electrodes]
    if not (copies := [(first, row) for row, first in enumerate(firsts) if first != row]):
        return recording
    for x in _blocks(recording):
        if differing := sorted({row for pair in copies if not _alike(x[pair[0]], x[pair[1]]) for row in pair}):
            raise BihemiError(
                f"{recording.path}: the channels {listing(recording.names[row] for row in differing)} name the same "
                "electrode twice, with different samples; keep one of each"
            )
    return only_rows(recording, sorted(set(firsts)))


def warn_of_damage(recording: OpenRecording) -> None:
    """Read the recording once, and name the channels that are stored in coarse steps or are railed."""
    n_chans = len(recording.names)
    steps, n_known = np.full(n_chans, np.inf), np.zeros(n_chans)
    peaks, n_at_peak = np.full((2, n_chans), -np.inf), np.zeros((2, n_chans))  # the highest of x, and of -x
    for x in _blocks(recording):
        x = np.where(np.isfinite(x), x, np.nan)
        n_known += np.isfinite(x).sum(axis=1)
        changes = np.abs(np.diff(x))
        steps = np.minimum(steps, np.min(changes, axis=1, initial=np.inf, where=changes > 0))
        for side, signed in enumerate((x, -x)):
            peak = np.fmax(peaks[side], np.fmax.reduce(signed, axis=1))
            n_at_peak[side] = np.where(peak > peaks[side], 0, n_at_peak[side]) + (signed == peak[:, None]).sum(axis=1)
            peaks[side] = peak
    moves = np.isfinite(steps)  # a flat channel is another matter
    if len(coarse := np.flatnonzero(moves & (steps > _COARSEST_MICROVOLTS))):
        log.warning(
            "%s: the resolution of %s is too coarse for EEG, with steps of up to %.3g microvolts; "
            "check its unit, or export it with a narrower range or more bits",
            recording.path,
            "every electrode" if len(coarse) == n_chans else listing((recording.names[row] for row in coarse), 19),
            steps[coarse].max(),
        )
    seconds, shares = n_at_peak.sum(axis=0) / recording.sfreq, n_at_peak.sum(axis=0) / np.maximum(n_known, 1)
    railed = moves & (((shares >= _RAILED_SHARE) & (seconds >= 1)) | (seconds >= _RAILED_SECONDS))
    # A channel with only a few levels is often at its outer ones, without being railed.
    railed &= (steps <= _COARSEST_MICROVOLTS) | (peaks.sum(axis=0) > _FEW_LEVELS * steps)
    if railed.any():
        rows = np.flatnonzero(railed)
        found = (f"{recording.names[row]} for {seconds[row]:.0f} s ({shares[row]:.0%})" for row in rows)
        log.warning(
            "%s: railed (clipped at the end of its range): %s; used as it is, unless you mark it as bad",
            recording.path,
            listing(found, 19),
        )
