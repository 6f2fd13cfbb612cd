"""What the brain does not do: eyes, muscle, heart, mains hum, failing electrodes and gaps. Each acts in place."""

import numpy as np
from scipy.signal import oaconvolve

from bihemi.dsp.conditioning import SFREQ
from bihemi.hms.simulator.scalp import POSITIONS, band_noise, blob, drift, log_uniform, plateau

_OVER_MUSCLES = [0, 4, 5, 6, 11, 15, 16, 17]  # each side's frontopolar electrode and its three lateral ones


def _bumps(onsets: np.ndarray, heights: np.ndarray, seconds: float, n_times: int) -> np.ndarray:
    """Return a wave, (n_times,), with a smooth bump of this many `seconds` centred on each of the samples `onsets`."""
    impulses = np.zeros(n_times, np.float32)
    impulses[onsets[onsets < n_times]] = heights[onsets < n_times]
    return oaconvolve(impulses, np.hanning(round(seconds * SFREQ)).astype(np.float32) ** 2, "same")


def _add(x: np.ndarray, field: np.ndarray, wave: np.ndarray) -> None:
    """Add a `wave`, (n_times,), to the electrodes `x`, each by its factor in `field`. Tiny factors are passed over."""
    wave = wave.astype(np.float32)
    for electrode in np.flatnonzero(np.abs(field) > 0.02 * np.abs(field).max()):
        x[electrode] += np.float32(field[electrode]) * wave


def heart(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Draw and return the EKG channel, (n_times,). Now and then some of it is added to `x`, (19, n_times)."""
    n_times = x.shape[1]
    intervals = rng.normal(1, 0.02, n_times // 60) * SFREQ / rng.uniform(0.9, 2)
    beats = np.cumsum(intervals).astype(int)
    ones = np.ones(len(beats))
    r_waves = _bumps(beats, ones, 0.09, n_times)
    t_waves = _bumps(beats + SFREQ // 4, ones, 0.3, n_times)
    ekg = r_waves + 0.2 * t_waves
    if rng.random() < 0.2:
        _add(x, POSITIONS @ rng.normal(0, 8, 2), ekg)
    return ekg * rng.uniform(200, 1200)


def _eyes(rng: np.random.Generator, x: np.ndarray) -> None:
    """Add blinks, and glances to the side."""
    n_times = x.shape[1]
    n_blinks = int(n_times / SFREQ * rng.uniform(0.1, 0.7))
    onsets = rng.integers(0, n_times, n_blinks)
    blinks = _bumps(onsets, rng.lognormal(0, 0.4, n_blinks), rng.uniform(0.4, 0.8), n_times)
    _add(x, blob(np.array([0, 1.3]), 0.5) * log_uniform(rng, 60, 300), blinks)
    sideways = blob(np.array([-0.9, 0.9]), 0.4) - blob(np.array([0.9, 0.9]), 0.4)
    _add(x, sideways * log_uniform(rng, 8, 60), np.tanh(3 * drift(rng, 1.2, n_times)))


def _muscle(rng: np.random.Generator, x: np.ndarray) -> None:
    """Add bursts of fast noise over the temples and the forehead."""
    n_times = x.shape[1]
    tension = drift(rng, log_uniform(rng, 0.4, 10), n_times)
    bursts = (tension + rng.uniform(-0.7, 1)).clip(0)
    for electrode in rng.choice(_OVER_MUSCLES, rng.integers(1, 7), replace=False):
        x[electrode] += log_uniform(rng, 4, 50) * bursts * band_noise(rng, 45, 15, n_times)


def _movement(rng: np.random.Generator, x: np.ndarray) -> None:
    """Add large slow waves that come and go in three places."""
    n_times = x.shape[1]
    for _ in range(3):
        sway = band_noise(rng, 0.3, 0.7, n_times) * (drift(rng, 2, n_times) - 0.7).clip(0)
        _add(x, blob(rng.uniform(-1, 1, 2), 0.3) * log_uniform(rng, 40, 400), sway)


def body(rng: np.random.Generator, x: np.ndarray, awake: bool) -> None:
    """Add eyes, muscle and movement to `x`, (19, n_times) in microvolts, each by a chance that is higher if `awake`."""
    chance = 0.4 if awake else 0.08
    if rng.random() < chance:
        _eyes(rng, x)
    if rng.random() < 1.5 * chance:
        _muscle(rng, x)
    if rng.random() < chance:
        _movement(rng, x)


def unreadable(rng: np.random.Generator, x: np.ndarray) -> None:
    """Swamp every electrode of `x` with mains hum, as when the ground comes off. Raters call such a page "other"."""
    time = np.arange(x.shape[1]) / SFREQ
    mains = 2 * np.pi * rng.normal(60, 0.03) * time
    size = log_uniform(rng, 300, 3000) * np.exp(0.15 * drift(rng, 1, len(time)))
    for row in x:  # an overdriven amplifier adds harmonics, which alias into the EEG's band
        row += size * rng.lognormal(0, 0.7) * np.tanh(rng.uniform(0.5, 2) * (np.sin(mains) + rng.normal(0, 0.2)))


def _loose_electrodes(rng: np.random.Generator, x: np.ndarray, exported: tuple[float, float]) -> None:
    """Let one electrode come loose for a while, or a few neighbours together."""
    n_times = x.shape[1]
    distances = np.linalg.norm(POSITIONS - POSITIONS[rng.integers(len(x))], axis=1)
    start = rng.uniform(exported[0] - 20, exported[1] - 10)
    failing = plateau(start, start + log_uniform(rng, 5, 200), 0.1, n_times)
    noise = band_noise(rng, 0.5, log_uniform(rng, 1, 15), n_times) * np.exp(0.6 * drift(rng, 0.7, n_times))
    n_loose = rng.choice([1, 1, 1, 2, 4])
    for electrode in np.argsort(distances)[:n_loose]:
        x[electrode] += log_uniform(rng, 60, 800) * failing * noise


def equipment(rng: np.random.Generator, x: np.ndarray, exported: tuple[float, float]) -> None:
    """Give `x`, (19, n_times) in microvolts, offsets and by chance hum, failing electrodes and gaps.

    `exported` is the stretch, in seconds, that the EEG file will hold; failures and gaps fall inside it.
    """
    n_electrodes = len(x)
    n_times = x.shape[1]
    if rng.random() < 0.3:
        hum = np.sin(2 * np.pi * rng.normal(60, 0.03) * np.arange(n_times) / SFREQ)
        _add(x, log_uniform(rng, 2, 150) * rng.lognormal(0, 1, n_electrodes), hum)
    if rng.random() < 0.25:
        _loose_electrodes(rng, x, exported)
    if rng.random() < 0.03:  # a flat electrode
        x[rng.integers(n_electrodes)] = 0
    x += rng.normal(0, 25, (n_electrodes, 1)).astype(np.float32)
    if rng.random() < 0.04:  # a gap in all electrodes
        start = round(rng.uniform(*exported) * SFREQ)
        length = round(log_uniform(rng, 0.01, 6) * SFREQ)
        x[:, start : start + length] = np.nan
    if rng.random() < 0.04:
        missing = rng.choice(n_electrodes, rng.integers(1, 3), replace=False)
        x[missing] = np.nan
