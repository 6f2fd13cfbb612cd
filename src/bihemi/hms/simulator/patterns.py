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

_N_GENERATORS = 3  # a pattern is the sum of this many waves, each with its own field on the scalp


@dataclass(frozen=True)
class Pattern:
    """A pattern is a signal to add to the background, with what raters would make of it."""

    signal: np.ndarray  # (19, n_times), in units of the background's standard deviation
    salience: np.ndarray  # (n_times,): how far it stands out; around 1 half the raters miss it
    opinion: np.ndarray  # (6,): the votes of the raters who do see it


def _fields(rng: np.random.Generator, patient: Patient, lateral: bool) -> tuple[np.ndarray, float]:
    """Draw the fields, (19, generators) with the main one first, and the share of raters who misjudge laterality."""
    radius = rng.uniform(0.35, 0.8)
    fields = []
    if lateral:
        # Lateralised includes "bilateral asymmetric": on both sides, but clearly and consistently larger on one.
        is_bilateral = rng.random() < 0.35
        spill = rng.uniform(0.25, 0.6) if is_bilateral else rng.uniform(0, 0.2)
        for _ in range(_N_GENERATORS):
            centre = patient.focus + rng.normal(0, (0.1, 0.25))
            fields.append(one_sided_field(rng, centre, radius, spill))
        return np.array(fields).T, spill**3
    front = rng.choice([0.8, 0.1, -0.8], p=[0.7, 0.2, 0.1])
    asymmetry = rng.uniform(-0.2, 0.2)
    for generator in range(_N_GENERATORS):
        scatter = 0.15 if generator == 0 else 0.4
        fields.append(generalised_field(rng, front + rng.normal(0, scatter), radius + 0.2, asymmetry))
    return np.array(fields).T, asymmetry**2


def _discharge(rng: np.random.Generator, longest_seconds: float) -> np.ndarray:
    """Draw a spike, sharp wave, triphasic wave or polyspike, (generators, samples), often with a slow wave after it."""
    time = np.arange(-0.3, 0.7, 1 / SFREQ)
    width = min(log_uniform(rng, 0.012, 0.06), longest_seconds / 9)
    phases = [  # each is a Gaussian with a centre and a width in seconds, and a height
        (0, width, -1),
        (-2 * width, width, rng.uniform(0, 0.6)),
        (2.4 * width, 1.5 * width, rng.uniform(0.1, 0.9)),
    ]
    if rng.random() < 0.7:
        slow = min(rng.uniform(0.05, 0.11), longest_seconds / 6)
        phases.append((3 * width + 1.5 * slow, slow, -rng.uniform(0.1, 0.7)))
    if width < 0.025 and rng.random() < 0.4:
        n_spikes = rng.integers(2, 4)
        for spike in range(1, n_spikes):
            phases.append((4 * spike * width, width, -rng.uniform(0.4, 0.9)))
    shapes = np.array([height * np.exp(-0.5 * ((time - centre) / size) ** 2) for centre, size, height in phases])
    waves = [shapes.sum(axis=0)]
    # Each phase has a slightly different field and lag, as when a discharge travels.
    for _ in range(_N_GENERATORS - 1):
        weights = rng.normal(0, 0.35, len(phases))
        lag = rng.integers(0, 8)
        waves.append(np.roll(weights @ shapes, lag))
    polarity = rng.choice([1, -1], p=[0.7, 0.3])
    return np.array(waves) * polarity


def _repeat(rng: np.random.Generator, discharge: np.ndarray, onsets: np.ndarray, n_times: int) -> np.ndarray:
    """Return (generators, n_times) with the discharge at each of the samples `onsets`, each time in another size."""
    n_generators, length = discharge.shape
    waves = np.zeros((n_generators, n_times + length))
    variability = rng.uniform(0.08, 0.35)
    shared_sizes = rng.lognormal(0, variability, (len(onsets), 1))
    sizes = shared_sizes * rng.lognormal(0, 0.2, (len(onsets), n_generators))
    for onset, size in zip(onsets, sizes, strict=True):
        if 0 <= onset < n_times:
            waves[:, onset : onset + length] += size[:, None] * discharge
    return waves[:, :n_times]


def _onsets(rng: np.random.Generator, rate_hz: np.ndarray, jitter: float) -> np.ndarray:
    """Draw one sample number for each cycle of a changing rate. Each interval is off by about the share `jitter`."""
    cycles = np.cumsum(rate_hz) / SFREQ
    intervals = 1 + rng.normal(0, jitter, int(cycles[-1]) + 20).clip(-0.45, 0.45)
    return np.searchsorted(cycles, np.cumsum(intervals))


