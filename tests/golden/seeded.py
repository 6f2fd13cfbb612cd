"""The recording and the weights from which the golden outputs are computed.

Everything is drawn from `numpy.random.RandomState`, whose stream NumPy promises never to change. The recording does not
come from `bihemi simulate`, so that the simulator can be improved without new golden outputs.
"""

import functools
import zlib

import numpy as np
import torch
from torch import nn

from bihemi.hms.inputs import encode
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.inputs.context import standardise_context

SECONDS = 80


def generator(name):
    return np.random.RandomState(zlib.crc32(name.encode()))


@functools.cache
def recording():
    """(19, 16,000) in microvolts: background, a rhythm that grows, spikes, and each fault that the streams mend."""
    rng, time = generator("recording"), np.arange(200 * SECONDS) / 200
    hz = np.fft.rfftfreq(len(time), 1 / 200)
    x = 60 * np.fft.irfft(np.fft.rfft(rng.normal(size=(19, len(time)))) / np.sqrt(0.3 + hz))
    x += rng.uniform(0, 200, (19, 1)) * time / SECONDS * np.sin(2 * np.pi * (2 + time / 40) * time)
    x[:8] += rng.uniform(50, 300, (8, 1)) * np.exp(-(((time % 0.9 - 0.4) / 0.03) ** 2))
    x += rng.normal(0, 150, (19, 1)) + rng.normal(0, 15, (19, 1)) * np.sin(2 * np.pi * 60 * time)  # offsets and hum
    x[4, 5500:6300] += rng.normal(0, 1500, 800)  # a loose electrode, which reaches the clamps
    x[13, 7000:7040] = 6000  # a jump that the repaired stream bridges
    x[2, 5200:5350] = x[15, 6400:6900] = x[9, :120] = np.nan  # a short gap, a long one and a missing start
    return x.astype(np.float32)


@functools.cache
def context():
    """The 10-minute spectrogram, with some null rows."""
    power = generator("context").lognormal(0, 2, (330, 2, 2, 100)) * np.geomspace(30, 0.01, 100)
    power[100:110] = np.nan
    return standardise_context(power)


@functools.cache
def encoded(preprocessing):
    return encode(recording(), preprocessing)


def clips(recipe, count):
    """Windows that start from 6 s into the recording, 2 s apart."""
    return [Clip(encoded(recipe.preprocessing), 240 + 80 * index, context(), index) for index in range(count)]


def seed_weights(network):
    """Give each parameter values that depend on its name alone, and not on torch's random stream or initialisers."""
    for path, module in network.named_modules():
        for name, parameter in module.named_parameters(path, recurse=False):
            noise = torch.tensor(generator(name).uniform(-1, 1, parameter.shape), dtype=torch.float32)
            if isinstance(module, nn.Conv1d | nn.Conv2d | nn.Linear | nn.RNNBase):
                values = noise * (3 / parameter[0].numel()) ** 0.5 if parameter.ndim > 1 else 0.1 * noise
            elif isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
                # With biases near 0, a deep random network amplifies rounding errors by orders of magnitude.
                values = 0.6 + 0.2 * noise if name.endswith("weight") else 0.3 + 0.3 * noise
            else:  # these start from a formula, such as the rotary tables, and the outputs should depend on it
                values = parameter.detach() + 0.1 * noise
            parameter.data.copy_(values)
    return network
