"""Rapid serial visual presentation on 60 electrodes, with three target components of known place and time.

There are two experiments. The quick one shows 4 images a second, of which 15% are targets. That of PLNet's paper shows
10 a second, of which 1.5% are targets, so that each trial also holds the responses to the nine images after it.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np

from bihemi.dsp.noise import pink
from bihemi.erp.explain import scalp_positions
from bihemi.storage.atomic import locked

SFREQ = 128
_ROWS = (
    "Fp1 Fpz Fp2 AF3 AF4 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 C4 C6 T8",
    "TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO7 PO5 PO3 POz PO4 PO6 PO8 O1 Oz O2",
)
CHANNELS = " ".join(_ROWS).split()
# Electrode, latency and width in seconds, microvolts: an N2, a P3a and a P3b.
COMPONENTS = (("PO7", 0.22, 0.03, -5.0), ("Fz", 0.40, 0.04, 4.5), ("P4", 0.62, 0.05, 4.0))
_STIMULUS_SECONDS, _TARGET_SHARE = 0.25, 0.15

# The paper's experiment. Its pace and its blocks are the paper's, and the rest is our choice.
BLOCK_IMAGES = 100
_PAPER_STIMULUS_SECONDS = 0.1
_PAUSE_SECONDS = 2.0  # between blocks
_RARE_TARGET_GAIN = 2.0  # the rarer a target is, the larger is the response to it
_IMAGE_COMPONENTS = ((0.10, 0.02, 4.0), (0.17, 0.03, -5.0), (0.25, 0.04, 3.0))  # a P1, an N1 and a P2, at Oz


def _fields(radius_metres: float) -> np.ndarray:
    """Column c is the field of a recording under electrode c."""
    positions = scalp_positions(CHANNELS)
    assert positions is not None
    return np.exp(-0.5 * (np.linalg.norm(positions - positions[:, None], axis=-1) / radius_metres) ** 2)


def _wave(rng: np.random.Generator, time: np.ndarray, onsets: np.ndarray, latency: float, width: float) -> np.ndarray:
    """Sum a peak after each onset. The peaks vary in time and size, around a height of one."""
    peaks = onsets + latency + rng.normal(0, 0.015, len(onsets))
    wave = np.zeros(len(time))
    for peak in peaks:
        near = slice(*np.searchsorted(time, [peak - 10 * width, peak + 10 * width]))
        wave[near] += rng.lognormal(0, 0.25) * np.exp(-0.5 * ((time[near] - peak) / width) ** 2)
    return wave


def _sample_times(onsets: np.ndarray) -> np.ndarray:
    return np.arange(round((onsets[-1] + 3) * SFREQ)) / SFREQ


def _recording(
    rng: np.random.Generator, onsets: np.ndarray, is_target: np.ndarray, visual: np.ndarray, target_gain: float
) -> mne.io.RawArray:
    """Add up noise, the responses to targets, and `visual`, which is the response to all images in microvolts at Oz."""
    time = _sample_times(onsets)
    spread = _fields(0.05)
    fields = _fields(0.03)
    background = spread / np.linalg.norm(spread, axis=1, keepdims=True) @ pink(rng, len(CHANNELS), len(time), SFREQ)
    x = 6 * background + 6 * pink(rng, len(CHANNELS), len(time), SFREQ)
    x += np.outer(spread[:, CHANNELS.index("Oz")], visual)
    for electrode, latency, width, microvolts in COMPONENTS:
        wave = _wave(rng, time, onsets[is_target], latency, width)
        x += target_gain * microvolts * np.outer(fields[:, CHANNELS.index(electrode)], wave)
    raw = mne.io.RawArray(1e-6 * x, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 0, np.where(is_target, "2", "1")), verbose="error")


def simulate_session(rng: np.random.Generator, n_stimuli: int) -> mne.io.RawArray:
    """Simulate a session of the quick experiment, whose images come without a pause."""
    onsets = 2 + _STIMULUS_SECONDS * np.arange(n_stimuli)
    is_target = rng.random(n_stimuli) < _TARGET_SHARE
    visual = 3 * np.sin(2 * np.pi * _sample_times(onsets) / _STIMULUS_SECONDS)
    return _recording(rng, onsets, is_target, visual, target_gain=1.0)


def simulate_paper_session(rng: np.random.Generator, n_stimuli: int) -> mne.io.RawArray:
    """Simulate a session of the paper's experiment, in whole blocks. Half of them have one target, and half two."""
    n_blocks = n_stimuli // BLOCK_IMAGES
    block_seconds = BLOCK_IMAGES * _PAPER_STIMULUS_SECONDS + _PAUSE_SECONDS
    block_starts = 2 + block_seconds * np.arange(n_blocks)
    onsets = np.add.outer(block_starts, _PAPER_STIMULUS_SECONDS * np.arange(BLOCK_IMAGES)).ravel()
    targets_per_block = rng.permutation(1 + np.arange(n_blocks) % 2)
    is_target = np.concatenate([rng.permutation(BLOCK_IMAGES) < n_targets for n_targets in targets_per_block])
    time = _sample_times(onsets)
    visual = np.zeros(len(time))
    for latency, width, microvolts in _IMAGE_COMPONENTS:
        visual += microvolts * _wave(rng, time, onsets, latency, width)
    return _recording(rng, onsets, is_target, visual, _RARE_TARGET_GAIN)


def simulate(
    folder: Path,
    n_sessions: int = 4,
    n_stimuli: int = 1000,
    seed: int = 0,
    experiment: Callable[[np.random.Generator, int], mne.io.RawArray] = simulate_session,
) -> None:
    """Write a session per subfolder, unless `folder` is there already."""
    with locked(folder):
        if folder.exists():
            return
        with tempfile.TemporaryDirectory(prefix=".simulate-", dir=folder.parent) as scratch:
            for session in range(1, n_sessions + 1):
                path = Path(scratch, "new", f"session{session}", "rsvp_raw.fif")
                path.parent.mkdir(parents=True)
                experiment(np.random.default_rng([seed, session]), n_stimuli).save(path, verbose="error")
            Path(scratch, "new").rename(folder)
