"""A network that trains in milliseconds, for tests of everything around the network."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch import nn

from bihemi.hms.recipe import DEFAULT_ENSEMBLE, UNLISTED_ENSEMBLE
from bihemi.models.hemispheric import reads_context
from bihemi.models.network import ChannelNetwork, central_span, network_module

DEFAULT_RECIPES = list(dict.fromkeys([*DEFAULT_ENSEMBLE, *UNLISTED_ENSEMBLE]))


class TinyNetwork(ChannelNetwork):
    """Two heads on each derivation's mean amplitude. Batch norm and dropout make it matter which mode it is in."""

    stream, span = "narrow", central_span(2)

    def __init__(self, config=None):
        super().__init__()
        self.encoder = nn.Linear(16, 16)
        self.head = nn.Sequential(nn.BatchNorm1d(16), nn.Dropout(0.2), nn.Linear(16, 12))

    def forward(self, windows):
        amplitudes = windows.signal[:, :, :8].abs().mean(dim=-1).flatten(1)
        return self.head(self.encoder(torch.log1p(100 * amplitudes))).unflatten(1, (2, 6))


@contextmanager
def tiny_network_for(recipe):
    """Meanwhile the recipe's model is the tiny one. It reads the same stream, and the context if the model does."""
    module = network_module(recipe.model["name"])
    reads = {"stream": module.Network.stream, "uses_context": reads_context(recipe.model)}
    with mock.patch.object(module, "Network", type("Network", (TinyNetwork,), reads)):
        yield
