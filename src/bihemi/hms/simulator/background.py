"""What the brain does besides the six patterns: from waking alpha through slowing to burst suppression."""

from dataclasses import dataclass

import numpy as np

from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.noise import coloured, hertz
from bihemi.hms.simulator.scalp import (
    POSITIONS,
    band_noise,
    bipolar,
    blob,
    drift,
    generalised_field,
    log_uniform,
    one_sided_field,
)


@dataclass(frozen=True)
class Patient:
    """A patient has the traits that all of their simulated EEGs share."""

    microvolts: float  # the background's standard deviation in a derivation
    knee_hz: float  # above this the spectrum falls: low for slow, encephalopathic records
    slope: float
    rhythm_hz: float  # the posterior rhythm
    focus: np.ndarray  # the lesion, where one-sided patterns arise

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Patient":
        """Draw a patient at random."""
        side = rng.choice([-1, 1])
        angle = rng.uniform(-1.1, 1.1)
        distance = rng.uniform(0.5, 1.0)
        return cls(
            microvolts=log_uniform(rng, 4, 24),
            knee_hz=log_uniform(rng, 0.8, 6),
            slope=rng.uniform(0.9, 1.9),
            rhythm_hz=rng.uniform(5, 11),
            focus=distance * np.array([side * np.cos(angle), np.sin(angle)]),
        )


def _aperiodic(rng: np.random.Generator, patient: Patient, n_times: int) -> np.ndarray:
    """Draw noise with the patient's falling spectrum, (19, n_times), from one generator near each electrode."""
    hz = hertz(n_times, SFREQ)
    knee_hz = patient.knee_hz * rng.lognormal(0, 0.2)
    gains = hz / (hz + 0.3) / (1 + (hz / knee_hz) ** 2) ** (patient.slope / 2)
    centres = POSITIONS + rng.normal(0, 0.08, POSITIONS.shape)
    radius = rng.uniform(0.25, 0.55)
    mixing = np.stack([blob(centre, radius) * rng.lognormal(0, 0.3) for centre in centres], axis=1)
    mixing /= np.median(np.linalg.norm(bipolar(mixing), axis=-1))
    if rng.random() < 0.3:  # attenuation over the lesion, or a breach effect
        mixing *= 1 + rng.uniform(-0.6, 0.8) * blob(patient.focus, 0.6)[:, None]
    return mixing.astype(np.float32) @ coloured(rng, gains, len(centres), n_times)


def _add_rhythms(rng: np.random.Generator, patient: Patient, x: np.ndarray) -> None:
    """Add to `x`, each by chance, the posterior rhythm, fast activity and focal slowing."""
    n_times = x.shape[1]
    fields = []
    waves = []
    if rng.random() < 0.45:
        for _ in range(2):  # the posterior rhythm is not quite the same on both sides
            fields.append(generalised_field(rng, -0.9, 0.6, rng.uniform(-0.8, 0.8)) * rng.uniform(0.3, 1.2))
            waves.append(band_noise(rng, patient.rhythm_hz, rng.uniform(0.3, 1), n_times))
    if rng.random() < 0.25:  # spindles, or beta from sedation
        fields.append(generalised_field(rng, 0.3, 0.6, 0) * rng.uniform(0.3, 1))
        waves.append(band_noise(rng, rng.uniform(12, 22), 1, n_times) * drift(rng, 1, n_times).clip(0))
    if rng.random() < 0.25:  # polymorphic delta over the lesion: slow, but not rhythmic
        for _ in range(2):
            fields.append(one_sided_field(rng, patient.focus + rng.normal(0, 0.2, 2), 0.5, 0.1) * rng.uniform(0.5, 1.3))
            waves.append(band_noise(rng, rng.uniform(0.5, 1.5), rng.uniform(1.5, 2.5), n_times))
    if fields:
        x += np.array(fields, np.float32).T @ np.array(waves, np.float32)


def background(rng: np.random.Generator, patient: Patient, microvolts: float, n_times: int) -> np.ndarray:
    """Draw a patient's background, (19, n_times), with a standard deviation of about `microvolts` in a derivation."""
    x = _aperiodic(rng, patient, n_times)
    _add_rhythms(rng, patient, x)
    level = np.exp(0.15 * drift(rng, 3, n_times))
    if rng.random() < 0.08:  # burst suppression
        level = 0.2 + 2 * (4 * (drift(rng, rng.uniform(1, 3), n_times) - 0.3)).clip(0, 1)
    return x * (microvolts * level).astype(np.float32)
