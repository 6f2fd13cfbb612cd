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

_ELECTRODES = Electrodes()
_BIPOLAR = Bipolar()
_AUGMENTATIONS: tuple[type[Augmentation], ...] = _ELECTRODES.augmentations + _BIPOLAR.augmentations


def kind_of(stream: str) -> InputKind:
    """Return the kind of input to which the stream of this name belongs."""
    return _BIPOLAR if stream == "bipolar" else _ELECTRODES


def encode_all(microvolts: np.ndarray, streams: Collection[Preprocessing]) -> dict[Preprocessing, np.ndarray]:
    """Turn a recording, (19, n_times) at 200 Hz, into the array that the cache holds for each stream."""
    encoded: dict[Preprocessing, np.ndarray] = {}
    for kind in (_ELECTRODES, _BIPOLAR):
        own = [each for each in streams if kind_of(each.stream) is kind]
        if own:
            encoded.update(zip(own, kind.encode(microvolts, own), strict=True))
    return encoded


def encode(microvolts: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """Turn a recording, (19, n_times) at 200 Hz, into the array that the cache holds for one stream."""
    return encode_all(microvolts, [preprocessing])[preprocessing]


def cut_windows(clips: Sequence[Clip], view: View, variations: Sequence[Variation] | None = None) -> Any:
    """Cut the batch that a network with this `view` reads, with one variation for each clip or with none."""
    kind = kind_of(view.preprocessing.stream)
    if not variations:
        variations = [kind.variation()] * len(clips)
    return kind.cut(clips, view, variations)


def foreign_augmentations(stream: str) -> list[str]:
    """Return the keys of the augmentations that this stream cannot carry out, and that must therefore be 0."""
    own = {each.key() for each in kind_of(stream).augmentations}
    return [each.key() for each in _AUGMENTATIONS if each.key() not in own and not each.harmless_elsewhere]


def _augment_fields() -> list[tuple[str, Any, Any]]:
    """Return the name, type and default of each field of each augmentation. A name that both kinds have comes once."""
    by_name = {}
    for augmentation in _AUGMENTATIONS:
        for field in fields(augmentation):
            by_name[field.name] = (field.name, field.type, field.default)
    return list(by_name.values())


@dataclass(frozen=True)
class AugmentTable(make_dataclass("Keys", _augment_fields(), frozen=True)):  # type: ignore[misc]
    """A recipe's [augment] table. Its keys and their defaults are the fields of all augmentations of both kinds."""

    def __post_init__(self) -> None:
        for each in _AUGMENTATIONS:
            each.configured_by(self)  # which checks its values

    def check_for(self, stream: str) -> None:
        """Raise ValueError if the table turns on an augmentation that this stream cannot carry out."""
        for key in foreign_augmentations(stream):
            require(not getattr(self, key), f"augment.{key} must be 0 for the {stream} stream")
