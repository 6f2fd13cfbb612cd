"""What the brain does not do: eyes, muscle, heart, mains hum, failing electrodes and gaps. Each acts in place."""

import numpy as np
from scipy.signal import oaconvolve

from bihemi.dsp.conditioning import SFREQ
from bihemi.hms.simulator.scalp import POSITIONS, band_noise, blob, drift, log_uniform, plateau


def _bumps(onsets: np.ndarray, heights: np.ndarray, seconds: float, n_times: int) -> np.ndarray:
    impulses = np.zeros(n_times, np.float32)
    impulses[onsets[onsets < n_times]] = heights[onsets < n_times]
    return oaconvolve(impulses, np.hanning(round(seconds * SFREQ)).astype(np.float32) ** 2, "same")


def _add(x: np.ndarray, field: np.ndarray, wave: np.ndarray) -> None:
    wave = wave.astype(np.float32)
    for electrode in np.flatnonzero(np.abs(field) > 0.02 * np.abs(field).max()):
        x[electrode] += np.float32(field[electrode]) * wave


def heart(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Returns the EKG channel, of which some leaks into the scalp."""
    beats = np.cumsum(rng.normal(1, 0.02, x.shape[1] // 60) * SFREQ / rng.uniform(0.9, 2)).astype(int)
    ones = np.ones(len(beats))
    ekg = _bumps(beats, ones, 0.09, x.shape[1]) + 0.2 * _bumps(beats + SFREQ // 4, ones, 0.3, x.shape[1])
    if rng.random() < 0.2:
        _add(x, POSITIONS @ rng.normal(0, 8, 2), ekg)
    return ekg * rng.uniform(200, 1200)


def body(rng: np.random.Generator, x: np.ndarray, awake: bool) -> None:
    n, chance = x.shape[1], 0.4 if awake else 0.08
    if rng.random() < chance:  # blinks, and glances to the side
        onsets = rng.integers(0, n, int(n / SFREQ * rng.uniform(0.1, 0.7)))
        blinks = _bumps(onsets, rng.lognormal(0, 0.4, len(onsets)), rng.uniform(0.4, 0.8), n)
        _add(x, blob(np.array([0, 1.3]), 0.5) * log_uniform(rng, 60, 300), blinks)
        sideways = blob(np.array([-0.9, 0.9]), 0.4) - blob(np.array([0.9, 0.9]), 0.4)
        _add(x, sideways * log_uniform(rng, 8, 60), np.tanh(3 * drift(rng, 1.2, n)))
    if rng.random() < 1.5 * chance:  # muscle, over the temples and the forehead
        bursts = (drift(rng, log_uniform(rng, 0.4, 10), n) + rng.uniform(-0.7, 1)).clip(0)
        for electrode in rng.choice([0, 4, 5, 6, 11, 15, 16, 17], rng.integers(1, 7), replace=False):
            x[electrode] += log_uniform(rng, 4, 50) * bursts * band_noise(rng, 45, 15, n)
    if rng.random() < chance:  # movement
        for _ in range(3):
            sway = band_noise(rng, 0.3, 0.7, n) * (drift(rng, 2, n) - 0.7).clip(0)
            _add(x, blob(rng.uniform(-1, 1, 2), 0.3) * log_uniform(rng, 40, 400), sway)


def unreadable(rng: np.random.Generator, x: np.ndarray) -> None:
    """Every electrode is swamped, as when the ground comes off. Raters call such a page "other"."""
    time = np.arange(x.shape[1]) / SFREQ
    mains = 2 * np.pi * rng.normal(60, 0.03) * time
    size = log_uniform(rng, 300, 3000) * np.exp(0.15 * drift(rng, 1, len(time)))
    for row in x:  # an overdriven amplifier adds harmonics, which alias into the EEG's band
        row += size * rng.lognormal(0, 0.7) * np.tanh(rng.uniform(0.5, 2) * (np.sin(mains) + rng.normal(0, 0.2)))


def equipment(rng: np.random.Generator, x: np.ndarray, exported: tuple[float, float]) -> None:
    """`exported` is the stretch, in seconds, that the EEG file will hold; failures and gaps fall inside it."""
    n = x.shape[1]
    if rng.random() < 0.3:
        hum = np.sin(2 * np.pi * rng.normal(60, 0.03) * np.arange(n) / SFREQ)
        _add(x, log_uniform(rng, 2, 150) * rng.lognormal(0, 1, len(x)), hum)
    if rng.random() < 0.25:  # one electrode comes loose, or a few neighbours together
        distances = np.linalg.norm(POSITIONS - POSITIONS[rng.integers(len(x))], axis=1)
        start = rng.uniform(exported[0] - 20, exported[1] - 10)
        failing = plateau(start, start + log_uniform(rng, 5, 200), 0.1, n)
        noise = band_noise(rng, 0.5, log_uniform(rng, 1, 15), n) * np.exp(0.6 * drift(rng, 0.7, n))
        for electrode in np.argsort(distances)[: rng.choice([1, 1, 1, 2, 4])]:
            x[electrode] += log_uniform(rng, 60, 800) * failing * noise
    if rng.random() < 0.03:
        x[rng.integers(len(x))] = 0
    x += rng.normal(0, 25, (len(x), 1)).astype(np.float32)
    if rng.random() < 0.04:
        start = round(rng.uniform(*exported) * SFREQ)
        x[:, start : start + round(log_uniform(rng, 0.01, 6) * SFREQ)] = np.nan
    if rng.random() < 0.04:
        x[rng.choice(len(x), rng.integers(1, 3), replace=False)] = np.nan
