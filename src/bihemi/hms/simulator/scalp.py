"""Building blocks: where on the scalp a source shows, and noise with a given spectrum."""

import numpy as np

from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.montage import DERIVATIONS
from bihemi.dsp.noise import coloured, hertz

# In the order of ELECTRODES, seen from above: x to the right, y to the nose, 1 at the head's edge.
_LEFT = np.array(
    [(-0.31, 0.95), (-0.41, 0.51), (-0.5, 0), (-0.41, -0.51), (-0.81, 0.59), (-1, 0), (-0.81, -0.59), (-0.31, -0.95)]
)
POSITIONS = np.vstack([_LEFT, [(0, 0.5), (0, 0), (0, -0.5)], _LEFT * (-1, 1)])


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def blob(centre: np.ndarray, radius: float) -> np.ndarray:
    return np.exp(-0.5 * ((POSITIONS - centre) ** 2).sum(axis=1) / radius**2)


def bipolar(x: np.ndarray) -> np.ndarray:
    """(19, ...) to (2, 10, ...)."""
    return x[DERIVATIONS[..., 0]] - x[DERIVATIONS[..., 1]]


def unit_field(field: np.ndarray) -> np.ndarray:
    """Scaled so that the four derivations that show it best show it at about 1."""
    return field / np.sort(np.abs(bipolar(field)), axis=None)[-4:].mean()


def one_sided_field(rng: np.random.Generator, centre: np.ndarray, radius: float, spill: float) -> np.ndarray:
    """A focus, of which the other hemisphere shows the share `spill`."""
    own = np.clip(0.35 + 2.2 * np.sign(centre[0]) * POSITIONS[:, 0], 0, 1)
    field = blob(centre, radius) * own + spill * blob(centre * (-1, 1), radius) * (1 - own)
    return unit_field(field * rng.lognormal(0, 0.12, len(POSITIONS)))


def generalised_field(rng: np.random.Generator, front: float, radius: float, asymmetry: float) -> np.ndarray:
    """On both sides, largest at `front` (1 frontal, -1 occipital). The left is weaker by `asymmetry`, if positive."""
    x, y = POSITIONS.T
    field = np.exp(-0.5 * ((y - front) / radius) ** 2 - 0.5 * (x / rng.uniform(0.8, 2)) ** 2)
    weaker = 1 - abs(asymmetry) * np.clip(0.5 - 2 * x * np.sign(asymmetry), 0, 1)
    return unit_field(field * weaker * rng.lognormal(0, 0.07, len(POSITIONS)))


def band_noise(rng: np.random.Generator, centre_hz: float, width_hz: float, n_times: int) -> np.ndarray:
    hz = hertz(n_times, SFREQ, centre_hz + 4 * width_hz)
    return coloured(rng, np.exp(-0.5 * ((hz - centre_hz) / width_hz) ** 2), 1, n_times)[0]


def drift(rng: np.random.Generator, seconds: float, n_times: int) -> np.ndarray:
    """A random curve of about unit size that changes course every `seconds`."""
    knots = np.arange(0, n_times + seconds * SFREQ, seconds * SFREQ)
    return np.interp(np.arange(n_times), knots, rng.standard_normal(len(knots)))


def plateau(start: float, stop: float, ramp: float, n_times: int) -> np.ndarray:
    """1 between two times in seconds, reached over `ramp` seconds."""
    time = np.arange(n_times) / SFREQ
    return np.clip(np.minimum(time - start, stop - time) / ramp, 0, 1)
