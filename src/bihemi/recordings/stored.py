"""What a recorder's file holds, as its format's reader finds it, and the one way from there to a `Source`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import signal

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel, Request
from bihemi.recordings.pauses import Note, Pause, divide, on_the_clock, pauses_in
from bihemi.recordings.source import Events, Segment, Source, by_segment, check_size
from bihemi.recordings.triggers import codes_sent, levels_of

log = logging.getLogger(__name__)

_SLOWEST_EEG = 20  # Hz; under an electrode's name, anything slower is a trend or an impedance
_REACH = 24  # of the interpolating filter, in the slower channel's samples
_SAMPLES_AT_ONCE = 200_000


@dataclass(frozen=True)
class Stored:
    channels: list[Channel]
    rates: list[float]  # of each channel
    n_times: int  # at the highest of `rates`, in which `pauses` count too
    read: Callable[[list[int], int, int], np.ndarray]  # channels of one rate, by their own samples, in their own unit
    pauses: list[Pause] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


@cache
def _interpolator(up: int) -> np.ndarray:
    taps = signal.firwin(2 * _REACH * up + 1, 1 / up, window=("kaiser", 8.0))
    for phase in range(up):  # phases of unequal gain would turn an offset into a ripple
        taps[phase::up] /= up * taps[phase::up].sum()
    return taps


def _upsampled(stored: Stored, picks: list[int], ratio: Fraction, within: Segment, start: int, stop: int) -> np.ndarray:
    """Slower channels on the grid of the fastest. No sample depends on where a block is cut, or on another segment."""
    up, down = ratio.as_integer_ratio()
    first, end = (start * down // up - _REACH) // down * down, stop * down // up + _REACH + 2
    last = max(1, within.stop * down // up)
    low, high = max(first, min(-(-within.start * down // up), last - 1)), min(end, last)
    x = np.pad(stored.read(picks, low, high).astype(np.float64), [(0, 0), (low - first, end - high)], "edge")
    offset = first * up // down
    return signal.resample_poly(x, up, down, axis=1, window=_interpolator(up))[:, start - offset : stop - offset]


def _codes(stored: Stored, index: int) -> Events:
    """Where a trigger channel takes on a new code."""
    rate = stored.rates[index]
    n_times = round(stored.n_times * rate / max(stored.rates))
    samples, codes = [0], [-1]
    for start in range(0, n_times, _SAMPLES_AT_ONCE):
        block = levels_of(stored.read([index], start, min(n_times, start + _SAMPLES_AT_ONCE))[0])
        changes = np.flatnonzero(np.diff(block, prepend=codes[-1]))
        samples += (start + changes).tolist()
        codes += block[changes].tolist()
    sent = codes_sent(np.array(samples[1:], int), np.array(codes[1:], int))
    return [(sample / rate, str(code)) for sample, code in sent]


def source_of(path: Path, stored: Stored, request: Request) -> Source:
    highest = max(stored.rates)
    channels = [
        channel._replace(kind="other") if not rate or rate < _SLOWEST_EEG <= highest else channel
        for channel, rate in zip(stored.channels, stored.rates, strict=True)
    ]
    picks, gains = request.pick(path, channels)
    sfreq = max(stored.rates[pick] for pick in picks)
    n_times = round(stored.n_times * sfreq / highest)
    check_size(path, len(channels), n_times, sfreq)
    if not n_times:
        raise BihemiError(f"{path}: it holds no samples; export the file again")
    if request.sfreq and abs(request.sfreq / sfreq - 1) > 1e-3:
        log.warning("%s: read at the %g Hz that it states; --sfreq is for tables", path, sfreq)
    pauses = [pause._replace(sample=round(pause.sample * sfreq / highest)) for pause in stored.pauses]
    segments = divide(path, n_times, sfreq, pauses + pauses_in(stored.notes, sfreq))
    rows_by_rate: dict[float, list[int]] = {}
    for row, pick in enumerate(picks):
        rows_by_rate.setdefault(stored.rates[pick], []).append(row)

    def piece(segment: Segment, start: int, stop: int) -> np.ndarray:
        out = np.empty((len(picks), stop - start), np.float32)
        for rate, rows in rows_by_rate.items():
            group, ratio = [picks[row] for row in rows], Fraction(sfreq / rate).limit_denominator(100_000)
            x = (
                stored.read(group, start, stop)
                if ratio == 1
                else _upsampled(stored, group, ratio, segment, start, stop)
            )
            with np.errstate(over="ignore"):
                out[rows] = x * gains[rows]
        return out

    def trigger(index: int) -> Events:
        return on_the_clock(_codes(stored, index), segments, sfreq)

    return Source(
        path,
        [channels[pick].name for pick in picks],
        sfreq,
        segments,
        by_segment(segments, len(picks), piece),
        on_the_clock([(onset, text) for onset, _, text in stored.notes], segments, sfreq),
        {each.name: partial(trigger, index) for index, each in enumerate(channels) if index not in picks},
    )
