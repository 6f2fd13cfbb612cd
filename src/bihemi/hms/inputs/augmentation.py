"""What an augmentation is, and the two shifts in time that both kinds of input have."""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from bihemi.dsp.conditioning import FRAME_RATE, SFREQ
from bihemi.errors import require
from bihemi.hms.inputs.clips import Variation

# These toss their coin even at a probability of 0, and must go on doing so for a seed to keep giving the same weights.
# Any other augmentation draws nothing while it is off, so adding one changes no existing recipe.
_ALWAYS_TOSSED = frozenset(
    {"swap", "permute", "mask", "hide_context", "cutmix", "mixup", "shuffle_rows", "reverse_rows", "refilter"}
    | {"blank", "drop_one", "reverse_time", "negate", "drop_several", "move_centre"}
)


@dataclass(frozen=True)
class Augmentation:
    """One augmentation. Its fields are its keys in a recipe's [augment] table, and the first is its probability."""

    tries: ClassVar[int] = 1  # how often the coin is tossed for one window
    harmless_elsewhere: ClassVar[bool] = False  # a recipe for the other kind of input may leave it above 0

    def __post_init__(self) -> None:
        require(0 <= self.value <= 1, f"augment.{self.key()} must lie between 0 and 1")

    @classmethod
    @cache
    def key(cls) -> str:
        """Return the name of the first field, which is the key that turns this augmentation on."""
        return fields(cls)[0].name

    @classmethod
    @cache
    def configured_by(cls, table: Any) -> Self:
        """Return this augmentation with the values that a recipe's [augment] `table` gives its fields."""
        values = {field.name: getattr(table, field.name) for field in fields(cls)}
        return cls(**values)

    @property
    def value(self) -> float:
        """Return the value of the first field: a probability, or for a shift its seconds."""
        return getattr(self, self.key())

    def happens(self, rng: np.random.Generator) -> bool:
        """Toss the coin that decides whether the augmentation is carried out this time."""
        if self.value == 0 and self.key() not in _ALWAYS_TOSSED:
            return False
        return rng.random() < self.value

    def vary(self, variation: Any, rng: np.random.Generator) -> None:
        """Draw the details for one window, and note their effect in its `variation`."""
        raise NotImplementedError


def random_shift(seconds: float, rate: int, rng: np.random.Generator) -> int:
    """Draw a whole number of steps at `rate` a second, of up to `seconds` in either direction."""
    most = round(seconds * rate)
    return int(rng.integers(-most, most + 1)) if most else 0


class _InSeconds(Augmentation):
    """The key of such an augmentation is no probability but the longest shift, and every window is shifted."""

    def __post_init__(self) -> None:
        require(0 <= self.value <= 20, f"augment.{self.key()} must lie between 0 and 20")

    def happens(self, rng: np.random.Generator) -> bool:
        return True


@dataclass(frozen=True)
class Shift(_InSeconds):
    """Move the window's content by up to this many seconds. What leaves the window is lost."""

    shift_seconds: float = 0.0

    def vary(self, variation: Variation, rng: np.random.Generator) -> None:
        variation.shift_frames = random_shift(self.shift_seconds, FRAME_RATE, rng)


@dataclass(frozen=True)
class Recut(_InSeconds):
    """Cut the window up to this many seconds earlier or later, as far as the recording allows."""

    recut_seconds: float = 0.0

    def vary(self, variation: Variation, rng: np.random.Generator) -> None:
        variation.recut_samples = random_shift(self.recut_seconds, SFREQ, rng)
