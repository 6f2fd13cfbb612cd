"""Sixteen bipolar derivations at 200 Hz, as VIPEEGNet and the third place read them. They carry no quality.

A recording is encoded as float32, (samples, 16), in microvolts and unfiltered, with NaN where a sample is unknown. The
left side's lateral and parasagittal chains come first, then the right side's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bihemi.dsp.conditioning import (
    LARGEST_MICROVOLTS,
    SAMPLES_PER_FRAME,
    SFREQ,
    WINDOW_SECONDS,
    Bandpass,
    Preprocessing,
)
from bihemi.dsp.montage import DERIVATIONS
from bihemi.errors import require
from bihemi.hms.inputs.bipolar.augmentations import N_DERIVATIONS, OF_WINDOWS, BipolarVariation
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.inputs.kind import InputKind


class Bipolar(InputKind):
    """This kind of input keeps the derivations unfiltered in the cache, and band-passes each window as it is cut."""

    variation = BipolarVariation
    augmentations = OF_WINDOWS

    def check(self, preprocessing: Preprocessing, bandpass: Bandpass) -> None:
        untouched = preprocessing == Preprocessing("bipolar")
        require(untouched, "the bipolar stream has no other preprocessing; see bandpass")

    def encode(self, microvolts: np.ndarray, streams: Sequence[Preprocessing]) -> list[np.ndarray]:
        n_times = microvolts.shape[1] // SAMPLES_PER_FRAME * SAMPLES_PER_FRAME  # whole frames
        x = np.asarray(microvolts, np.float32)[:, :n_times]
        is_in_range = np.abs(x).max() <= LARGEST_MICROVOLTS  # false if there is a NaN, too
        if not is_in_range:
            x = np.where(np.isfinite(x), x.clip(-LARGEST_MICROVOLTS, LARGEST_MICROVOLTS), np.nan)
        first, second = DERIVATIONS[:, :8].reshape(-1, 2).T  # without the midline
        encoded = np.ascontiguousarray((x[first] - x[second]).T)
        return [encoded] * len(streams)

    def values(self, encoded: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
        return encoded.ravel() / 1000

    def bytes_per_frame(self, preprocessing: Preprocessing) -> int:
        return N_DERIVATIONS * SAMPLES_PER_FRAME * np.dtype(np.float32).itemsize

    def starts_empty(self, encoded: np.ndarray, preprocessing: Preprocessing) -> bool:
        return bool(np.isnan(encoded[: WINDOW_SECONDS * SFREQ]).all())

    def draw_variation(self, table: Any, rng: np.random.Generator) -> BipolarVariation:
        variation = BipolarVariation()
        for augmentation_class in OF_WINDOWS:
            augmentation = augmentation_class.configured_by(table)
            for _ in range(augmentation.tries):
                if augmentation.happens(rng):
                    augmentation.vary(variation, rng)
        return variation

    def cut(self, clips: Sequence[Clip], view: View, variations: Sequence[BipolarVariation]) -> Any:
        from bihemi.hms.inputs.bipolar.cutting import cut_bipolar

        return cut_bipolar(clips, view, variations)

    def windows(self, *tensors: Any) -> Any:
        from bihemi.models.network import BipolarWindows

        return BipolarWindows(*tensors)
