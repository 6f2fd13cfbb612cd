"""Spectrograms in the competition's format, for EEG that comes without one.

The hosts do not say how they made theirs. This method was fitted to them: a zero-phase Butterworth high-pass of order
3 at 0.5 Hz, frames of 4 s every 2 s, three Slepian tapers, two-sided power, and the mean over a chain's derivations.
"""

import numpy as np
import polars as pl

from bihemi.dsp import filters
from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.gaps import fill_gaps
from bihemi.dsp.lanes import LANES, run_sections, to_rows
from bihemi.dsp.montage import DERIVATIONS, LATERAL, PARASAGITTAL
from bihemi.dsp.timefreq import frames, multitaper_power

CHAINS = {"LL": (0, LATERAL), "RL": (1, LATERAL), "LP": (0, PARASAGITTAL), "RP": (1, PARASAGITTAL)}
ROW_SAMPLES = 2 * SFREQ
MARGIN_ROWS = 4  # a row depends on this many on either side, through its frame and the high-pass
_PAIRS = np.concatenate([DERIVATIONS[where] for where in CHAINS.values()])
_ROWS_AT_ONCE = 400  # this bounds the memory, and changes no result
_N_FFT = 1024  # the competition's columns are 200 / 1024 Hz apart
_BINS = slice(3, 103)  # 0.59 to 19.92 Hz
_HZ = np.floor(100 * np.arange(_N_FFT)[_BINS] * SFREQ / _N_FFT + 0.5) / 100


def _highpassed(x: np.ndarray) -> np.ndarray:
    """High-pass 16 derivations, (16, n_times), as `filters.zero_phase` would, but several times more quickly."""
    pad = min(x.shape[1] - 1, 2 * SFREQ)
    lanes = np.pad(np.ascontiguousarray(x.T, np.float32), [(pad, pad), (0, 0)], "reflect")
    for backwards in (False, True):
        run_sections(lanes, filters.butterworth(0.5, None, SFREQ, 3), False, backwards)
    out = np.empty(x.shape, np.float32)
    to_rows(lanes[pad : len(lanes) - pad], np.arange(LANES), False, float(np.finfo(np.float32).max), 1.0, out)
    return out


def _mean_power(x: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return the mean power, (rows, 100), of a chain's derivations, (4, n_times), each where it is wholly `present`."""
    known = frames(present, ROW_SAMPLES).all(axis=-1, keepdims=True)
    power = multitaper_power(frames(x, ROW_SAMPLES), SFREQ, _N_FFT, _BINS)
    with np.errstate(invalid="ignore"):
        return (power * known).sum(axis=0) / known.sum(axis=0)


def chain_power(microvolts: np.ndarray) -> np.ndarray:
    """Turn (19, n_times) at 200 Hz into power per Hz, (n_times // 400, 4, 100), rounded to 0.01 as the hosts' is.

    Row i is centred on second 2 i + 1, and the chains are in the files' order: LL, RL, LP, RP. A derivation with a
    missing sample in a row's 4 s is left out of its chain's mean there; NaN where none is left.
    """
    power = np.empty((microvolts.shape[1] // ROW_SAMPLES, len(CHAINS), len(_HZ)), np.float32)
    for start in range(0, len(power), _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, len(power))
        margin = min(start, MARGIN_ROWS)  # the rows that are read before `start`
        electrodes = microvolts[:, (start - margin) * ROW_SAMPLES : (stop + MARGIN_ROWS) * ROW_SAMPLES]
        derivations, present = fill_gaps(electrodes[_PAIRS[:, 0]] - electrodes[_PAIRS[:, 1]], 0)
        signal_by_chain = np.split(_highpassed(derivations), len(CHAINS))
        present_by_chain = np.split(present, len(CHAINS))
        for chain in range(len(CHAINS)):
            with_margins = _mean_power(signal_by_chain[chain], present_by_chain[chain])
            power[start:stop, chain] = with_margins[margin : margin + stop - start].round(2)
    return power


def competition_spectrogram(microvolts: np.ndarray) -> pl.DataFrame:
    """Return the `chain_power` of (19, n_times) as one of the competition's tables, with nulls where it is unknown."""
    columns = [f"{chain}_{hz}" for chain in CHAINS for hz in _HZ]
    power = chain_power(microvolts).reshape(-1, len(columns)).T.copy()
    time = {"time": 1 + 2 * np.arange(power.shape[1])}
    return pl.DataFrame(time | dict(zip(columns, power, strict=True)), nan_to_null=True)
