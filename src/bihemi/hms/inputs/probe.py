"""The probes: two fixed synthetic recordings, by whose outputs a change in the code is noticed.

Members and caches store what they made of them, so nothing here may ever change. They come from formulas alone, since
a library's random numbers may differ between its releases.
"""

import numpy as np

from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS, Preprocessing
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.inputs import encode
from bihemi.hms.inputs.clips import Clip, clip_at
from bihemi.hms.inputs.context import CONTEXT_BINS, CONTEXT_ROWS, standardise_context

_N_PROJECTIONS = 8
# The second probe's window begins 14 s into its 70 s, so its label describes seconds 34 to 44.
_SECOND_SECONDS = 70
_SECOND_EEG_OFFSET = 14.0
_SECOND_SPECTROGRAM_OFFSET = 26.0


def _noise(*shape: int) -> np.ndarray:
    """Return white noise that is uniform from -1 to 1, by hashing each value's position."""
    x = np.arange(1, np.prod(shape) + 1, dtype=np.uint64)
    for _ in range(3):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (x >> np.uint64(40)).reshape(shape) / 2.0**23 - 1


def _rhythms(seconds: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the time of each sample, and (19, n_times) of rhythms, noise and periodic discharges in microvolts."""
    time = np.arange(seconds * SFREQ) / SFREQ
    electrode = np.arange(len(ELECTRODES))[:, None]
    x = 12 * _noise(len(ELECTRODES), len(time)) + 5 * electrode  # noise fills every band, so no logarithm is unsteady
    for hz, microvolts in ((0.3, 40), (1.7, 35), (4.3, 20), (9.6, 15), (23, 6), (60, 8)):
        x += microvolts * np.sin(2 * np.pi * hz * time + 0.7 * hz * electrode)
    x += 25 * (8 - electrode).clip(0) * np.cos(np.pi * 1.2 * time) ** 40  # the discharges are on the left
    return time, x


def _power(n_rows: int) -> np.ndarray:
    return 50 / (1 + np.arange(CONTEXT_BINS)) * 10 ** (0.5 * _noise(n_rows, 2, 2, CONTEXT_BINS))


def first_microvolts() -> np.ndarray:
    """Return the first probe, (19, 10000): one window, with a few brief faults inside its labelled 10 s."""
    time, x = _rhythms(WINDOW_SECONDS)
    x[13] += 150 * np.sin(2 * np.pi * 2.9 * time) * (time > 24)  # an electrode that begins to fail
    x[5] += 1500 * np.exp(-(((time - 22) / 0.1) ** 2))  # beyond the clamps
    x[16, 27 * SFREQ : 27 * SFREQ + 20] = np.nan
    return x.astype(np.float32)


def first_power() -> np.ndarray:
    """Return the first probe's 10-minute spectrogram, (300 rows, 2 hemispheres, 2 chains, 100 bins)."""
    return _power(CONTEXT_ROWS)


def first_clip(preprocessing: Preprocessing) -> Clip:
    """Return the first probe as a window that stands alone, as those of the test set do."""
    return Clip(encode(first_microvolts(), preprocessing), 0, standardise_context(first_power()), alone=True)


def second_microvolts() -> np.ndarray:
    """Return the second probe, (19, 14000): a longer recording with offsets, huge spikes and gaps of many lengths."""
    time, x = _rhythms(_SECOND_SECONDS)
    x += 300 + 100 * _noise(len(ELECTRODES), 1)
    for electrode, microvolts in ((0, 2500), (2, -4500), (4, 5500), (6, -8000), (12, 30_000)):
        during_spike = (time >= 35 + electrode / 2) & (time < 35.3 + electrode / 2)
        x[electrode, during_spike] += microvolts
    for electrode, seconds in ((1, 0.6), (3, 0.95), (7, 1.1), (11, 1.8), (14, 4.0), (17, 9.0)):
        during_gap = (time >= 34.5) & (time < 34.5 + seconds)
        x[electrode, during_gap] = np.nan
    x[15, time < 36] = np.nan  # an electrode that is connected late
    return x.astype(np.float32)


def second_clip(preprocessing: Preprocessing) -> Clip:
    """Return a window inside the second probe, found by its offsets as a row of train.csv is."""
    eeg = encode(second_microvolts(), preprocessing)
    context = standardise_context(_power(CONTEXT_ROWS + 30))
    return clip_at(eeg, _SECOND_EEG_OFFSET, context, _SECOND_SPECTROGRAM_OFFSET)


def summary(values: np.ndarray) -> list[float]:
    """Reduce an array to its norm, followed by its projections on a few fixed random directions.

    A change of the array moves the projections by about the norm of that change, wherever it lies.
    """
    flat = np.nan_to_num(values.astype(np.float64).ravel())
    projections = _noise(_N_PROJECTIONS, flat.size) @ flat
    return [float(np.linalg.norm(flat)), *projections.tolist()]
