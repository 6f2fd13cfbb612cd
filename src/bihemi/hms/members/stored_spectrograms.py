"""Compare the windows and filter banks that torchaudio leaves in a checkpoint with a network's own.

No trained tensor's shape depends on them, so they are the only sign that a checkpoint learnt from other images.
"""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from bihemi.errors import listing
from bihemi.models.mel import MelDecibels
from bihemi.models.network import WindowNetwork

_WINDOW, _FILTER_BANK = ".spectrogram.window", ".mel_scale.fb"
_TOLERANCE = 0.01  # both peak at 1; this allows for a checkpoint in bfloat16


def is_spectrogram_constant(name: str) -> bool:
    return name.endswith((_WINDOW, _FILTER_BANK))


def _agree(stored: Tensor, own: np.ndarray) -> bool:
    return stored.shape == own.shape and np.allclose(stored.double().numpy(), own, rtol=0, atol=_TOLERANCE)


def _differences(window: Tensor | None, bank: Tensor | None, own: MelDecibels) -> Iterator[str]:
    if window is not None and not _agree(window, own.taper):
        if window.numel() != own.window:
            yield f"a window of {window.numel()} samples where the recipe has {own.window}"
        else:
            yield "another window than the recipe's periodic Hann window"
    if bank is not None and not _agree(bank, own.filter_bank):
        if bank.ndim == 2 and bank.shape != own.filter_bank.shape:
            theirs = f"{bank.shape[1]} mel bands from an FFT of {2 * (len(bank) - 1)}"
            yield f"{theirs} where the recipe has {own.filter_bank.shape[1]} from {own.n_fft}"
        else:
            yield "mel bands at other frequencies or of another height than the recipe's"


def spectrogram_differences(constants: dict[str, Tensor], network: WindowNetwork) -> list[str]:
    """Say how a checkpoint's spectrograms differ from the network's. Without any constants there is nothing to say.

    `constants` are named after the network's layers, as in `zoom.spectrogram.window`.
    """
    if not constants:
        return []
    own = {name: layer for name, layer in network.named_modules() if isinstance(layer, MelDecibels)}
    stored = {name.removesuffix(_WINDOW).removesuffix(_FILTER_BANK) for name in constants}
    found = [f"it has a {listing([name])} spectrogram where the recipe has none" for name in sorted(stored - set(own))]
    for name, layer in own.items():
        if name not in stored:
            found.append(f"it has no {name} spectrogram where the recipe has one")
        for difference in _differences(constants.get(name + _WINDOW), constants.get(name + _FILTER_BANK), layer):
            found.append(f"its {name} spectrogram has {difference}")
    return found
