"""Cut and filter each window once for all the members that read it alike, as far as memory allows."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch

from bihemi.hms.inputs import cut_windows, kind_of
from bihemi.hms.inputs.clips import Clip, Variation, View
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.training.devices import available_memory_bytes

_MOST_BYTES = 8e9  # the hidden test set takes 1.7 GB for each band-pass
_SHARE_OF_MEMORY = 1 / 3


class SharedCuts:
    """Made for the recipes of the members that will predict, one for each member. Without any, it keeps nothing."""

    def __init__(self, recipes: Sequence[Recipe] = ()) -> None:
        self._readers = Counter((recipe.preprocessing, recipe.bandpass) for recipe in recipes)
        self.clear()

    def clear(self) -> None:
        self._room = min(_MOST_BYTES, _SHARE_OF_MEMORY * available_memory_bytes()) if self._readers else 0
        # A clip may hold an array, so it is known by its id. It is kept too, so that no other clip gets that id.
        self._kept: dict[tuple[View, int, int], tuple[Clip, list[torch.Tensor]]] = {}

    def cut(self, clips: Sequence[Clip], view: View, shift: Variation) -> Any:
        """As `cut_windows`, with the same test-time shift for every clip. Threads may call it for different clips."""
        keys = [(view, shift.shift_frames, id(clip)) for clip in clips]
        if all(key in self._kept for key in keys):
            rows = [self._kept[key][1] for key in keys]
            return kind_of(view.preprocessing.stream).windows(*map(torch.stack, zip(*rows, strict=True)))
        windows = cut_windows(clips, view, [shift] * len(clips))
        n_bytes = sum(tensor.nbytes for tensor in windows)
        if self._readers[view.preprocessing, view.bandpass] > 1 and n_bytes <= self._room:
            self._room -= n_bytes
            for row, (key, clip) in enumerate(zip(keys, clips, strict=True)):
                self._kept[key] = clip, [tensor[row].clone() for tensor in windows]  # a network may change its input
        return windows
