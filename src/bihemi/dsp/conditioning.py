"""From raw electrodes to the filtered signal and quality that the networks read."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bihemi.errors import require

SFREQ = 200
SAMPLES_PER_FRAME = 5
FRAME_RATE = SFREQ // SAMPLES_PER_FRAME
WINDOW_SECONDS = 50
WINDOW_FRAMES = WINDOW_SECONDS * FRAME_RATE
PADDED_FRAMES = 2048
_LARGEST_MICROVOLTS = 1e7  # in millivolts this fits float16, even after filtering, and its square fits float32


@dataclass(frozen=True)
class Preprocessing:
    # narrow: the fourth-place method's 40 Hz frames. wide: 200 Hz, band-passed to 45 Hz, with a 60 Hz notch.
    stream: Literal["narrow", "wide"] = "narrow"
    quality: Literal["gof", "lof"] = "gof"
    halflife_frames: float = 13.0
    highpass_hz: float = 0.5

    def __post_init__(self) -> None:
        require(self.halflife_frames > 0, "preprocessing.halflife_frames must be above 0")
        require(0 < self.highpass_hz < 10, "preprocessing.highpass_hz must lie between 0 and 10")

    @property
    def steps_per_frame(self) -> int:
        return 1 if self.stream == "narrow" else SAMPLES_PER_FRAME

    @property
    def limit_millivolts(self) -> float:
        """Where derivations are clamped."""
        return 1.0 if self.stream == "narrow" else 1.024


def _by_frame(x: np.ndarray) -> list[np.ndarray]:
    # Combining five strided views is several times quicker than reducing an axis of length five.
    whole = x.shape[1] - x.shape[1] % SAMPLES_PER_FRAME
    return [x[:, phase:whole:SAMPLES_PER_FRAME] for phase in range(SAMPLES_PER_FRAME)]


def _median(values: np.ndarray) -> np.float32:
    """np.median selects two ranks at once, which misses NumPy's vectorised selection of one."""
    middle = values.size // 2
    ordered = np.partition(values, middle, axis=None)
    return ordered[middle] if values.size % 2 else (ordered[:middle].max() + ordered[middle]) / 2


def to_frames(microvolts: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means of five samples, less the recording's median, in millivolts; and which frames are whole."""
    first, *others = _by_frame(microvolts)
    frames = sum(others, first) / np.float32(SAMPLES_PER_FRAME)
    if present.all():
        return (frames - _median(frames)) / np.float32(1000), np.ones(frames.shape, bool)
    whole = np.logical_and.reduce(_by_frame(present))
    return (frames - (_median(frames[whole]) if whole.any() else 0)) / np.float32(1000), whole


def condition(microvolts: np.ndarray, preprocessing: Preprocessing) -> tuple[np.ndarray, np.ndarray]:
    """(n_chans, n_times) at 200 Hz to the filtered signal in millivolts and the quality of each 40 Hz frame.

    Gaps of up to 1 s are interpolated. Wherever else samples are missing, signal and quality are 0.
    """
    # Numba and SciPy are slow to import, which a command that only reads a recipe should not pay.
    from bihemi.dsp.biquad import highpass
    from bihemi.dsp.gaps import fill_gaps
    from bihemi.dsp.quality import quality_factor

    microvolts, present = fill_gaps(np.asarray(microvolts, np.float32), longest=SFREQ)
    if max(microvolts.max(), -microvolts.min()) > _LARGEST_MICROVOLTS:
        microvolts = microvolts.clip(-_LARGEST_MICROVOLTS, _LARGEST_MICROVOLTS)
    frames, whole = to_frames(microvolts, present)
    quality = quality_factor(frames, whole, preprocessing.quality, preprocessing.halflife_frames)
    if preprocessing.stream == "narrow":
        signal = highpass(frames, preprocessing.highpass_hz / FRAME_RATE, 0.707)
    else:
        from bihemi.dsp import filters

        sections = np.vstack([filters.butterworth(preprocessing.highpass_hz, 45, SFREQ, 4), filters.notch(60, SFREQ)])
        signal = filters.zero_phase(sections, microvolts[:, : frames.shape[1] * SAMPLES_PER_FRAME], SFREQ) / 1000
    signal = signal.astype(np.float32, copy=False)
    if not whole.all():
        signal *= whole.repeat(preprocessing.steps_per_frame, axis=1)
    return signal, quality
