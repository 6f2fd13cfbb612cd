"""From raw electrodes to the filtered signal and quality that the networks read.

The steps and their constants are bilzard's (https://github.com/bilzard/kaggle-hms-public): five samples are averaged
into a frame, the recording's median is removed, each electrode's quality is rated, and a high-pass removes drift. The
wide stream and the treatment of missing samples are ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np

from bihemi.dsp.gaps import fill_gaps
from bihemi.errors import require

SFREQ = 200  # the competition's sampling rate, in hertz
SAMPLES_PER_FRAME = 5
FRAME_RATE = SFREQ // SAMPLES_PER_FRAME
WINDOW_SECONDS = 50
WINDOW_FRAMES = WINDOW_SECONDS * FRAME_RATE
PADDED_FRAMES = 2048  # the next power of two, so that a spectrogram's hop divides it
HIGHPASS_Q = 0.707  # about the square root of a half, which makes the biquad a Butterworth filter
_BROKEN_MICROVOLTS = 5000  # from this size on, bilzard's ablation study treats a sample as missing
LARGEST_MICROVOLTS = 1e7  # in millivolts this fits float16, even after filtering, and its square fits float32


@dataclass(frozen=True)
class Preprocessing:
    """A recipe's [preprocessing] table: which stream is cached for its model, and how that is computed."""

    # narrow: the fourth-place method's 40 Hz frames. wide: 200 Hz, band-passed to 45 Hz, with a 60 Hz notch.
    # unfiltered: those frames before their high-pass. repaired: the same, bridged over every gap and extreme value.
    # bipolar: sixteen derivations at 200 Hz, as they were recorded and with no quality.
    stream: Literal["narrow", "wide", "unfiltered", "repaired", "bipolar"] = "narrow"
    quality: Literal["gof", "lof"] = "gof"  # the global or the local outlier factor; see quality.py
    halflife_frames: float = 13.0  # how soon the quality forgets: a third of a second
    highpass_hz: float = 0.5
    quality_threshold: float = 10.0  # the outlier factor at which the quality has fallen to a half

    def __post_init__(self) -> None:
        require(self.halflife_frames > 0, "preprocessing.halflife_frames must be above 0")
        require(self.quality_threshold > 0, "preprocessing.quality_threshold must be above 0")
        require(0 < self.highpass_hz < 10, "preprocessing.highpass_hz must lie between 0 and 10")

    @property
    def steps_per_frame(self) -> int:
        """How many values of the signal each 40 Hz frame has: 5 in the 200 Hz streams, and otherwise 1."""
        return SAMPLES_PER_FRAME if self.stream in ("wide", "bipolar") else 1

    @property
    def limit_millivolts(self) -> float:
        """The size at which derivations are clamped: bilzard's 1 mV at 40 Hz, and the other teams' 1,024 microvolts."""
        return 1.0 if self.steps_per_frame == 1 else 1.024

    @property
    def is_filtered(self) -> bool:
        """Whether the cache holds the filtered signal. Otherwise each window is filtered when it is cut."""
        return self.stream in ("narrow", "wide")


@dataclass(frozen=True)
class Bandpass:
    """A recipe's [bandpass] table: the filter of the bipolar stream's windows."""

    hz: tuple[float, float] = (0.5, 20.0)
    order: int = 2
    zero_phase: bool = False  # false: each window from rest; true: the clipped recording, forwards and backwards
    # fir: MNE's default filter, as the second place uses it. Each window is filtered alone and without delay, after its
    # gaps are filled with its mean and it is clipped. It is not clipped again.
    kind: Literal["butterworth", "fir"] = "butterworth"

    def __post_init__(self) -> None:
        require(0 < self.hz[0] < self.hz[1] < SFREQ / 2, "bandpass.hz must be two rising frequencies under 100")
        require(1 <= self.order <= 8, "bandpass.order must lie between 1 and 8")
        if self.kind == "fir":
            is_untouched = self.order == Bandpass.order and not self.zero_phase
            require(is_untouched, "bandpass.kind fir has no order or zero_phase; leave them at 2 and false")
            # Nearer to either end, the filter would grow longer than a window.
            require(self.hz[0] >= 0.1 and self.hz[1] <= 99.9, "bandpass.hz must lie from 0.1 to 99.9 for kind fir")


def _by_frame(x: np.ndarray) -> list[np.ndarray]:
    # Combining five strided views is several times quicker than reducing an axis of length five.
    whole = x.shape[1] - x.shape[1] % SAMPLES_PER_FRAME
    return [x[:, phase:whole:SAMPLES_PER_FRAME] for phase in range(SAMPLES_PER_FRAME)]


def _median(values: np.ndarray) -> np.float32:
    """Return the median. np.median selects two ranks at once, which misses NumPy's vectorised selection of one."""
    middle = values.size // 2
    ordered = np.partition(values, middle, axis=None)
    return ordered[middle] if values.size % 2 else (ordered[:middle].max() + ordered[middle]) / 2


