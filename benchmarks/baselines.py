"""The plain way to do each thing, to measure against and to check against."""

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn

from bihemi.models.hemispheric import eeg1d
from bihemi.models.network import Windows


def plain_condition(microvolts: np.ndarray, form: str = "gof") -> tuple[np.ndarray, np.ndarray]:
    """The formulas of docs/method.md in vectorised NumPy and SciPy, for a recording without gaps."""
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

    omega = 2 * np.pi * 0.5 / 40
    alpha, cosine = np.sin(omega) / (2 * 0.707), np.cos(omega)
    b, a = [(1 + cosine) / 2, -1 - cosine, (1 + cosine) / 2], [1 + alpha, -2 * cosine, 1 - alpha]
    return lfilter(b, a, x), 1 / (factor / 10 + 1)


def plain_network(network: nn.Module) -> nn.Module:
    """Turn a network, in place, into stock eager modules in the default memory format."""

    def contiguous(module: nn.Module, inputs: tuple[Tensor]) -> Tensor:
        return inputs[0].contiguous()

    for module in network.modules():
        if isinstance(module, eeg1d._Conv2d):
            module.__class__ = nn.Conv2d
        if isinstance(module, eeg1d.SqueezeExcite):
            module.forward = lambda x, gate=module: x * nn.Sequential.forward(gate, x.mean((2, 3), keepdim=True))
        if isinstance(module, nn.Conv2d):
            module.weight.data = module.weight.data.flatten().clone().view(module.weight.shape)
            module.register_forward_pre_hook(contiguous)
    return network


def plain_prediction(network: nn.Module, windows: Windows) -> np.ndarray:
    with torch.no_grad():
        return network.eval()(windows).mean(dim=1).numpy()
