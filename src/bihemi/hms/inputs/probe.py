"""The probe: one fixed synthetic window, by whose outputs a change in the code is noticed.

Members and caches store what they made of it, so it must never change. It comes from formulas alone, since a library's
random numbers may differ between its releases.
"""

import numpy as np

from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.inputs.context import CONTEXT_BINS, CONTEXT_ROWS


def _noise(*shape: int) -> np.ndarray:
    """White and uniform from -1 to 1, by hashing each value's position."""
    x = np.arange(1, np.prod(shape) + 1, dtype=np.uint64)
    for _ in range(3):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (x >> np.uint64(40)).reshape(shape) / 2.0**23 - 1


def probe_microvolts() -> np.ndarray:
    """(19, 10000): rhythms and discharges, with the faults that preprocessing treats, all inside the labelled 10 s."""
    time, electrode = np.arange(WINDOW_SECONDS * SFREQ) / SFREQ, np.arange(len(ELECTRODES))[:, None]
    x = 12 * _noise(len(ELECTRODES), len(time)) + 5 * electrode  # noise fills every band, so no logarithm is unsteady
    for hz, microvolts in ((0.3, 40), (1.7, 35), (4.3, 20), (9.6, 15), (23, 6), (60, 8)):
        x += microvolts * np.sin(2 * np.pi * hz * time + 0.7 * hz * electrode)
    x += 25 * (8 - electrode).clip(0) * np.cos(np.pi * 1.2 * time) ** 40  # periodic discharges on the left
    x[13] += 150 * np.sin(2 * np.pi * 2.9 * time) * (time > 24)  # an electrode that begins to fail
    x[5] += 1500 * np.exp(-(((time - 22) / 0.1) ** 2))  # beyond the clamps
    x[16, 27 * SFREQ : 27 * SFREQ + 20] = np.nan
    return x.astype(np.float32)


def probe_power() -> np.ndarray:
    """Its 10-minute spectrogram, (300 rows, 2 hemispheres, 2 chains, 100 bins)."""
    return 50 / (1 + np.arange(CONTEXT_BINS)) * 10 ** (0.5 * _noise(CONTEXT_ROWS, 2, 2, CONTEXT_BINS))