def _rhythm(rng: np.random.Generator, rate_hz: np.ndarray, contour: float) -> np.ndarray:
    """Draw waves, (generators, n_times), that `contour` turns from a sine into something sharply contoured."""
    main_phase = (2 * np.pi * np.cumsum(rate_hz) / SFREQ).astype(np.float32)
    skew = rng.uniform(0, 2 * np.pi)

    def wave(phase: np.ndarray) -> np.ndarray:
        return np.sin(phase) + contour * np.sin(2 * phase + skew) + contour**2 * np.sin(3 * phase + 2 * skew)

    waves = [wave(main_phase)]
    for _ in range(_N_GENERATORS - 1):  # the others are weaker, and lead or lag
        lead = rng.uniform(-1.6, 1.6) + 0.4 * drift(rng, 1, len(main_phase)).astype(np.float32)
        waves.append(wave(main_phase + lead) * rng.uniform(0.2, 0.6))
    return np.array(waves)


def _opinion(weights: dict[str, float]) -> np.ndarray:
    """Turn the weights of some classes into the shares of all six."""
    counts = np.array([weights.get(name, 0.0) for name in CLASSES])
    return counts / counts.sum()


def _presence(rng: np.random.Generator, labelled: tuple[float, float], n_times: int) -> np.ndarray:
    """Draw an envelope that waxes and wanes, throughout the ten minutes or in a run around the labelled stretch."""
    waxing = np.exp(rng.uniform(0.05, 0.3) * drift(rng, rng.uniform(1.5, 5), n_times))
    start = labelled[0] - log_uniform(rng, 1, 600)
    stop = labelled[1] + log_uniform(rng, 1, 600)
    return waxing * plateau(start, stop, 2, n_times)


def _periodic_class(lateral: bool) -> str:
    return "lpd" if lateral else "gpd"


def _rhythmic_class(lateral: bool) -> str:
    return "lrda" if lateral else "grda"


def periodic(
    rng: np.random.Generator, patient: Patient, lateral: bool, labelled: tuple[float, float], n_times: int
) -> Pattern:
    """Draw periodic discharges, lateralised (LPD) or generalised (GPD), that cover the `labelled` seconds."""
    hz = log_uniform(rng, 0.5, 2.4)
    fields, doubt = _fields(rng, patient, lateral)
    rate_hz = hz * np.exp(0.07 * drift(rng, 8, n_times))
    onsets = _onsets(rng, rate_hz, rng.uniform(0.04, 0.22))
    size = log_uniform(rng, 3, 16) * _presence(rng, labelled, n_times)
    waves = _repeat(rng, _discharge(rng, 1 / hz), onsets, n_times)
    if rng.random() < 0.5:  # the "plus" modifiers: delta or fast activity rides on the same cortex
        if rng.random() < 0.7:
            centre_hz = rng.uniform(1, 3)
            width_hz = 2
        else:
            centre_hz = rng.uniform(6, 14)
            width_hz = 3
        waves += rng.uniform(0.08, 0.25) * np.array([band_noise(rng, centre_hz, width_hz, n_times) for _ in waves])
    weights = {
        _periodic_class(lateral): 1 - doubt,
        _periodic_class(not lateral): doubt,
        "seizure": expit(5 * (hz - 2.5)),
        _rhythmic_class(lateral): 0.02,
    }
    return Pattern(fields @ (waves * size), size / 2.2, _opinion(weights))


def rhythmic(
    rng: np.random.Generator, patient: Patient, lateral: bool, labelled: tuple[float, float], n_times: int
) -> Pattern:
    """Draw rhythmic delta, lateralised (LRDA) or generalised (GRDA), that covers the `labelled` seconds."""
    hz = 0.5 + 3.5 * rng.beta(2, 3.5)
    contour = 0.55 * rng.beta(1.2, 2.5)
    fields, doubt = _fields(rng, patient, lateral)
    # Rhythmic allows neighbouring cycles to differ by up to half in length, and asks nothing of their height.
    jitter = rng.uniform(0.04, 0.3) * drift(rng, 1 / hz, n_times)
    rate_hz = hz * np.exp(jitter + 0.05 * drift(rng, 10, n_times))
    salience = log_uniform(rng, 1.3, 4.5) * _presence(rng, labelled, n_times)
    size = salience * np.exp(rng.uniform(0.05, 0.4) * drift(rng, 1 / hz, n_times))
    if rng.random() < 0.5:  # six cycles in a row are enough, so it may come in runs with background between them
        cycles = np.cumsum(rate_hz) / SFREQ
        in_run = np.clip(1.5 + 3 * np.sin(cycles * rng.uniform(0.4, 0.7)), 0, 1)
        size = size * (0.25 + 0.75 * in_run)
    weights = {
        _rhythmic_class(lateral): 1 - doubt,
        _rhythmic_class(not lateral): doubt,
        _periodic_class(lateral): contour**2,
        "seizure": 0.2 * expit(4 * (hz - 3.5)),
    }
    return Pattern(fields @ (_rhythm(rng, rate_hz, contour) * size), salience, _opinion(weights))


