"""Windows of the bipolar stream, band-passed as they are cut, so that one cache serves every band and every shift."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, WINDOW_SECONDS, Bandpass
from bihemi.dsp.filters import butterworth
from bihemi.dsp.lanes import LANES, copy_clean, run_sections, to_rows
from bihemi.hms.inputs.bipolar.augmentations import BipolarVariation
from bihemi.hms.inputs.clips import Clip, View, opened, recut
from bihemi.models.network import BipolarWindows

_SAMPLES = WINDOW_SECONDS * SFREQ
_FORGOTTEN = 1e-7  # a filter has settled once its slowest pole has decayed to this


@cache
def _design(bandpass: Bandpass) -> tuple[np.ndarray, int]:
    """Its sections, and the samples that it takes to settle."""
    sections = butterworth(*bandpass.hz, SFREQ, bandpass.order)
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sections)
    return sections, int(np.log(_FORGOTTEN) / np.log(slowest))


def _causal(recording: np.ndarray, start: int, bandpass: Bandpass, backwards: bool) -> np.ndarray:
    window = np.empty((_SAMPLES, LANES), np.float32)
    copy_clean(recording[start : start + _SAMPLES], np.inf, window)
    run_sections(window, _design(bandpass)[0], True, backwards)
    return window


def _zero_phase(recording: np.ndarray, start: int, bandpass: Bandpass, limit: float, alone: bool) -> np.ndarray:
    """As `sosfiltfilt` of the whole recording, from no more of it than the filter remembers.

    A window that stands alone has its own mirror image on both sides.
    """
    sections, settling = _design(bandpass)
    if alone:
        low, high, pad = start, start + _SAMPLES, min(settling, _SAMPLES)
    else:
        low, high = max(0, start - settling), min(len(recording), start + _SAMPLES + settling)
        pad = 3 * (2 * len(sections) + 1)  # SciPy's default
    x = np.empty((high - low + 2 * pad, LANES), np.float32)
    inner = x[pad:-pad]
    copy_clean(recording[low:high], limit, inner)
    if alone:
        x[:pad], x[-pad:] = inner[:pad][::-1], inner[-pad:][::-1]
    else:
        x[:pad], x[-pad:] = 2 * inner[0] - inner[pad:0:-1], 2 * inner[-1] - inner[-2 : -pad - 2 : -1]
    for backwards in (False, True):
        run_sections(x, sections, False, backwards)
    return inner[start - low : start - low + _SAMPLES]


def _cut(clip: Clip, view: View, variation: BipolarVariation, out: np.ndarray) -> int:
    """Fill `out`, (16, samples of the span), and return the sample of the window at which its label is centred."""
    recording, labelled = opened(clip.eeg), clip.start_frame * SAMPLES_PER_FRAME
    start = recut(labelled, variation.recut_samples, _SAMPLES, len(recording))
    if not 0 <= start <= len(recording) - _SAMPLES:  # the compiled loops check no bounds
        raise ValueError(f"a window from sample {start} does not fit in {len(recording)} samples")
    limit, backwards = 1000 * view.preprocessing.limit_millivolts, variation.reverse_time
    if view.bandpass.zero_phase:
        window = _zero_phase(recording, start, view.bandpass, limit, clip.alone)
    else:
        window = _causal(recording, start, view.bandpass, backwards)
    for edit in variation.edits:
        edit(window, view)
    if shift := variation.shift_frames * SAMPLES_PER_FRAME:
        window = np.roll(window, shift, axis=0)
        window[slice(shift) if shift > 0 else slice(shift, None)] = 0
    low, high = (frame * SAMPLES_PER_FRAME for frame in view.span)
    span = window[_SAMPLES - high : _SAMPLES - low] if backwards else window[low:high]
    to_rows(span, variation.derivations.flatten(), backwards, limit, -1e-3 if variation.negate else 1e-3, out)
    centre = labelled - start + _SAMPLES // 2 + shift
    return (_SAMPLES - centre if backwards else centre) + variation.centre_error_samples


def cut_bipolar(clips: Sequence[Clip], view: View, variations: Sequence[BipolarVariation]) -> BipolarWindows:
    """Copy each clip out of its recording, band-pass it, clamp it, and bring it to millivolts."""
    signal = np.empty((len(clips), LANES, (view.span[1] - view.span[0]) * SAMPLES_PER_FRAME), np.float32)
    kept, centre = np.ones((len(clips), LANES, 1), np.float32), np.empty(len(clips), np.int64)
    for index, (clip, variation) in enumerate(zip(clips, variations, strict=True)):
        centre[index] = _cut(clip, view, variation, signal[index])
        kept[index, variation.dropped] = 0
    by_side = (len(clips), 2, LANES // 2, -1)
    return BipolarWindows(*map(torch.from_numpy, (signal.reshape(by_side), kept.reshape(by_side), centre)))
