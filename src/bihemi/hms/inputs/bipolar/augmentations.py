"""The augmentations of bipolar windows. To add one, write its class and append it to the list at the end."""

from dataclasses import dataclass, field

import numpy as np

from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.errors import require
from bihemi.hms.inputs.augmentation import Augmentation, Recut, Shift, random_shift
from bihemi.hms.inputs.clips import Variation, View

N_DERIVATIONS = 16


@dataclass
class BipolarVariation(Variation):
    """This says how to cut one window of the bipolar stream.

    Its `edits` are given the band-passed window, (10,000 samples, 16) in microvolts, before it is reordered.
    """

    # (2 sides, 8): which derivation stands in each place
    derivations: np.ndarray = field(default_factory=lambda: np.arange(N_DERIVATIONS).reshape(2, -1))
    reverse_time: bool = False
    negate: bool = False
    dropped: list[int] = field(default_factory=list)  # the places whose derivation the network does not get
    centre_error_samples: int = 0
    blank_starts: list[int] = field(default_factory=list)


def _several(rng: np.random.Generator) -> np.ndarray:
    """Draw one to eight derivations, with replacement."""
    count = rng.integers(1, 8, endpoint=True)
    return rng.integers(0, N_DERIVATIONS, count)


@dataclass(frozen=True)
class Swap(Augmentation):
    """Exchange the left and the right hemisphere."""

    swap: float = 0.5

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.derivations = variation.derivations[::-1]


@dataclass(frozen=True)
class ShuffleRows(Augmentation):
    """Shuffle each side's eight derivations, each side in its own way (VIPEEGNet)."""

    shuffle_rows: float = 0.0

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.derivations = rng.permuted(variation.derivations, axis=1)


@dataclass(frozen=True)
class ReverseRows(Augmentation):
    """Reverse the order of all sixteen derivations (VIPEEGNet)."""

    reverse_rows: float = 0.0

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.derivations = variation.derivations[::-1, ::-1]


@dataclass(frozen=True)
class Refilter(Augmentation):
    """Band-pass up to eight derivations again, with edges drawn from the two ranges (the third place)."""

    refilter: float = 0.0
    refilter_low_hz: tuple[float, float] = (0.0001, 2.0)
    refilter_high_hz: tuple[int, int] = (10, 19)

    def __post_init__(self) -> None:
        super().__post_init__()
        edges = [*self.refilter_low_hz, *self.refilter_high_hz]
        is_in_range = all(0 < hz < SFREQ / 2 for hz in edges)
        ranges_are_apart = self.refilter_low_hz[1] < self.refilter_high_hz[0]
        rising = is_in_range and ranges_are_apart and edges == sorted(edges)
        require(rising, "augment.refilter_low_hz and refilter_high_hz must rise from above 0 to under 100")

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        from bihemi.dsp import filters, lanes  # SciPy and numba are slow to import

        low_hz = rng.uniform(*self.refilter_low_hz)
        high_hz = int(rng.integers(*self.refilter_high_hz, endpoint=True))
        chosen = _several(rng)

        def refilter(window: np.ndarray, view: View) -> None:
            sections = filters.butterworth(low_hz, high_hz, SFREQ, view.bandpass.order)
            filtered = window.copy()
            lanes.run_sections(filtered, sections, True, variation.reverse_time)
            window[:, chosen] = filtered[:, chosen]

        variation.edits.append(refilter)


@dataclass(frozen=True)
class Blank(Augmentation):
    """Three times, each with this probability, zero all derivations for up to 1 s (VIPEEGNet)."""

    blank: float = 0.0
    tries = 3

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.blank_starts.append(int(rng.integers(WINDOW_SECONDS * SFREQ)))


class _BlankLengths(Blank):
    """Draw the length of each blank. That comes later than their starts, and a seed's weights depend on the order."""

    tries = 1

    def happens(self, rng: np.random.Generator) -> bool:
        return True

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        spans = [slice(start, start + int(rng.integers(SFREQ + 1))) for start in variation.blank_starts]

        def blank(window: np.ndarray, view: View) -> None:
            for span in spans:
                window[span] = 0

        variation.edits.append(blank)


@dataclass(frozen=True)
class DropOne(Augmentation):
    """Twice, each time with this probability, take one derivation away (VIPEEGNet)."""

    drop_one: float = 0.0
    tries = 2

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.dropped.append(int(rng.integers(N_DERIVATIONS)))


@dataclass(frozen=True)
class ReverseTime(Augmentation):
    """Play the window backwards. A causal band-pass then runs over the reversed signal."""

    reverse_time: float = 0.0

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.reverse_time = True


@dataclass(frozen=True)
class Negate(Augmentation):
    """Change the sign of every derivation (VIPEEGNet)."""

    negate: float = 0.0

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.negate = True


@dataclass(frozen=True)
class DropSeveral(Augmentation):
    """Take up to eight derivations away (the third place)."""

    drop_several: float = 0.0

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.dropped += _several(rng).tolist()


@dataclass(frozen=True)
class MoveCentre(Augmentation):
    """Mislead the network by up to 4 s about where the label is centred, which moves MixNet's zoom."""

    move_centre: float = 0.0

    def vary(self, variation: BipolarVariation, rng: np.random.Generator) -> None:
        variation.centre_error_samples = random_shift(4, SFREQ, rng)


OF_WINDOWS: tuple[type[Augmentation], ...] = (
    Swap,
    ShuffleRows,
    ReverseRows,
    Refilter,
    Blank,
    DropOne,
    Shift,
    Recut,
    ReverseTime,
    Negate,
    _BlankLengths,
    DropSeveral,
    MoveCentre,
)
