"""The plain way to do each thing, to measure against and to check against."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import torch
from scipy.signal import butter, filtfilt, lfilter
from torch import Tensor, nn

from bihemi.dsp.montage import DERIVATIONS, ELECTRODES
from bihemi.hms.inputs.bipolar.augmentations import BipolarVariation
from bihemi.hms.inputs.clips import View
from bihemi.hms.inputs.electrodes.augmentations import ElectrodeVariation
from bihemi.models.convolution import QuickConv2d
from bihemi.models.hemispheric import eeg1d
from bihemi.models.mel import MelDecibels
from bihemi.models.network import BipolarWindows, Windows


def _frames_and_quality(microvolts: np.ndarray, form: str = "gof") -> tuple[np.ndarray, np.ndarray]:
    n_chans, n_frames = len(microvolts), microvolts.shape[1] // 5
    x = microvolts[:, : 5 * n_frames].reshape(n_chans, n_frames, 5).mean(axis=-1)
    x = (x - np.median(x)) / 1000

    decay = np.array([1, -(0.5 ** (1 / 13))], x.dtype)
    one = np.ones(1, x.dtype)
    d = lfilter(one, decay, (x[:, None] - x) ** 2) / lfilter(one, decay, np.ones(n_frames, x.dtype)) + 1e-4
    d[np.arange(n_chans), np.arange(n_chans)] = np.inf
    distance = np.partition(d, 2, axis=1)[:, :3].mean(axis=1)
    if form == "gof":
        factor = distance / (np.partition(distance, 2, axis=0)[:3].mean(axis=0) + 1e-4)
    else:
        factor = (distance[:, None] / distance[np.argsort(d, axis=1)[:, :3], np.arange(n_frames)]).mean(axis=1)
    return x, 1 / (factor / 10 + 1)


def _highpass(x: np.ndarray) -> np.ndarray:
    omega = 2 * np.pi * 0.5 / 40
    alpha, cosine = np.sin(omega) / (2 * 0.707), np.cos(omega)
    b, a = [(1 + cosine) / 2, -1 - cosine, (1 + cosine) / 2], [1 + alpha, -2 * cosine, 1 - alpha]
    return lfilter(b, a, x)


def plain_condition(microvolts: np.ndarray, form: str = "gof") -> tuple[np.ndarray, np.ndarray]:
    """The formulas of docs/method.md in vectorised NumPy and SciPy, for a recording without gaps."""
    frames, quality = _frames_and_quality(microvolts, form)
    return _highpass(frames), quality


def read_electrodes(path: Path) -> np.ndarray:
    return pl.read_parquet(path, columns=list(ELECTRODES)).to_numpy().T


def plain_spec2d_window(
    eeg: Path, spectrogram: Path, start: int, view: View, variation: ElectrodeVariation
) -> np.ndarray:
    """From the parquet files. The context and the quality are made too, and only the signal is returned."""
    frames, quality = (
        part[variation.electrodes, start // 5 :][:, :2000] for part in _frames_and_quality(read_electrodes(eeg))
    )
    for edit in variation.edits:
        edit(frames, view)
    np.log10(pl.read_parquet(spectrogram).to_numpy()[:300, 1:] + 1e-4)
    first, second = DERIVATIONS[..., 0], DERIVATIONS[..., 1]
    weighted = (frames[first] - frames[second]) * quality[first] * quality[second]
    return _highpass(np.pad(weighted, ((0, 0), (0, 0), (0, 48)))).clip(-1, 1).astype(np.float32)


def plain_bipolar_window(eeg: Path, start: int, view: View, variation: BipolarVariation) -> np.ndarray:
    """From the parquet file, with SciPy's filters."""
    electrodes, (first, second) = read_electrodes(eeg), DERIVATIONS[:, :8].reshape(-1, 2).T
    start = int(np.clip(start + variation.recut_samples, 0, electrodes.shape[1] - 10_000))
    window, step = slice(start, start + 10_000), -1 if variation.reverse_time else 1
    design = butter(view.bandpass.order, view.bandpass.hz, "band", fs=200)
    if view.bandpass.zero_phase:
        x = filtfilt(*design, np.nan_to_num(electrodes[first] - electrodes[second]).clip(-1024, 1024))[:, window]
    else:
        x = lfilter(*design, np.nan_to_num(electrodes[first, window] - electrodes[second, window])[:, ::step])[
            :, ::step
        ]
    samples = np.ascontiguousarray(x.T, np.float32)
    for edit in variation.edits:
        edit(samples, view)
    x = samples.T[variation.derivations.flatten(), ::step].clip(-1024, 1024) / (-1000 if variation.negate else 1000)
    return x.astype(np.float32).reshape(2, 8, -1)


def _power_by_fft(mel: MelDecibels, rows: Tensor) -> Tensor:
    padded = nn.functional.pad(rows, [mel.padding + (mel.n_fft - mel.window) // 2] * 2, "reflect")
    taper = torch.hann_window(mel.window)
    power = torch.stft(padded, mel.n_fft, mel.hop, mel.window, taper, center=False, return_complex=True).abs().square()
    return mel.filters.T @ power[:, mel.bins]


def plain_network(network: nn.Module) -> nn.Module:
    """Turn a network, in place, into stock eager modules in the default memory format."""

    def contiguous(module: nn.Module, inputs: tuple[Tensor]) -> Tensor:
        return inputs[0].contiguous()

    for module in network.modules():
        if isinstance(module, QuickConv2d):
            module.__class__ = nn.Conv2d
        if isinstance(module, eeg1d.SqueezeExcite):
            module.forward = lambda x, gate=module: x * nn.Sequential.forward(gate, x.mean((2, 3), keepdim=True))
        if isinstance(module, MelDecibels):
            module.power = partial(_power_by_fft, module)
        if isinstance(module, nn.Conv2d):
            module.weight.data = module.weight.data.flatten().clone().view(module.weight.shape)
            module.register_forward_pre_hook(contiguous)
    return network


def plain_prediction(network: nn.Module, windows: Windows | BipolarWindows) -> np.ndarray:
    with torch.no_grad():
        return network.eval()(windows).mean(dim=1).numpy()
