"""Building blocks: where on the scalp a generator shows, and noise with a given spectrum."""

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
    """Draw a number between `low` and `high` whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def blob(centre: np.ndarray, radius: float) -> np.ndarray:
    """Return how strongly each electrode, (19,), shows a generator at `centre`: a Gaussian of this `radius`."""
    return np.exp(-0.5 * ((POSITIONS - centre) ** 2).sum(axis=1) / radius**2)


def bipolar(x: np.ndarray) -> np.ndarray:
    """Turn electrodes, (19, ...), into the derivations of both hemispheres, (2, 10, ...)."""
    return x[DERIVATIONS[..., 0]] - x[DERIVATIONS[..., 1]]


def unit_field(field: np.ndarray) -> np.ndarray:
    """Scale a field, (19,), so that the four derivations that show it best show it at about 1."""
    largest_four = np.sort(np.abs(bipolar(field)), axis=None)[-4:]
    return field / largest_four.mean()


def one_sided_field(rng: np.random.Generator, centre: np.ndarray, radius: float, spill: float) -> np.ndarray:
    """Draw the field, (19,), of a focus at `centre`. The other hemisphere shows the share `spill` of it."""
    own = np.clip(0.35 + 2.2 * np.sign(centre[0]) * POSITIONS[:, 0], 0, 1)
    field = blob(centre, radius) * own + spill * blob(centre * (-1, 1), radius) * (1 - own)
    return unit_field(field * rng.lognormal(0, 0.12, len(POSITIONS)))


def generalised_field(rng: np.random.Generator, front: float, radius: float, asymmetry: float) -> np.ndarray:
    """Draw a field, (19,), that lies on both sides and is largest at `front`, from 1 (frontal) to -1 (occipital).

    The left side is weaker by a positive `asymmetry`, and the right side by a negative one.
    """
    x, y = POSITIONS.T
    field = np.exp(-0.5 * ((y - front) / radius) ** 2 - 0.5 * (x / rng.uniform(0.8, 2)) ** 2)
    weaker = 1 - abs(asymmetry) * np.clip(0.5 - 2 * x * np.sign(asymmetry), 0, 1)
    return unit_field(field * weaker * rng.lognormal(0, 0.07, len(POSITIONS)))


def band_noise(rng: np.random.Generator, centre_hz: float, width_hz: float, n_times: int) -> np.ndarray:
    """Draw noise, (n_times,), whose spectrum is a Gaussian of `width_hz` around `centre_hz`."""
    hz = hertz(n_times, SFREQ, centre_hz + 4 * width_hz)
    return coloured(rng, np.exp(-0.5 * ((hz - centre_hz) / width_hz) ** 2), 1, n_times)[0]


def drift(rng: np.random.Generator, seconds: float, n_times: int) -> np.ndarray:
    """Draw a curve, (n_times,), of about unit size that changes course every `seconds`."""
    knots = np.arange(0, n_times + seconds * SFREQ, seconds * SFREQ)
    return np.interp(np.arange(n_times), knots, rng.standard_normal(len(knots)))


def plateau(start: float, stop: float, ramp: float, n_times: int) -> np.ndarray:
    """Return a curve, (n_times,), that is 1 between two times in seconds and 0 outside, with slopes of `ramp` s."""
    time = np.arange(n_times) / SFREQ
    return np.clip(np.minimum(time - start, stop - time) / ramp, 0, 1)
