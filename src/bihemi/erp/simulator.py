"""Rapid serial visual presentation on 60 electrodes, with three target components of known place and time."""

import tempfile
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


def _fields(radius_metres: float) -> np.ndarray:
    """Column c is the field of a recording under electrode c."""
    positions = scalp_positions(CHANNELS)
    assert positions is not None
    return np.exp(-0.5 * (np.linalg.norm(positions - positions[:, None], axis=-1) / radius_metres) ** 2)


def simulate_session(rng: np.random.Generator, n_stimuli: int) -> mne.io.RawArray:
    onsets = 2 + _STIMULUS_SECONDS * np.arange(n_stimuli)
    is_target = rng.random(n_stimuli) < _TARGET_SHARE
    time = np.arange(round((onsets[-1] + 3) * SFREQ)) / SFREQ
    spread, fields = _fields(0.05), _fields(0.03)
    background = spread / np.linalg.norm(spread, axis=1, keepdims=True) @ pink(rng, len(CHANNELS), len(time), SFREQ)
    x = 6 * background + 6 * pink(rng, len(CHANNELS), len(time), SFREQ)
    x += 3 * np.outer(spread[:, CHANNELS.index("Oz")], np.sin(2 * np.pi * time / _STIMULUS_SECONDS))  # every picture's
    for electrode, latency, width, microvolts in COMPONENTS:
        peaks = onsets[is_target] + latency + rng.normal(0, 0.015, is_target.sum())
        wave = sum(rng.lognormal(0, 0.25) * np.exp(-0.5 * ((time - peak) / width) ** 2) for peak in peaks)
        x += microvolts * np.outer(fields[:, CHANNELS.index(electrode)], wave)
    raw = mne.io.RawArray(1e-6 * x, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 0, np.where(is_target, "2", "1")), verbose="error")


def simulate(folder: Path, n_sessions: int = 4, n_stimuli: int = 1000, seed: int = 0) -> None:
    """Write a session per subfolder, unless `folder` is there already."""
    with locked(folder):
        if folder.exists():
            return
        with tempfile.TemporaryDirectory(prefix=".simulate-", dir=folder.parent) as scratch:
            for session in range(1, n_sessions + 1):
                path = Path(scratch, "new", f"session{session}", "rsvp_raw.fif")
                path.parent.mkdir(parents=True)
                simulate_session(np.random.default_rng([seed, session]), n_stimuli).save(path, verbose="error")
            Path(scratch, "new").rename(folder)
