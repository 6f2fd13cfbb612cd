"""The two kinds of input that a network can read: electrodes with their quality, and bipolar derivations.

Each has a folder with its encoding (`__init__.py`), its `cutting` and its `augmentations`. The rest of the package
reaches them through `kind_of`, and never asks which kind it has.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, make_dataclass
from typing import Any

import numpy as np

from bihemi.dsp.conditioning import Preprocessing
from bihemi.errors import require
from bihemi.hms.inputs.augmentation import Augmentation
from bihemi.hms.inputs.bipolar import Bipolar
from bihemi.hms.inputs.clips import Clip, Variation, View
from bihemi.hms.inputs.electrodes import Electrodes
from bihemi.hms.inputs.kind import InputKind

_ELECTRODES, _BIPOLAR = Electrodes(), Bipolar()
_AUGMENTATIONS: tuple[type[Augmentation], ...] = (*_ELECTRODES.augmentations, *_BIPOLAR.augmentations)
_KEYS = {key.name: (key.name, key.type, key.default) for each in _AUGMENTATIONS for key in fields(each)}


def kind_of(stream: str) -> InputKind:
    return _BIPOLAR if stream == "bipolar" else _ELECTRODES


def encode_all(microvolts: np.ndarray, streams: Collection[Preprocessing]) -> dict[Preprocessing, np.ndarray]:
    """Turn a recording, (19, n_times) at 200 Hz, into the array that the cache holds for each stream."""
    encoded: dict[Preprocessing, np.ndarray] = {}
    for kind in (_ELECTRODES, _BIPOLAR):
        if own := [each for each in streams if kind_of(each.stream) is kind]:
            encoded.update(zip(own, kind.encode(microvolts, own), strict=True))
    return encoded


def encode(microvolts: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """As `encode_all`, for one stream."""
    return encode_all(microvolts, [preprocessing])[preprocessing]


def cut_windows(clips: Sequence[Clip], view: View, variations: Sequence[Variation] | None = None) -> Any:
    """Cut the batch that a network with this `view` reads, with one variation for each clip or with none."""
    kind = kind_of(view.preprocessing.stream)
    return kind.cut(clips, view, variations or [kind.variation()] * len(clips))


def foreign_augmentations(stream: str) -> list[str]:
    """The keys of the augmentations that this stream cannot carry out, and that must therefore be 0."""
    own = {each.key() for each in kind_of(stream).augmentations}
    return [each.key() for each in _AUGMENTATIONS if each.key() not in own and not each.harmless_elsewhere]


@dataclass(frozen=True)
class AugmentTable(make_dataclass("Keys", _KEYS.values(), frozen=True)):  # type: ignore[misc]
    """A recipe's [augment] table. Its keys and their defaults are the fields of all augmentations of both kinds."""

    def __post_init__(self) -> None:
        for each in _AUGMENTATIONS:
            each.configured_by(self)  # which checks its values

    def check_for(self, stream: str) -> None:
        for key in foreign_augmentations(stream):
            require(not getattr(self, key), f"augment.{key} must be 0 for the {stream} stream")
