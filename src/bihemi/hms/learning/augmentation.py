"""Augmentation: of each window, then of the batch."""

import numpy as np
import torch
from torch import Tensor

from bihemi.dsp.conditioning import FRAME_RATE, PADDED_FRAMES, SFREQ, WINDOW_SECONDS
from bihemi.dsp.montage import LEFT, MIDLINE, RIGHT
from bihemi.hms.data.clips import Refilter, Variation
from bihemi.hms.members.recipe_schema import Augmentation
from bihemi.models.network import Windows

_SILENCES, _LONGEST_SILENCE = 4, 128
_BLANKS, _SINGLE_DROPS, _MOST_DERIVATIONS, _CENTRE_ERROR_SECONDS = 3, 2, 8, 4
_CUTMIX_ALPHA, _MIXUP_ALPHA = 0.2, 0.4


def _shift(seconds: float, rate: int, rng: np.random.Generator) -> int:
    most = round(seconds * rate)
    return int(rng.integers(-most, most + 1)) if most else 0


def _electrode_variation(augment: Augmentation, rng: np.random.Generator) -> Variation:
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
    return Variation(
        shift_frames=_shift(augment.shift_seconds, FRAME_RATE, rng),
        recut_samples=_shift(augment.recut_seconds, SFREQ, rng),
        electrodes=np.concatenate([left, midline, right]),
        swap_context=bool(swap) and augment.swap_context,
        hide_context=bool(hide),
        silences=silences,
    )


def _bipolar_variation(augment: Augmentation, rng: np.random.Generator) -> Variation:
    def happens(probability: float) -> bool:
        return rng.random() < probability

    def several() -> np.ndarray:
        return rng.integers(0, order.size, rng.integers(1, _MOST_DERIVATIONS + 1))

    order, refilter = np.arange(16).reshape(2, 8), None
    order = order[::-1] if happens(augment.swap) else order
    order = rng.permuted(order, axis=1) if happens(augment.shuffle_rows) else order
    order = order[::-1, ::-1] if happens(augment.reverse_rows) else order
    if happens(augment.refilter):
        band = rng.uniform(*augment.refilter_low_hz), int(rng.integers(*augment.refilter_high_hz, endpoint=True))
        refilter = Refilter(several(), band)
    starts = [int(rng.integers(WINDOW_SECONDS * SFREQ)) for _ in range(_BLANKS) if happens(augment.blank)]
    dropped = [int(rng.integers(order.size)) for _ in range(_SINGLE_DROPS) if happens(augment.drop_one)]
    return Variation(
        shift_frames=_shift(augment.shift_seconds, FRAME_RATE, rng),
        recut_samples=_shift(augment.recut_seconds, SFREQ, rng),
        derivations=order.flatten(),
        reverse_time=happens(augment.reverse_time),
        negate=happens(augment.negate),
        refilter=refilter,
        blanks=tuple((start, start + int(rng.integers(SFREQ + 1))) for start in starts),
        dropped=(*dropped, *(several().tolist() if happens(augment.drop_several) else ())),
        centre_error_samples=_shift(_CENTRE_ERROR_SECONDS, SFREQ, rng) if happens(augment.move_centre) else 0,
    )


def draw_variation(augment: Augmentation, stream: str, rng: np.random.Generator) -> Variation:
    return (_bipolar_variation if stream == "bipolar" else _electrode_variation)(augment, rng)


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
