"""What every competition model has in common, and how one is found by its name."""

import importlib
import pkgutil
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES
from bihemi.models import hemispheric

TYPICAL_MILLIVOLTS = 0.032  # dividing by this brings a derivation to about unit scale


class Windows(NamedTuple):
    """A batch, cropped to the network's span. Axis 1 is the hemisphere: left, then right."""

    signal: Tensor  # (batch, 2, 10 derivations, steps), millivolts
    quality: Tensor  # (batch, 2, 10 derivations, frames), 0 to 1
    context: Tensor  # (batch, 2, 2 chains, 100 bins, 300 rows), standardised, NaN where unknown; or empty

    def to(self, device: torch.device) -> "Windows":
        return Windows(*(tensor.to(device, non_blocking=True) for tensor in self))


class BipolarWindows(NamedTuple):
    """A batch of the bipolar stream, cropped to the network's span. Axis 1 is the hemisphere: left, then right."""

    signal: Tensor  # (batch, 2, 8 derivations, samples), band-passed millivolts; the lateral chain comes first
    kept: Tensor  # (batch, 2, 8, 1): 0 where augmentation takes a derivation away, which the network carries out
    centre: Tensor  # (batch,): the sample of the whole window at which the label is centred

    def to(self, device: torch.device) -> "BipolarWindows":
        return BipolarWindows(*(tensor.to(device, non_blocking=True) for tensor in self))


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """Switch mixed precision off: squares, cubes and Fourier transforms leave the range of float16."""
    return torch.autocast("cuda" if tensor.is_cuda else "cpu", enabled=False)


def central_span(seconds: float) -> tuple[int, int]:
    frames = round(seconds * FRAME_RATE)
    return (WINDOW_FRAMES - frames) // 2, (WINDOW_FRAMES + frames) // 2


class WindowNetwork(nn.Module):
    """Features per hemisphere, then the symmetric head. A model with another head replaces `forward`."""

    stream: str  # the cache stream that it reads; bipolar gives it `BipolarWindows`, the others `Windows`
    span: tuple[int, int]  # the frames of a window that it reads
    uses_context = False
    largest_activation: int  # values per window; sets the batch that fits the CPU's cache
    head: nn.Module
    # From its authors' tensor names to ours: substitutions, each made on the result of the last. "" drops a tensor.
    renames: tuple[tuple[str, str], ...] = ()

    def features(self, windows: Windows) -> Tensor:
        """(batch, 2 hemispheres, features, rows, columns)."""
        raise NotImplementedError

    def forward(self, windows: Any) -> Tensor:
        """Logits, (batch, heads, classes)."""
        features = self.features(windows)
        with full_precision(features):
            return self.head(*features.float().unbind(1))

    def fold_batch_norm(self) -> None:
        """Merge batch norms into the convolutions before them, where that is known to be safe. Ends training."""

    def after_update(self) -> None:
        """Called without gradients after each optimiser step, for weights that must stay within bounds."""

    def alternatives(self) -> list[dict[str, Any]]:
        """Changes to the recipe's [model] table that leave the result alone, and are worth timing on a device."""
        return []

    def checkpoint_more(self) -> bool:
        """Trade more computation for memory from now on. False if there is nothing left to trade."""
        return False


class ChannelNetwork(WindowNetwork):
    """A network whose encoder can be pretrained on single channels."""

    encoder: nn.Module
    encoder_width: int

    def encode_channels(self, signal: Tensor, quality: Tensor) -> Tensor:
        """(batch, steps) in millivolts and (batch, frames) to (batch, encoder_width, time)."""
        raise NotImplementedError


def network_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(hemispheric.__path__)]


def network_module(name: str) -> ModuleType:
    """The module in `hemispheric/` that defines this model's `Config` and `Network`."""
    if name not in network_names():
        raise ValueError(f"unknown model {name!r}")
    return importlib.import_module(f"{hemispheric.__name__}.{name}")
