"""The 19 electrodes with their quality, as the fourth-place method reads them. Derivations are taken per window.

A recording is encoded as one uint16 array with a row per electrode: first the bits of the signal in millivolts, then
the quality as 16-bit fixed point (a float16 quality would move predictions by 0.008). The signal is float16 once it is
filtered, and float32 while it still carries its offsets.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bihemi.dsp.conditioning import WINDOW_FRAMES, Bandpass, Preprocessing, condition_all
from bihemi.dsp.montage import ELECTRODES
from bihemi.errors import require
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.inputs.electrodes.augmentations import OF_BATCHES, OF_WINDOWS, ElectrodeVariation
from bihemi.hms.inputs.kind import InputKind

QUALITY_STEPS = 65_535


def signal_type(preprocessing: Preprocessing) -> type[np.floating]:
    """Return the type of float in which this stream's signal is stored."""
    return np.float16 if preprocessing.is_filtered else np.float32


def pack(signal: np.ndarray, quality: np.ndarray, dtype: type[np.floating] = np.float16) -> np.ndarray:
    """Join the signal, (19, steps) in millivolts, and the quality, (19, frames), into one uint16 array."""
    largest = np.finfo(np.float16).max
    # Rounding up from zero keeps a quality of exactly 0 for missing data alone.
    fixed = np.maximum(np.rint(quality * QUALITY_STEPS), quality > 0).astype(np.uint16)
    signal_bits = signal.clip(-largest, largest).astype(dtype, order="C").view(np.uint16)
    return np.concatenate([signal_bits, fixed], axis=1)


def unpack(packed: np.ndarray, preprocessing: Preprocessing) -> tuple[np.ndarray, np.ndarray]:
    """Return views of a packed array's signal, (19, steps) in millivolts, and its fixed-point quality, (19, frames)."""
    frames = packed.nbytes // Electrodes().bytes_per_frame(preprocessing)
    return packed[:, :-frames].view(signal_type(preprocessing)), packed[:, -frames:]


class Electrodes(InputKind):
    """This kind of input keeps the electrodes and their quality in the cache, and takes derivations as it cuts."""

    variation = ElectrodeVariation
    augmentations = (*OF_WINDOWS, *OF_BATCHES)

    def check(self, preprocessing: Preprocessing, bandpass: Bandpass) -> None:
        require(bandpass == Bandpass(), "bandpass is for the bipolar stream alone")

    def encode(self, microvolts: np.ndarray, streams: Sequence[Preprocessing]) -> list[np.ndarray]:
        encoded = []
        for stream, (signal, quality) in zip(streams, condition_all(microvolts, streams), strict=True):
            encoded.append(pack(signal, quality, signal_type(stream)))
        return encoded

    def values(self, encoded: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
        signal, quality = unpack(encoded, preprocessing)
        return np.concatenate([signal, quality / QUALITY_STEPS], axis=None, dtype=np.float32)

    def bytes_per_frame(self, preprocessing: Preprocessing) -> int:
        signal_bytes = preprocessing.steps_per_frame * np.dtype(signal_type(preprocessing)).itemsize
        quality_bytes = 2
        return len(ELECTRODES) * (signal_bytes + quality_bytes)

    def starts_empty(self, encoded: np.ndarray, preprocessing: Preprocessing) -> bool:
        _, quality = unpack(encoded, preprocessing)
        return not quality[:, :WINDOW_FRAMES].any()

    def draw_variation(self, table: Any, rng: np.random.Generator) -> ElectrodeVariation:
        """Toss all coins first, and then draw the details. Another order would give a seed other weights."""
        chosen = []
        for augmentation_class in OF_WINDOWS:
            augmentation = augmentation_class.configured_by(table)
            for _ in range(augmentation.tries):
                if augmentation.happens(rng):
                    chosen.append(augmentation)
        variation = ElectrodeVariation()
        for augmentation in chosen:
            augmentation.vary(variation, rng)
        return variation

    def cut(self, clips: Sequence[Clip], view: View, variations: Sequence[ElectrodeVariation]) -> Any:
        from bihemi.hms.inputs.electrodes.cutting import cut_electrodes

        return cut_electrodes(clips, view, variations)

    def windows(self, *tensors: Any) -> Any:
        from bihemi.models.network import Windows

        return Windows(*tensors)

    def mix_batch(self, windows: Any, targets: Any, weights: Any, table: Any, rng: np.random.Generator) -> None:
        """Mix the windows in place, and their targets and weights in the same proportion."""
        for augmentation_class in OF_BATCHES:
            augmentation = augmentation_class.configured_by(table)
            if augmentation.happens(rng):
                partners = rng.permutation(len(targets))
                share = augmentation.mix(windows, partners, rng)
                targets.lerp_(targets[partners], share)
                weights.lerp_(weights[partners], share)
