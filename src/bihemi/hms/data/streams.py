"""A recording as one array of a stream, in the cache or in memory.

An electrode stream's array is uint16, with a row per electrode: the bits of the signal in millivolts, then the
quality as 16-bit fixed point (a float16 quality would move predictions by 0.008). The signal is float16 once it is
filtered, and float32 while it carries its offsets. The bipolar stream's is float32, (samples, 16), in microvolts.
"""

import numpy as np

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, WINDOW_FRAMES, Preprocessing, bipolar, condition
from bihemi.dsp.montage import ELECTRODES

QUALITY_STEPS = 65_535


def pack(signal: np.ndarray, quality: np.ndarray, dtype: type[np.floating] = np.float16) -> np.ndarray:
    largest = np.finfo(np.float16).max
    # Rounding up from zero keeps a quality of exactly 0 for missing data alone.
    fixed = np.maximum(np.rint(quality * QUALITY_STEPS), quality > 0).astype(np.uint16)
    return np.concatenate([signal.clip(-largest, largest).astype(dtype, order="C").view(np.uint16), fixed], axis=1)


def _signal_type(preprocessing: Preprocessing) -> type[np.floating]:
    return np.float16 if preprocessing.is_filtered else np.float32


def bytes_per_frame(preprocessing: Preprocessing) -> int:
    signal = preprocessing.steps_per_frame * np.dtype(_signal_type(preprocessing)).itemsize
    return 16 * signal if preprocessing.stream == "bipolar" else len(ELECTRODES) * (signal + 2)


def n_frames(packed: np.ndarray, preprocessing: Preprocessing) -> int:
    return packed.nbytes // bytes_per_frame(preprocessing)


def unpack(packed: np.ndarray, preprocessing: Preprocessing) -> tuple[np.ndarray, np.ndarray]:
    """Views of an electrode stream's signal and of its fixed-point quality."""
    frames = n_frames(packed, preprocessing)
    return packed[:, :-frames].view(_signal_type(preprocessing)), packed[:, -frames:]


def encode(microvolts: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """(19, n_times) at 200 Hz as an entry of that stream."""
    if preprocessing.stream == "bipolar":
        return bipolar(microvolts)
    return pack(*condition(microvolts, preprocessing), _signal_type(preprocessing))


def starts_empty(packed: np.ndarray, preprocessing: Preprocessing) -> bool:
    """Whether every sample of the first window is missing."""
    if preprocessing.stream == "bipolar":
        return bool(np.isnan(packed[: WINDOW_FRAMES * SAMPLES_PER_FRAME]).all())
    return not unpack(packed, preprocessing)[1][:, :WINDOW_FRAMES].any()