def _first_and_last_hz(rng: np.random.Generator, spiky: bool) -> tuple[float, float]:
    """Draw a seizure's frequency at its onset and at its end. Most slow down as they go on, and some speed up."""
    if spiky:
        fast_hz = rng.uniform(3, 7)
        slow_hz = rng.uniform(2.2, 3.5)
    else:
        fast_hz = rng.uniform(5, 14)
        slow_hz = rng.uniform(2.5, 5)
    if rng.random() < 0.8:
        return fast_hz, slow_hz
    return slow_hz, fast_hz


def seizure(rng: np.random.Generator, patient: Patient, labelled: tuple[float, float], n_times: int) -> Pattern:
    """Draw a seizure around the `labelled` seconds, of spikes or of a rhythm, that grows, spreads and changes pace."""
    lateral = rng.random() < 0.6
    spiky = rng.random() < 0.55
    start = labelled[0] - log_uniform(rng, 0.5, 40) + 1
    stop = labelled[1] + log_uniform(rng, 2, 60)
    progress = ((np.arange(n_times) / SFREQ - start) / (stop - start)).clip(0, 1)
    first_hz, last_hz = _first_and_last_hz(rng, spiky)
    rate_hz = first_hz * (last_hz / first_hz) ** progress * np.exp(0.05 * drift(rng, 1, n_times))

    if spiky:
        discharge = _discharge(rng, 1 / min(first_hz, last_hz))
        onsets = _onsets(rng, rate_hz, rng.uniform(0.02, 0.25))
        waves = 2 * _repeat(rng, discharge, onsets, n_times)
    else:
        waves = _rhythm(rng, rate_hz, rng.uniform(0.1, 0.6))
    size = log_uniform(rng, 2.5, 16) * (0.6 + 0.8 * progress) * plateau(start, stop, 1.5, n_times)
    if spiky and rng.random() < 0.5:  # spike-and-wave, whose slow waves are as large as the spikes and less regular
        height = rng.uniform(0.4, 1)
        irregular_hz = rate_hz * np.exp(rng.uniform(0, 0.3) * drift(rng, 0.3, n_times))
        waves += height * _rhythm(rng, irregular_hz, 0.3)
    if rng.random() < 0.4:  # once it has spread, regions run out of step with each other
        waves[1:] += rng.uniform(0.3, 0.9) * np.array([band_noise(rng, last_hz, 3, n_times) for _ in waves[1:]])
    waves *= size * np.exp(0.15 * drift(rng, 1, n_times))

    # It spreads: the field at its end is not the field at its onset.
    first_fields, _ = _fields(rng, patient, lateral)
    stays_lateral = lateral and rng.random() < 0.6
    last_fields, _ = _fields(rng, patient, stays_lateral)
    signal = np.hstack([first_fields, last_fields]) @ np.vstack([waves * (1 - progress), waves * progress])

    # The slower it is in the labelled stretch, the more raters take it for periodic discharges or rhythmic delta.
    labelled_hz = rate_hz[round(np.mean(labelled) * SFREQ)]
    similar_class = _periodic_class(lateral) if spiky else _rhythmic_class(lateral)
    weights = {"seizure": 1, similar_class: 0.03 + expit(3 * (2.4 - labelled_hz))}
    return Pattern(signal, size / 1.2, _opinion(weights))


def unpatterned(rng: np.random.Generator, patient: Patient, n_times: int) -> Pattern:
    """Draw what raters call "other": nothing, or sporadic discharges that are too few and irregular to be periodic."""
    n_discharges = 0
    if rng.random() < 0.25:
        n_discharges = rng.poisson(n_times / SFREQ * 0.12)
    onsets = rng.integers(0, n_times, n_discharges)
    lateral = rng.random() < 0.6
    fields, _ = _fields(rng, patient, lateral)
    signal = fields @ _repeat(rng, _discharge(rng, 1), onsets, n_times)
    return Pattern(signal * log_uniform(rng, 3, 8), np.zeros(n_times), _opinion({"other": 1}))


def draw_pattern(
    rng: np.random.Generator, kind: str, patient: Patient, labelled: tuple[float, float], n: int
) -> Pattern:
    """Draw `n` samples of the class `kind`. `labelled` is the stretch, in seconds, that the label rows describe."""
    if kind in ("lpd", "gpd"):
        return periodic(rng, patient, kind == "lpd", labelled, n)
    if kind in ("lrda", "grda"):
        return rhythmic(rng, patient, kind == "lrda", labelled, n)
    if kind == "seizure":
        return seizure(rng, patient, labelled, n)
    return unpatterned(rng, patient, n)
