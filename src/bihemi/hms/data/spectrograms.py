"""Spectrograms in the competition's format, for EEG that comes without one."""

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.montage import DERIVATIONS, LATERAL, PARASAGITTAL
from bihemi.dsp.timefreq import power_density

_N_FFT = 1024
_BINS = np.arange(3, 103)  # 0.59 to 19.92 Hz
_CHAINS = {"LL": (0, LATERAL), "RL": (1, LATERAL), "LP": (0, PARASAGITTAL), "RP": (1, PARASAGITTAL)}


def competition_spectrogram(microvolts: np.ndarray) -> pl.DataFrame:
    """(19, n_times) at 200 Hz to a row per 2 s: each chain's mean power per Hz, null where none is known."""
    columns, powers = [], []
    for chain, where in _CHAINS.items():
        first, second = DERIVATIONS[where].T
        power = power_density(microvolts[first] - microvolts[second], SFREQ, 2 * SFREQ, _N_FFT)[..., _BINS]
        powers.append(np.ma.masked_invalid(power).mean(axis=0).filled(np.nan))
        columns += [f"{chain}_{np.floor(100 * index * SFREQ / _N_FFT + 0.5) / 100}" for index in _BINS]
    power = np.hstack(powers).round(2).astype(np.float32).T.copy()
    time = {"time": 1 + 2 * np.arange(power.shape[1])}
    return pl.DataFrame(time | dict(zip(columns, power, strict=True)), nan_to_null=True)
