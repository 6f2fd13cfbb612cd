"""Augmentation: of each window's electrodes, then of the batch."""

import numpy as np
import torch
from torch import Tensor

from bihemi.dsp.conditioning import FRAME_RATE, PADDED_FRAMES
from bihemi.dsp.montage import LEFT, MIDLINE, RIGHT
from bihemi.hms.data.windows import Variation
from bihemi.hms.members.recipe_schema import Augmentation
from bihemi.models.network import Windows

_SILENCES, _LONGEST_SILENCE = 4, 128
_CUTMIX_ALPHA, _MIXUP_ALPHA = 0.2, 0.4


def draw_variation(augment: Augmentation, rng: np.random.Generator) -> Variation:
    swap, permute, mask, hide = rng.random(4) < (augment.swap, augment.permute, augment.mask, augment.hide_context)
    left, midline, right = (RIGHT, MIDLINE, LEFT) if swap else (LEFT, MIDLINE, RIGHT)
    if permute:
        pairs = rng.permutation(len(LEFT))
        left, midline, right = left[pairs], rng.permutation(midline), right[pairs]
    silences: tuple[tuple[int, int], ...] = ()
    if mask:
        lengths = rng.integers(0, _LONGEST_SILENCE + 1, _SILENCES)
        starts = rng.integers(0, PADDED_FRAMES - lengths + 1)
        silences = tuple(zip(starts.tolist(), (starts + lengths).tolist(), strict=True))
    most = round(augment.shift_seconds * FRAME_RATE)
    shift = int(rng.integers(-most, most + 1)) if most else 0
    return Variation(np.concatenate([left, midline, right]), bool(swap), bool(hide), shift, silences)


def _cutmix(windows: Windows, partners: Tensor, rng: np.random.Generator) -> float:
    """Replace one stretch of time by the partner's, in place. Returns the share that was replaced."""
    frames = windows.quality.shape[-1]
    steps = windows.signal.shape[-1] // frames
    length = round(rng.beta(_CUTMIX_ALPHA, _CUTMIX_ALPHA) * frames)
    start = int(rng.integers(0, frames - length + 1))
    for tensor, scale in ((windows.signal, steps), (windows.quality, 1)):
        stretch = tensor[..., start * scale : (start + length) * scale]
        stretch.copy_(stretch[partners])
    return length / frames


def _mixup(windows: Windows, partners: Tensor, rng: np.random.Generator) -> float:
    share = float(rng.beta(_MIXUP_ALPHA, _MIXUP_ALPHA))
    for tensor in windows:
        other = tensor[partners]
        tensor.lerp_(torch.where(other.isnan(), tensor, other), share)  # a hidden context hides no one else's
    return share


def mix_batch(
    windows: Windows, targets: Tensor, weights: Tensor, augment: Augmentation, rng: np.random.Generator
) -> None:
    """CutMix and mixup, in place. Targets and weights are mixed in the same proportion as the windows."""
    for probability, mix in ((augment.cutmix, _cutmix), (augment.mixup, _mixup)):
        if rng.random() < probability:
            partners = torch.from_numpy(rng.permutation(len(targets)))
            share = mix(windows, partners, rng)
            targets.lerp_(targets[partners], share)
            weights.lerp_(weights[partners], share)
