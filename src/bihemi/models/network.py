"""What every competition model has in common, and how one is found by its name.

A window is 50 s of EEG: 10,000 samples at 200 Hz, or 2,000 frames at 40 Hz. A derivation is the difference of two
neighbouring electrodes, and a chain is a row of derivations from the front of the head to the back.
"""

import copy
import importlib
import pkgutil
from contextlib import AbstractContextManager
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bihemi.dsp.conditioning import FRAME_RATE, SAMPLES_PER_FRAME, WINDOW_FRAMES
from bihemi.models import hemispheric

TYPICAL_MILLIVOLTS = 0.032  # the third place divides by 32 microvolts, which gives EEG about unit scale


class Windows(NamedTuple):
    """A batch of an electrode stream, cropped to the network's span. Axis 1 is the hemisphere: left, then right.

    A hemisphere's ten derivations are four of the lateral chain, four of the parasagittal chain and two of the midline.
    The signal has one step for each frame, or five in the wide stream.
    """

    signal: Tensor  # (batch, 2, 10 derivations, steps), millivolts
    quality: Tensor  # (batch, 2, 10 derivations, frames), 0 to 1
    context: Tensor  # (batch, 2, 2 chains, 100 bins, 300 rows), standardised, NaN where unknown; or empty

    def to(self, device: torch.device | str, non_blocking: bool = True) -> "Windows":
        """Copy the batch to `device`. The copy is waited for only if `non_blocking` is false."""
        return Windows(*(tensor.to(device, non_blocking=non_blocking) for tensor in self))

    def mirrored(self) -> "Windows":
        """Return a copy of the batch with the hemispheres exchanged."""
        return Windows(*(tensor.flip(1) for tensor in self))


class BipolarWindows(NamedTuple):
    """A batch of the bipolar stream, cropped to the network's span. Axis 1 is the hemisphere: left, then right."""

    signal: Tensor  # (batch, 2, 8 derivations, samples), band-passed millivolts; the lateral chain comes first
    kept: Tensor  # (batch, 2, 8, 1): 0 where augmentation takes a derivation away, which the network carries out
    centre: Tensor  # (batch,): the sample of the whole window at which the label is centred

    def to(self, device: torch.device | str, non_blocking: bool = True) -> "BipolarWindows":
        """Copy the batch to `device`. The copy is waited for only if `non_blocking` is false."""
        return BipolarWindows(*(tensor.to(device, non_blocking=non_blocking) for tensor in self))

    def mirrored(self) -> "BipolarWindows":
        """Return a copy of the batch with the hemispheres exchanged."""
        return BipolarWindows(self.signal.flip(1), self.kept.flip(1), self.centre.clone())


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """Return a context that switches mixed precision off on this tensor's device.

    Squares, cubes and Fourier transforms leave the range of float16.
    """
    return torch.autocast("cuda" if tensor.is_cuda else "cpu", enabled=False)


def central_span(seconds: float) -> tuple[int, int]:
    """Return the first frame of a window's middle `seconds`, and the frame after the last."""
    frames = round(seconds * FRAME_RATE)
    return (WINDOW_FRAMES - frames) // 2, (WINDOW_FRAMES + frames) // 2


def _size(output: object) -> int:
    """Of a layer's largest output. A recurrent layer returns a tuple, and a feature trunk a list."""
    if isinstance(output, tuple | list):
        return max(map(_size, output), default=0)
    return output.numel() if isinstance(output, Tensor) else 0


def _largest_output(module: nn.Module, example: object) -> int:
    """Return the most values that any layer puts out, when a copy of `module` predicts `example` on the CPU."""
    probe = copy.deepcopy(module).cpu().eval()
    sizes = []
    for layer in probe.modules():
        layer.register_forward_hook(lambda _, __, output: sizes.append(_size(output)))
    with torch.no_grad():
        probe(example)
    return max(sizes)


def largest_trunk_output(trunk: nn.Module, planes: int, n_pixels: int) -> int:
    """Return the most values that a layer of a convolutional trunk puts out for an image of `n_pixels`.

    That grows in step with the image, so it is measured on a small one.
    """
    small = torch.zeros(1, planes, 128, 128)
    return _largest_output(trunk, small) * n_pixels // small[0, 0].numel()


