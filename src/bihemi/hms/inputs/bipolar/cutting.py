"""Windows of the bipolar stream, band-passed as they are cut, so that one cache serves every band and every shift."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

from bihemi.dsp.conditioning import LARGEST_MICROVOLTS, SAMPLES_PER_FRAME, SFREQ, WINDOW_SECONDS, Bandpass
from bihemi.dsp.filters import butterworth, convolve_centred, fir_bandpass
from bihemi.dsp.gaps import fill_with_mean
from bihemi.dsp.lanes import LANES, copy_clean, run_sections, to_rows
from bihemi.hms.inputs.bipolar.augmentations import BipolarVariation
from bihemi.hms.inputs.clips import Clip, View, opened, recut
from bihemi.models.network import BipolarWindows

_SAMPLES = WINDOW_SECONDS * SFREQ
_SETTLED = 1e-7  # a filter has settled once its slowest pole has decayed to this


@cache
def _design(bandpass: Bandpass) -> tuple[np.ndarray, int]:
    """Return the band-pass as second-order sections, and the number of samples that it takes to settle."""
    sections = butterworth(*bandpass.hz, SFREQ, bandpass.order)
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sections)
    return sections, int(np.log(_SETTLED) / np.log(slowest))


def _causal(recording: np.ndarray, start: int, bandpass: Bandpass, backwards: bool) -> np.ndarray:
    """Return the window from sample `start`, (10,000, 16), filtered from rest in one direction."""
    window = np.empty((_SAMPLES, LANES), np.float32)
    copy_clean(recording[start : start + _SAMPLES], np.inf, window)
    sections, _ = _design(bandpass)
    run_sections(window, sections, True, backwards)
    return window


def _zero_phase(recording: np.ndarray, start: int, bandpass: Bandpass, limit: float, alone: bool) -> np.ndarray:
    """Return the window from sample `start`, (10,000, 16), as `sosfiltfilt` of the whole recording would give it.

    Only as much is read around it as the filter takes to settle. A window that stands `alone` has its own mirror image
    on both sides. Values are clamped at `limit` microvolts before they are filtered.
    """
    sections, settling = _design(bandpass)
    if alone:
        low = start
        high = start + _SAMPLES
        pad = min(settling, _SAMPLES)
    else:
        low = max(0, start - settling)
        high = min(len(recording), start + _SAMPLES + settling)
        pad = 3 * (2 * len(sections) + 1)  # SciPy's default
    x = np.empty((high - low + 2 * pad, LANES), np.float32)
    inner = x[pad:-pad]
    copy_clean(recording[low:high], limit, inner)
    if alone:
        x[:pad] = inner[:pad][::-1]
        x[-pad:] = inner[-pad:][::-1]
    else:  # SciPy's odd extension, which turns the signal about its first and its last sample
        x[:pad] = 2 * inner[0] - inner[pad:0:-1]
        x[-pad:] = 2 * inner[-1] - inner[-2 : -pad - 2 : -1]
    for backwards in (False, True):
        run_sections(x, sections, False, backwards)
    return inner[start - low : start - low + _SAMPLES]


def _fir(recording: np.ndarray, start: int, bandpass: Bandpass, limit: float) -> np.ndarray:
    """Return the window from sample `start`, (10,000, 16), filtered without any of the samples around it.

    Its gaps are filled and its values are clamped at `limit` microvolts before they are filtered.
    """
    derivations = np.ascontiguousarray(recording[start : start + _SAMPLES].T)
    clamped = fill_with_mean(derivations).clip(-limit, limit)
    filtered = convolve_centred(fir_bandpass(*bandpass.hz, SFREQ), clamped)
    return np.ascontiguousarray(filtered.T, np.float32)


def _shifted(window: np.ndarray, n_samples: int) -> np.ndarray:
    """Move a window's content this much later, or earlier if it is negative, and fill the gap with zeros."""
    shifted = np.roll(window, n_samples, axis=0)
    if n_samples > 0:
        shifted[:n_samples] = 0
    else:
        shifted[n_samples:] = 0
    return shifted


def _cut(clip: Clip, view: View, variation: BipolarVariation, out: np.ndarray) -> int:
    """Fill `out`, (16, samples of the span), and return the sample of the window at which its label is centred."""
    recording = opened(clip.eeg)
    labelled_start = clip.start_frame * SAMPLES_PER_FRAME
    start = recut(labelled_start, variation.recut_samples, _SAMPLES, len(recording))
    if not 0 <= start <= len(recording) - _SAMPLES:  # the compiled loops check no bounds
        raise ValueError(f"a window from sample {start} does not fit in {len(recording)} samples")
    limit = 1000 * view.preprocessing.limit_millivolts
    backwards = variation.reverse_time
    if view.bandpass.kind == "fir":
        window = _fir(recording, start, view.bandpass, limit)
        limit = LARGEST_MICROVOLTS  # what the filter overshoots is kept
    elif view.bandpass.zero_phase:
        window = _zero_phase(recording, start, view.bandpass, limit, clip.alone)
    else:
        window = _causal(recording, start, view.bandpass, backwards)
    for edit in variation.edits:
        edit(window, view)
    shift = variation.shift_frames * SAMPLES_PER_FRAME
    if shift:
        window = _shifted(window, shift)

    low = view.span[0] * SAMPLES_PER_FRAME
    high = view.span[1] * SAMPLES_PER_FRAME
    span = window[_SAMPLES - high : _SAMPLES - low] if backwards else window[low:high]
    gain = -1e-3 if variation.negate else 1e-3  # to millivolts
    to_rows(span, variation.derivations.flatten(), backwards, limit, gain, out)

    centre = labelled_start - start + _SAMPLES // 2 + shift
    if backwards:
        centre = _SAMPLES - centre
    return centre + variation.centre_error_samples


def cut_bipolar(clips: Sequence[Clip], view: View, variations: Sequence[BipolarVariation]) -> BipolarWindows:
    """Copy each clip out of its recording, band-pass it, clamp it, and bring it to millivolts.

    The signal is (batch, 2 sides, 8 derivations, samples of the view's span).
    """
    n_samples = (view.span[1] - view.span[0]) * SAMPLES_PER_FRAME
    signal = np.empty((len(clips), LANES, n_samples), np.float32)
    kept = np.ones((len(clips), LANES, 1), np.float32)
    centre = np.empty(len(clips), np.int64)
    for index, (clip, variation) in enumerate(zip(clips, variations, strict=True)):
        centre[index] = _cut(clip, view, variation, signal[index])
        kept[index, variation.dropped] = 0
    by_side = (len(clips), 2, LANES // 2, -1)
    return BipolarWindows(
        torch.from_numpy(signal.reshape(by_side)), torch.from_numpy(kept.reshape(by_side)), torch.from_numpy(centre)
    )
