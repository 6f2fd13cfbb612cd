"""The augmentations of electrode windows. To add one, write its class and append it to a list at the end."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bihemi.dsp.conditioning import PADDED_FRAMES
from bihemi.dsp.montage import ELECTRODES, LEFT, MIDLINE, RIGHT
from bihemi.hms.inputs.augmentation import Augmentation, Recut, Shift
from bihemi.hms.inputs.clips import Variation, View

if TYPE_CHECKING:
    from bihemi.models.network import Windows


@dataclass
class ElectrodeVariation(Variation):
    """This says how to cut one window of electrodes.

    Its `edits` are given the electrodes' signal over the view's span, (19, steps) in millivolts.
    """

    electrodes: np.ndarray = field(default_factory=lambda: np.arange(len(ELECTRODES)))  # which stands in each place
    swap_context: bool = False
    hide_context: bool = False


@dataclass(frozen=True)
class Swap(Augmentation):
    """Exchange the left and the right hemisphere; with `swap_context`, in the 10-minute spectrogram too."""

    swap: float = 0.5
    swap_context: bool = True

    def vary(self, variation: ElectrodeVariation, rng: np.random.Generator) -> None:
        variation.electrodes = variation.electrodes[np.concatenate([RIGHT, MIDLINE, LEFT])]
        variation.swap_context = self.swap_context


@dataclass(frozen=True)
class Permute(Augmentation):
    """Shuffle the eight pairs of electrodes alike on both sides, and the midline's three among themselves."""

    permute: float = 0.3

    def vary(self, variation: ElectrodeVariation, rng: np.random.Generator) -> None:
        pairs = rng.permutation(len(LEFT))
        midline = rng.permutation(MIDLINE)
        variation.electrodes = variation.electrodes[np.concatenate([LEFT[pairs], midline, RIGHT[pairs]])]


@dataclass(frozen=True)
class Mask(Augmentation):
    """Zero the signal in four spans of up to 128 frames (3.2 s), and leave the quality alone."""

    mask: float = 0.3

    def vary(self, variation: ElectrodeVariation, rng: np.random.Generator) -> None:
        lengths = rng.integers(0, 128, size=4, endpoint=True)
        starts = rng.integers(0, PADDED_FRAMES - lengths, endpoint=True)

        def silence(signal: np.ndarray, view: View) -> None:
            edges = (np.column_stack([starts, starts + lengths]) - view.span[0]).clip(min=0)
            for first, stop in edges * view.preprocessing.steps_per_frame:
                signal[:, first:stop] = 0

        variation.edits.append(silence)


@dataclass(frozen=True)
class HideContext(Augmentation):
    """Withhold the 10-minute spectrogram, so that the network learns to do without it."""

    hide_context: float = 0.2
    harmless_elsewhere = True

    def vary(self, variation: ElectrodeVariation, rng: np.random.Generator) -> None:
        variation.hide_context = True


@dataclass(frozen=True)
class CutMix(Augmentation):
    """Replace one stretch of every window of a batch by that of another window (Yun and others, 2019)."""

    cutmix: float = 0.0

    def mix(self, windows: "Windows", partners: np.ndarray, rng: np.random.Generator) -> float:
        """Mix in place, and return the partner's share."""
        frames = windows.quality.shape[-1]
        length = round(rng.beta(0.2, 0.2) * frames)
        start = int(rng.integers(0, frames - length + 1))
        for tensor in (windows.signal, windows.quality):
            steps = tensor.shape[-1] // frames  # in each frame
            stretch = tensor[..., start * steps : (start + length) * steps]
            stretch.copy_(stretch[partners])
        return length / frames


@dataclass(frozen=True)
class Mixup(Augmentation):
    """Replace every window of a batch by a weighted mean of it and another window (Zhang and others, 2018)."""

    mixup: float = 0.0

    def mix(self, windows: "Windows", partners: np.ndarray, rng: np.random.Generator) -> float:
        """Mix in place, and return the partner's share."""
        share = float(rng.beta(0.4, 0.4))
        for tensor in windows:
            other = tensor[partners]
            tensor.lerp_(tensor.where(other.isnan(), other), share)  # a hidden context hides no one else's
        return share


OF_WINDOWS: tuple[type[Augmentation], ...] = (Swap, Permute, Mask, HideContext, Shift, Recut)
OF_BATCHES = (CutMix, Mixup)
