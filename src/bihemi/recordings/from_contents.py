"""From the contents of a recorder's file to an `OpenRecording`: the chosen channels, at one rate, in microvolts."""

import logging
from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import numpy as np

from bihemi.recordings.channels import Request
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.limits import check_size
from bihemi.recordings.pauses import divide, on_the_clock, pauses_in
from bihemi.recordings.recording import Events, OpenRecording, Read, Segment, by_segment
from bihemi.recordings.triggers import codes_sent, levels_of

log = logging.getLogger(__name__)

_SLOWEST_EEG = 20  # Hz; under an electrode's name, anything slower is a trend or an impedance
_REACH = 24  # of the interpolating filter, in the slower channel's samples
_SAMPLES_AT_ONCE = 200_000  # of a trigger channel; this bounds the memory, and changes no result


@cache
def _interpolator(up: int) -> np.ndarray:
    from scipy.signal import firwin  # slow to import, and few files have more than one rate

    # A Kaiser window of 8 keeps the images of the spectrum 80 dB down.
    taps = firwin(2 * _REACH * up + 1, 1 / up, window=("kaiser", 8.0))
    for phase in range(up):  # phases of unequal gain would turn an offset into a ripple
        taps[phase::up] /= up * taps[phase::up].sum()
    return taps


def _at_full_rate(read: Read, ratio: Fraction, within: Segment, start: int, stop: int) -> np.ndarray:
    """Channels interpolated to `ratio` times their rate. No sample depends on block edges, or on another segment."""
    if ratio == 1:
        return read(start, stop)
    from scipy.signal import resample_poly

    up, down = ratio.as_integer_ratio()
    first, end = (start * down // up - _REACH) // down * down, stop * down // up + _REACH + 2
    last = max(1, within.stop * down // up)
    low, high = max(first, min(-(-within.start * down // up), last - 1)), min(end, last)
    x = np.pad(read(low, high).astype(np.float64), [(0, 0), (low - first, end - high)], "edge")
    offset = first * up // down
    return resample_poly(x, up, down, axis=1, window=_interpolator(up))[:, start - offset : stop - offset]


def _codes(contents: FileContents, index: int) -> Events:
    """Where a trigger channel takes on a new code."""
    rate = contents.rates[index]
    n_times = round(contents.n_times * rate / max(contents.rates))
    samples, codes = [0], [-1]
    for start in range(0, n_times, _SAMPLES_AT_ONCE):
        block = levels_of(contents.read([index], start, min(n_times, start + _SAMPLES_AT_ONCE))[0])
        changes = np.flatnonzero(np.diff(block, prepend=codes[-1]))
        samples += (start + changes).tolist()
        codes += block[changes].tolist()
    sent = codes_sent(np.array(samples[1:], int), np.array(codes[1:], int))
    return [(sample / rate, str(code)) for sample, code in sent]


def from_contents(path: Path, contents: FileContents, request: Request) -> OpenRecording:
    """The channels that `request` picks, at the rate of the fastest. The others are offered as triggers."""
    highest = max(contents.rates)
    channels = [
        channel._replace(kind="other") if not rate or rate < _SLOWEST_EEG <= highest else channel
        for channel, rate in zip(contents.channels, contents.rates, strict=True)
    ]
    picks, gains = request.pick(path, channels)
    sfreq = max(contents.rates[pick] for pick in picks)
    n_times = round(contents.n_times * sfreq / highest)
    check_size(path, len(channels), n_times, sfreq)
    if request.sfreq and abs(request.sfreq / sfreq - 1) > 1e-3:
        log.warning("%s: read at the %g Hz that it states; --sfreq is for tables", path, sfreq)
    pauses = [pause._replace(sample=round(pause.sample * sfreq / highest)) for pause in contents.pauses]
    segments = divide(path, n_times, sfreq, pauses + pauses_in(contents.notes, sfreq))
    file_seconds = round(segments[-1].start_seconds + (n_times - segments[-1].start) / sfreq, 9)
    rows_by_rate: dict[float, list[int]] = {}
    for row, pick in enumerate(picks):
        rows_by_rate.setdefault(contents.rates[pick], []).append(row)

    def piece(segment: Segment, start: int, stop: int) -> np.ndarray:
        out = np.empty((len(picks), stop - start), np.float32)
        for rate, rows in rows_by_rate.items():
            read = partial(contents.read, [picks[row] for row in rows])
            x = _at_full_rate(read, Fraction(sfreq / rate).limit_denominator(100_000), segment, start, stop)
            with np.errstate(over="ignore"):
                out[rows] = x * gains[rows]
        return out

    def trigger(index: int) -> Events:
        return on_the_clock(_codes(contents, index), segments, sfreq)

    return OpenRecording(
        path,
        [channels[pick].name for pick in picks],
        sfreq,
        segments,
        by_segment(segments, len(picks), piece),
        on_the_clock([(onset, text) for onset, _, text in contents.notes], segments, sfreq),
        {each.name: partial(trigger, index) for index, each in enumerate(channels) if index not in picks},
        contents.named_files,
        contents.start_time,
        file_seconds,
    )