def _with_named_batch(network: "WindowNetwork", arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Give a batch its fields' names back, if another library has turned it into a plain list or tuple."""
    if not arguments or type(arguments[0]) not in (list, tuple):
        return arguments
    tensors, *others = arguments
    batch_type = BipolarWindows if network.stream == "bipolar" else Windows
    if len(tensors) != len(batch_type._fields) or not all(isinstance(each, Tensor) for each in tensors):
        found = ", ".join(type(each).__name__ for each in tensors)
        raise TypeError(f"a batch must be the tensors {', '.join(batch_type._fields)}, and this one is [{found}]")
    return batch_type(*tensors), *others


class WindowNetwork(nn.Module):
    """The base of every competition model: it turns a batch of windows into logits.

    A model sets `stream` and `span`. It then either gives `features` and a `head` that compares the two hemispheres, or
    replaces `forward`. Everything else is optional.
    """

    stream: str  # the cache stream that it reads; bipolar gives it `BipolarWindows`, the others `Windows`
    span: tuple[int, int]  # the frames of a window that it reads
    uses_context = False  # whether it reads the competition's 10-minute spectrograms too
    head: nn.Module
    # From its authors' tensor names to ours: substitutions, each made on the result of the last. "" drops a tensor.
    # A spectrogram's stored window and filter bank go under the name of our `MelDecibels`, to be compared with it.
    renames: tuple[tuple[str, str], ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self.register_forward_pre_hook(_with_named_batch)

    def features(self, windows: Windows) -> Tensor:
        """Encode each hemisphere, as (batch, 2 hemispheres, features, rows, columns)."""
        raise NotImplementedError

    def forward(self, windows: Any) -> Tensor:
        """Return the logits, (batch, heads, 6 classes). A prediction is the mean over the heads."""
        features = self.features(windows)
        with full_precision(features):
            return self.head(*features.float().unbind(1))

    def blank_windows(self, count: int) -> Windows | BipolarWindows:
        """Return a batch of silent windows in the shapes that this network reads, on the CPU."""
        frames = self.span[1] - self.span[0]
        steps = frames * (SAMPLES_PER_FRAME if self.stream in ("wide", "bipolar") else 1)
        if self.stream == "bipolar":
            centre = torch.full((count,), WINDOW_FRAMES * SAMPLES_PER_FRAME // 2)
            return BipolarWindows(torch.zeros(count, 2, 8, steps), torch.ones(count, 2, 8, 1), centre)
        context = torch.zeros((count, 2, 2, 100, 300) if self.uses_context else (count, 0))
        return Windows(torch.zeros(count, 2, 10, steps), torch.ones(count, 2, 10, frames), context)

    @cached_property
    def largest_activation(self) -> int:
        """The most values that a layer puts out for one window, from which prediction chooses its batch size.

        Measuring it costs as much as predicting a window. A model can save that time by assigning an estimate, which
        need only be right within a factor of about two.
        """
        return _largest_output(self, self.blank_windows(1))

    def fold_batch_norm(self) -> None:
        """Speed up prediction by merging batch norms into the convolutions before them, where that is known to be safe.

        The network cannot be trained or stored afterwards.
        """

    def force_contiguous(self, forced: bool) -> None:
        """Compute in the contiguous layout whatever the recipe says, or with False in the recipe's layout again."""

    def after_update(self) -> None:
        """Bring weights back within their bounds. It is called without gradients after each optimiser step."""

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
        """Encode single channels, (batch, steps) in millivolts, and their quality as (batch, encoder_width, time)."""
        raise NotImplementedError


def network_names() -> list[str]:
    """List the values that a recipe's `model.name` may have: the modules in `hemispheric/`."""
    return [module.name for module in pkgutil.iter_modules(hemispheric.__path__)]


def network_module(name: str) -> ModuleType:
    """Import the module that defines this model's `Config` and `Network`. An unknown name raises ValueError."""
    if name not in network_names():
        raise ValueError(f"unknown model {name!r}")
    return importlib.import_module(f"{hemispheric.__name__}.{name}")
