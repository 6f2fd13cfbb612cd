"""What a kind of input must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from bihemi.dsp.conditioning import Bandpass, Preprocessing
from bihemi.hms.inputs.augmentation import Augmentation
from bihemi.hms.inputs.clips import Clip, Variation, View


class InputKind(ABC):
    """A kind of input encodes recordings for the cache, draws augmentations, and cuts windows for a network.

    `prepare` uses it without torch, so only `cut` and `windows` may import that.
    """

    variation: type[Variation]
    augmentations: tuple[type[Augmentation], ...]  # in the order of their random draws

    @abstractmethod
    def check(self, preprocessing: Preprocessing, bandpass: Bandpass) -> None:
        """Raise ValueError if a recipe sets a key that this kind would ignore."""

    @abstractmethod
    def encode(self, microvolts: np.ndarray, streams: Sequence[Preprocessing]) -> list[np.ndarray]:
        """Turn a recording, (19, n_times) at 200 Hz, into the array that the cache holds for each of these streams."""

    @abstractmethod
    def values(self, encoded: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
        """Return all that an encoded array holds as one float32 row: signals in millivolts, qualities from 0 to 1."""

    @abstractmethod
    def bytes_per_frame(self, preprocessing: Preprocessing) -> int:
        """Return the size of an encoded array for each 40 Hz frame of the recording."""

    @abstractmethod
    def starts_empty(self, encoded: np.ndarray, preprocessing: Preprocessing) -> bool:
        """Return whether every sample of an encoded array's first 50 s is missing."""

    @abstractmethod
    def draw_variation(self, table: Any, rng: np.random.Generator) -> Variation:
        """Draw the augmentations of one window, as the recipe's [augment] `table` says."""

    @abstractmethod
    def cut(self, clips: Sequence[Clip], view: View, variations: Sequence[Any]) -> Any:
        """Cut a batch of windows: the named tuple of tensors that a network reads."""

    @abstractmethod
    def windows(self, *tensors: Any) -> Any:
        """Put that named tuple together again, after its tensors have passed through the loader."""

    def mix_batch(self, windows: Any, targets: Any, weights: Any, table: Any, rng: np.random.Generator) -> None:
        """Carry out, in place, the augmentations that mix a batch's windows with each other. A kind may have none."""
        return