def to_frames(microvolts: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average each five samples, remove the recording's median, and convert to millivolts.

    Both arguments are (n_chans, n_times), and `present` says which samples are known. Returns the frames and which of
    them have all five samples, both (n_chans, n_times // 5). Only those count towards the median.
    """
    first, *others = _by_frame(microvolts)
    frames = sum(others, first) / np.float32(SAMPLES_PER_FRAME)
    if present.all():
        return (frames - _median(frames)) / np.float32(1000), np.ones(frames.shape, bool)
    whole = np.logical_and.reduce(_by_frame(present))
    return (frames - (_median(frames[whole]) if whole.any() else 0)) / np.float32(1000), whole


def _bridged(x: np.ndarray) -> np.ndarray:
    """Draw straight lines across gaps of any length, in place, and reflect the signal where an end is missing."""
    for row in x:
        known = np.flatnonzero(np.isfinite(row))
        if 0 < len(known) < len(row):
            inside = np.interp(np.arange(known[0], known[-1] + 1), known, row[known])
            row[:] = np.pad(inside, (known[0], len(row) - 1 - known[-1]), "reflect")
    return x


def mirror_to_window(microvolts: np.ndarray) -> np.ndarray:
    """Pad a short recording, (n_chans, n_times), to 50 s with its reflections. It ends up where labels apply."""
    frames = microvolts.shape[1] // SAMPLES_PER_FRAME
    before = (WINDOW_FRAMES - frames + 1) // 2 * SAMPLES_PER_FRAME
    after = max(0, WINDOW_SECONDS * SFREQ - before - microvolts.shape[1])
    return np.pad(microvolts, ((0, 0), (before, after)), "reflect")


class _Rated(NamedTuple):
    microvolts: np.ndarray  # (n_chans, n_times), with short gaps filled
    frames: np.ndarray  # (n_chans, frames), in millivolts
    whole: np.ndarray  # which frames have all their samples
    quality: np.ndarray


def _rate(
    microvolts: np.ndarray, repair: bool, form: Literal["gof", "lof"], halflife_frames: float, threshold: float
) -> _Rated:
    from bihemi.dsp.quality import quality_factor  # numba and SciPy are slow to import, and reading a recipe needs none

    if repair:
        microvolts = _bridged(np.where(np.abs(microvolts) < _BROKEN_MICROVOLTS, microvolts, np.nan))
    microvolts, present = fill_gaps(microvolts, longest=SFREQ)
    if max(microvolts.max(), -microvolts.min()) > LARGEST_MICROVOLTS:
        microvolts = microvolts.clip(-LARGEST_MICROVOLTS, LARGEST_MICROVOLTS)
    frames, whole = to_frames(microvolts, present)
    return _Rated(microvolts, frames, whole, quality_factor(frames, whole, form, halflife_frames, threshold))


def _signal(rated: _Rated, preprocessing: Preprocessing) -> np.ndarray:
    if not preprocessing.is_filtered:
        signal = rated.frames
    elif preprocessing.stream == "narrow":
        from bihemi.dsp.biquad import highpass

        signal = highpass(rated.frames, preprocessing.highpass_hz / FRAME_RATE, HIGHPASS_Q)
    else:
        from bihemi.dsp import filters

        # The band ends at 45 Hz, as VIPEEGNet's does. The notch takes out what is left of American mains hum.
        sections = np.vstack([filters.butterworth(preprocessing.highpass_hz, 45, SFREQ, 4), filters.notch(60, SFREQ)])
        n_times = rated.frames.shape[1] * SAMPLES_PER_FRAME
        signal = filters.zero_phase(sections, rated.microvolts[:, :n_times], SFREQ) / 1000
    signal = signal.astype(np.float32, copy=False)
    return signal if rated.whole.all() else signal * rated.whole.repeat(preprocessing.steps_per_frame, axis=1)


def condition_all(microvolts: np.ndarray, streams: Sequence[Preprocessing]) -> list[tuple[np.ndarray, np.ndarray]]:
    """`condition` for several streams. Those that rate the quality alike share that work, which is most of it."""
    rate = cache(partial(_rate, np.asarray(microvolts, np.float32)))
    ratings = [
        rate(each.stream == "repaired", each.quality, each.halflife_frames, each.quality_threshold) for each in streams
    ]
    return [(_signal(rated, each), rated.quality) for rated, each in zip(ratings, streams, strict=True)]


def condition(microvolts: np.ndarray, preprocessing: Preprocessing) -> tuple[np.ndarray, np.ndarray]:
    """Turn a recording, (n_chans, n_times) at 200 Hz, into an electrode stream.

    Returns the signal, (n_chans, steps) in millivolts, and the quality of each 40 Hz frame, (n_chans, frames) from 0 to
    1. Gaps of up to 1 s are interpolated. Wherever else samples are missing, signal and quality are 0.
    """
    return condition_all(microvolts, [preprocessing])[0]
