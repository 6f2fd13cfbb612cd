"""Cut 50 s windows out of cached recordings, as the derivations that a network reads."""

from collections.abc import Sequence

import numpy as np
import torch

from bihemi.dsp.conditioning import FRAME_RATE, HIGHPASS_Q, SAMPLES_PER_FRAME, WINDOW_FRAMES
from bihemi.dsp.montage import DERIVATIONS, ELECTRODES
from bihemi.hms.inputs.clips import Clip, View, opened, recut
from bihemi.hms.inputs.context import CONTEXT_BINS, CONTEXT_ROWS
from bihemi.hms.inputs.electrodes import QUALITY_STEPS, signal_type, unpack
from bihemi.hms.inputs.electrodes.augmentations import ElectrodeVariation
from bihemi.models.network import Windows


def _copy_electrodes(
    clip: Clip, view: View, variation: ElectrodeVariation, signal: np.ndarray, quality: np.ndarray
) -> None:
    """Fill `signal`, (19, steps), and the fixed-point `quality`, (19, frames), which both start as zeros."""
    all_signal, all_quality = unpack(opened(clip.eeg), view.preprocessing)
    n_recorded = all_quality.shape[1]
    recut_frames = round(variation.recut_samples / SAMPLES_PER_FRAME)
    start = recut(clip.start_frame, recut_frames, WINDOW_FRAMES, n_recorded)
    origin = view.span[0] - variation.shift_frames  # the window's frame that lands in column 0
    # The window's frames from `low` to `high` are those that lie in the span, in the window and in the recording.
    low = max(origin, 0, -start)
    high = min(origin + quality.shape[1], WINDOW_FRAMES, n_recorded - start)
    if low < high:
        steps = view.preprocessing.steps_per_frame
        recorded_steps = slice((start + low) * steps, (start + high) * steps)
        signal[:, (low - origin) * steps : (high - origin) * steps] = all_signal[variation.electrodes, recorded_steps]
        quality[:, low - origin : high - origin] = all_quality[variation.electrodes, start + low : start + high]
    for edit in variation.edits:
        edit(signal, view)


def _context(clips: Sequence[Clip], variations: Sequence[ElectrodeVariation]) -> torch.Tensor:
    """Return the spectrograms, (batch, 2 hemispheres, 2 chains, 100 bins, 300 rows), NaN where absent or hidden."""
    context = np.full((len(clips), CONTEXT_ROWS, 2, 2, CONTEXT_BINS), np.nan, np.float16)
    for out, clip, variation in zip(context, clips, variations, strict=True):
        if clip.spectrogram is not None and not variation.hide_context:
            rows = opened(clip.spectrogram)[clip.start_row : clip.start_row + CONTEXT_ROWS]
            out[: len(rows)] = rows[:, ::-1] if variation.swap_context else rows
    return torch.from_numpy(context).float().permute(0, 2, 3, 4, 1)


def _weighted_and_highpassed(signal: np.ndarray, quality: np.ndarray, highpass_hz: float) -> np.ndarray:
    """Weigh each derivation by its quality and then filter it, as bilzard's 2D models do. Both are (..., frames)."""
    from bihemi.dsp.biquad import highpass

    # More than five rows at once would evict each other from the processor's cache.
    blocks = (signal * quality).reshape(-1, 5, quality.shape[-1])
    filtered = [highpass(block, highpass_hz / FRAME_RATE, HIGHPASS_Q) for block in blocks]
    return np.stack(filtered).reshape(signal.shape)


def cut_electrodes(clips: Sequence[Clip], view: View, variations: Sequence[ElectrodeVariation]) -> Windows:
    """Copy each clip's electrodes out of its recording, and take the ten derivations of each hemisphere.

    The signal is (batch, 2, 10, steps) in millivolts, and the quality is (batch, 2, 10, frames).
    """
    frames = view.span[1] - view.span[0]
    steps = view.preprocessing.steps_per_frame
    stored = np.zeros((len(clips), len(ELECTRODES), frames * steps), signal_type(view.preprocessing))
    fixed = np.zeros((len(clips), len(ELECTRODES), frames), np.uint16)
    for index, (clip, variation) in enumerate(zip(clips, variations, strict=True)):
        _copy_electrodes(clip, view, variation, stored[index], fixed[index])

    first = DERIVATIONS[..., 0]
    second = DERIVATIONS[..., 1]
    electrodes = torch.from_numpy(stored).float().numpy()  # torch widens float16 many times faster than NumPy
    scaled = fixed * np.float32(1 / QUALITY_STEPS)
    signal = electrodes.take(first, axis=1)
    signal -= electrodes.take(second, axis=1)
    quality = scaled.take(first, axis=1)
    quality *= scaled.take(second, axis=1)
    if not view.preprocessing.is_filtered:
        signal = _weighted_and_highpassed(signal, quality, view.preprocessing.highpass_hz)
    signal.clip(-view.preprocessing.limit_millivolts, view.preprocessing.limit_millivolts, out=signal)
    # Against a missing electrode, a derivation would be the other one's referential signal.
    if view.preprocessing.is_filtered and not fixed.all():
        signal *= (quality > 0).repeat(steps, axis=-1)
    context = _context(clips, variations) if view.context else torch.zeros(len(clips), 0)
    return Windows(torch.from_numpy(signal), torch.from_numpy(quality), context)
