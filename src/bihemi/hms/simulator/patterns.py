"""The patterns that experts vote on.

Periodic discharges are brief waveforms of uniform shape that recur at nearly regular intervals, with background
between them. Rhythmic delta is a continuous wave of 0.5 to 4 Hz. Either is lateralised or generalised. A seizure is
10 s of discharges faster than 2.5 Hz, or of any pattern that evolves in frequency, shape or place.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bihemi.dsp.conditioning import SFREQ
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.simulator.background import Patient
from bihemi.hms.simulator.scalp import band_noise, drift, generalised_field, log_uniform, one_sided_field, plateau

_N_SOURCES = 3


@dataclass(frozen=True)
class Pattern:
    signal: np.ndarray  # (19, n_times), in units of the background's standard deviation
    salience: np.ndarray  # (n_times,): how far it stands out; around 1 half the raters miss it
    opinion: np.ndarray  # (6,): the votes of the raters who do see it


def _fields(rng: np.random.Generator, patient: Patient, lateral: bool) -> tuple[np.ndarray, float]:
    """(19, sources), the main one first; and the share of raters who would misjudge its laterality."""
    radius = rng.uniform(0.35, 0.8)
    if lateral:
        # Lateralised includes "bilateral asymmetric": on both sides, but clearly and consistently larger on one.
        spill = rng.uniform(0.25, 0.6) if rng.random() < 0.35 else rng.uniform(0, 0.2)
        fields = [
            one_sided_field(rng, patient.focus + rng.normal(0, (0.1, 0.25)), radius, spill) for _ in range(_N_SOURCES)
        ]
        return np.array(fields).T, spill**3
    front = rng.choice([0.8, 0.1, -0.8], p=[0.7, 0.2, 0.1])
    asymmetry = rng.uniform(-0.2, 0.2)
    fields = [
        generalised_field(rng, front + rng.normal(0, 0.15 + 0.25 * (n > 0)), radius + 0.2, asymmetry)
        for n in range(_N_SOURCES)
    ]
    return np.array(fields).T, asymmetry**2


def _discharge(rng: np.random.Generator, longest_seconds: float) -> np.ndarray:
    """(sources, samples): a spike, sharp wave, triphasic wave or polyspike, often with a slow wave after it."""
    time = np.arange(-0.3, 0.7, 1 / SFREQ)
    width = min(log_uniform(rng, 0.012, 0.06), longest_seconds / 9)
    phases = [
        (0, width, -1),
        (-2 * width, width, rng.uniform(0, 0.6)),
        (2.4 * width, 1.5 * width, rng.uniform(0.1, 0.9)),
    ]
    if rng.random() < 0.7:
        slow = min(rng.uniform(0.05, 0.11), longest_seconds / 6)
        phases.append((3 * width + 1.5 * slow, slow, -rng.uniform(0.1, 0.7)))
    if width < 0.025 and rng.random() < 0.4:
        phases += [(4 * n * width, width, -rng.uniform(0.4, 0.9)) for n in range(1, rng.integers(2, 4))]
    shapes = np.array([height * np.exp(-0.5 * ((time - centre) / size) ** 2) for centre, size, height in phases])
    # Each phase has a slightly different field and lag, as when a discharge travels.
    extra = [np.roll(rng.normal(0, 0.35, len(phases)) @ shapes, rng.integers(0, 8)) for _ in range(_N_SOURCES - 1)]
    return np.array([shapes.sum(axis=0), *extra]) * rng.choice([1, -1], p=[0.7, 0.3])


def _repeat(rng: np.random.Generator, shape: np.ndarray, onsets: np.ndarray, n_times: int) -> np.ndarray:
    train = np.zeros((len(shape), n_times + shape.shape[1]))
    sizes = rng.lognormal(0, rng.uniform(0.08, 0.35), (len(onsets), 1)) * rng.lognormal(
        0, 0.2, (len(onsets), len(shape))
    )
    for onset, size in zip(onsets, sizes, strict=True):
        if 0 <= onset < n_times:
            train[:, onset : onset + shape.shape[1]] += size[:, None] * shape
    return train[:, :n_times]


def _onsets(rng: np.random.Generator, rate_hz: np.ndarray, jitter: float) -> np.ndarray:
    """One sample number per cycle of a changing rate; each interval is off by about the share `jitter`."""
    cycles = np.cumsum(rate_hz) / SFREQ
    return np.searchsorted(cycles, np.cumsum(1 + rng.normal(0, jitter, int(cycles[-1]) + 20).clip(-0.45, 0.45)))


def _rhythm(rng: np.random.Generator, rate_hz: np.ndarray, contour: float) -> np.ndarray:
    """(sources, n_times): a wave that `contour` turns from a sine into something sharply contoured."""
    phase = (2 * np.pi * np.cumsum(rate_hz) / SFREQ).astype(np.float32)
    skew = rng.uniform(0, 2 * np.pi)
    waves = []
    for source in range(_N_SOURCES):
        own = phase + (rng.uniform(-1.6, 1.6) + 0.4 * drift(rng, 1, len(phase)).astype(np.float32) if source else 0)
        wave = np.sin(own) + contour * np.sin(2 * own + skew) + contour**2 * np.sin(3 * own + 2 * skew)
        waves.append(wave * (rng.uniform(0.2, 0.6) if source else 1))
    return np.array(waves)


def _opinion(**shares: float) -> np.ndarray:
    counts = np.array([shares.get(name, 0.0) for name in CLASSES])
    return counts / counts.sum()


def _presence(rng: np.random.Generator, labelled: tuple[float, float], n_times: int) -> np.ndarray:
    """Waxing and waning; throughout the ten minutes, or in a run around the labelled stretch."""
    waxing = np.exp(rng.uniform(0.05, 0.3) * drift(rng, rng.uniform(1.5, 5), n_times))
    start, stop = labelled[0] - log_uniform(rng, 1, 600), labelled[1] + log_uniform(rng, 1, 600)
    return waxing * plateau(start, stop, 2, n_times)


def periodic(
    rng: np.random.Generator, patient: Patient, lateral: bool, labelled: tuple[float, float], n: int
) -> Pattern:
    hz = log_uniform(rng, 0.5, 2.4)
    fields, doubt = _fields(rng, patient, lateral)
    onsets = _onsets(rng, hz * np.exp(0.07 * drift(rng, 8, n)), rng.uniform(0.04, 0.22))
    size = log_uniform(rng, 3, 16) * _presence(rng, labelled, n)
    own, mirror, delta = ("lpd", "gpd", "lrda") if lateral else ("gpd", "lpd", "grda")
    opinion = _opinion(**{own: 1 - doubt, mirror: doubt, "seizure": expit(5 * (hz - 2.5)), delta: 0.02})
    waves = _repeat(rng, _discharge(rng, 1 / hz), onsets, n)
    if rng.random() < 0.5:  # the "plus" modifiers: delta or fast activity rides on the same cortex
        centre_hz, width_hz = (rng.uniform(1, 3), 2) if rng.random() < 0.7 else (rng.uniform(6, 14), 3)
        waves += rng.uniform(0.08, 0.25) * np.array([band_noise(rng, centre_hz, width_hz, n) for _ in waves])
    return Pattern(fields @ (waves * size), size / 2.2, opinion)


def rhythmic(
    rng: np.random.Generator, patient: Patient, lateral: bool, labelled: tuple[float, float], n: int
) -> Pattern:
    hz, contour = 0.5 + 3.5 * rng.beta(2, 3.5), 0.55 * rng.beta(1.2, 2.5)
    fields, doubt = _fields(rng, patient, lateral)
    # Rhythmic allows neighbouring cycles to differ by up to half in length, and asks nothing of their height.
    rate = hz * np.exp(rng.uniform(0.04, 0.3) * drift(rng, 1 / hz, n) + 0.05 * drift(rng, 10, n))
    size = salience = log_uniform(rng, 1.3, 4.5) * _presence(rng, labelled, n)
    size = size * np.exp(rng.uniform(0.05, 0.4) * drift(rng, 1 / hz, n))
    if rng.random() < 0.5:  # six cycles in a row are enough, so it may come in runs with background between them
        size = size * (0.25 + 0.75 * np.clip(1.5 + 3 * np.sin(np.cumsum(rate) / SFREQ * rng.uniform(0.4, 0.7)), 0, 1))
    own, mirror, sharp = ("lrda", "grda", "lpd") if lateral else ("grda", "lrda", "gpd")
    opinion = _opinion(**{own: 1 - doubt, mirror: doubt, sharp: contour**2, "seizure": 0.2 * expit(4 * (hz - 3.5))})
    return Pattern(fields @ (_rhythm(rng, rate, contour) * size), salience, opinion)


def seizure(rng: np.random.Generator, patient: Patient, labelled: tuple[float, float], n: int) -> Pattern:
    lateral, spiky = rng.random() < 0.6, rng.random() < 0.55
    start, stop = labelled[0] - log_uniform(rng, 0.5, 40) + 1, labelled[1] + log_uniform(rng, 2, 60)
    progress = ((np.arange(n) / SFREQ - start) / (stop - start)).clip(0, 1)
    # Most seizures slow down and grow as they go on; some speed up.
    first_hz, last_hz = (
        (rng.uniform(3, 7), rng.uniform(2.2, 3.5)) if spiky else (rng.uniform(5, 14), rng.uniform(2.5, 5))
    )
    first_hz, last_hz = (first_hz, last_hz) if rng.random() < 0.8 else (last_hz, first_hz)
    rate = first_hz * (last_hz / first_hz) ** progress * np.exp(0.05 * drift(rng, 1, n))
    if spiky:
        waves = 2 * _repeat(
            rng, _discharge(rng, 1 / min(first_hz, last_hz)), _onsets(rng, rate, rng.uniform(0.02, 0.25)), n
        )
    else:
        waves = _rhythm(rng, rate, rng.uniform(0.1, 0.6))
    size = log_uniform(rng, 2.5, 16) * (0.6 + 0.8 * progress) * plateau(start, stop, 1.5, n)
    if spiky and rng.random() < 0.5:  # spike-and-wave, whose slow waves are as large as the spikes and less regular
        waves += rng.uniform(0.4, 1) * _rhythm(rng, rate * np.exp(rng.uniform(0, 0.3) * drift(rng, 0.3, n)), 0.3)
    if rng.random() < 0.4:  # once it has spread, regions run out of step with each other
        waves[1:] += rng.uniform(0.3, 0.9) * np.array([band_noise(rng, last_hz, 3, n) for _ in waves[1:]])
    waves *= size * np.exp(0.15 * drift(rng, 1, n))
    # It spreads: the field at its end is not the field at its onset.
    onset, spread = _fields(rng, patient, lateral)[0], _fields(rng, patient, lateral and rng.random() < 0.6)[0]
    signal = np.hstack([onset, spread]) @ np.vstack([waves * (1 - progress), waves * progress])
    slow = expit(3 * (2.4 - rate[round(np.mean(labelled) * SFREQ)]))
    twin = ("lpd" if lateral else "gpd") if spiky else ("lrda" if lateral else "grda")
    return Pattern(signal, size / 1.2, _opinion(**{"seizure": 1, twin: 0.03 + slow}))


def unpatterned(rng: np.random.Generator, patient: Patient, n: int) -> Pattern:
    """Nothing; or sporadic discharges, too few and irregular to be periodic."""
    onsets = rng.integers(0, n, rng.poisson(n / SFREQ * 0.12) if rng.random() < 0.25 else 0)
    signal = _fields(rng, patient, rng.random() < 0.6)[0] @ _repeat(rng, _discharge(rng, 1), onsets, n)
    return Pattern(signal * log_uniform(rng, 3, 8), np.zeros(n), _opinion(other=1))


def draw_pattern(
    rng: np.random.Generator, kind: str, patient: Patient, labelled: tuple[float, float], n: int
) -> Pattern:
    """`labelled` is the stretch, in seconds, that the label rows describe."""
    if kind in ("lpd", "gpd"):
        return periodic(rng, patient, kind == "lpd", labelled, n)
    if kind in ("lrda", "grda"):
        return rhythmic(rng, patient, kind == "lrda", labelled, n)
    return seizure(rng, patient, labelled, n) if kind == "seizure" else unpatterned(rng, patient, n)
