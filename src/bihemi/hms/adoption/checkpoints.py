"""Other people's weights: a checkpoint of a recipe's original code, from PyTorch or Keras, as our network."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bihemi.errors import BihemiError, listing, require
from bihemi.hms.data.labels import class_prior, has_table, read_train
from bihemi.hms.members.member import Member, member_name, member_path
from bihemi.hms.members.network import build_network, check_state_dict, shapes_of
from bihemi.hms.recipe import Recipe, group_name
from bihemi.models.hemispheric import vipeegnet
from bihemi.models.mel import MelDecibels
from bihemi.models.network import WindowNetwork
from bihemi.storage.atomic import locked
from bihemi.storage.checkpoints import Weights, read_checkpoint
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_tensors
from bihemi.storage.unpickling import damage_named, keras_weights, weights_format

log = logging.getLogger(__name__)

# torchaudio leaves its windows and filter banks in a checkpoint, under names that end like this.
_WINDOW = ".spectrogram.window"
_FILTER_BANK = ".mel_scale.fb"
_TOLERANCE = 0.01  # both peak at 1; this allows for a checkpoint in bfloat16
# For each of Keras's classes: our names for its tensors, in its order, and the transposition from its axes to ours.
_KERAS_LAYERS: dict[str, dict[str, tuple[int, ...]]] = {
    "conv2d": {"weight": (3, 2, 0, 1), "bias": (0,)},
    "depthwise_conv2d": {"weight": (2, 3, 0, 1), "bias": (0,)},
    "batch_normalization": dict.fromkeys(("weight", "bias", "running_mean", "running_var"), (0,)),
}


class MisfitError(BihemiError):
    """A whole file holds another network than the recipe's. The remedy depends on the command, which adds it."""


def _renamed(tensors: dict[str, Tensor], renames: tuple[tuple[str, str], ...]) -> dict[str, Tensor]:
    """Apply each (pattern, replacement) to the names. A tensor whose name becomes empty is dropped."""
    renamed = {}
    for name, tensor in tensors.items():
        for pattern, replacement in renames:
            name = re.sub(pattern, replacement, name)
        if name:
            renamed[name] = tensor
    return renamed


def _fitted_to(network: WindowNetwork, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors under the network's names. It raises ValueError unless they are that network's."""
    own = network.state_dict()
    has_our_names = tensors.keys() <= own.keys()
    tensors = _renamed(tensors, () if has_our_names else network.renames)
    constants = {name: tensors.pop(name) for name in list(tensors) if name.endswith((_WINDOW, _FILTER_BANK))}
    # A file may lack batch norm's counters, which prediction never reads.
    needed = {name: tensor for name, tensor in own.items() if name in tensors or "num_batches" not in name}
    check_state_dict(shapes_of(tensors), shapes_of(needed))
    differences = spectrogram_differences(constants, network)
    require(not differences, ", and ".join(differences))
    return tensors


def _weights_for(network: WindowNetwork, file: Path, choice: str | None) -> Weights:
    if weights_format(file) not in ("hdf5", "keras"):
        return read_checkpoint(file, partial(_fitted_to, network), len(list(network.parameters())), choice)
    if choice:
        raise BihemiError(f"{file}: only the layers' own weights are read from Keras's files; leave out ::{choice}")
    return Weights(read_keras_weights(file, network), note="")


def network_from_checkpoint(
    file: Path, recipe: Recipe, choice: str | None = None, tell: Callable[[str], None] | None = None
) -> WindowNetwork:
    """Return the recipe's network with the weights of a PyTorch, safetensors or Keras file, in evaluation mode.

    `choice` picks one of the file's sets of weights. Which was taken is logged, or given to `tell` if there is one.
    A file that does not fit the recipe raises MisfitError, and an unreadable or damaged one another BihemiError.
    """
    network = build_network(recipe)
    try:
        tensors, note = _weights_for(network, file, choice)
    except ValueError as error:
        raise MisfitError(f"{file}: for recipe {recipe.name} {error}") from None
    faults = {
        "non-finite values": [name for name, tensor in tensors.items() if not tensor.isfinite().all()],
        "negative variances": [name for name in tensors if name.endswith("running_var") and (tensors[name] < 0).any()],
    }
    for fault, names in faults.items():
        if names:
            raise BihemiError(f"{file}: it has {fault} in {listing(names, 2)}; copy it again, or take another")
    if note and tell:
        tell(note)
    elif note:
        log.warning("%s: %s", file, note)
    network.load_state_dict(network.state_dict() | tensors)
    return network.eval()


def import_weights(
    settings: Settings, file: Path, recipe: Recipe, fold: int, seed: int, choice: str | None = None
) -> Member:
    """Store one checkpoint among the user's own members, under this fold and seed. Other weights are never replaced.

    A `choice` among the file's sets of weights gives the member a folder of its own.
    """
    try:
        network = network_from_checkpoint(file, recipe, choice)
    except MisfitError as error:
        raise BihemiError(f"{error}; name with --recipe the model that this is a checkpoint of") from None
    prior = None
    if has_table(settings.raw_data_dir, "train"):
        prior = tuple(class_prior(read_train(settings.raw_data_dir)).tolist())
    group = group_name(recipe, f"imported::{choice}" if choice else "imported")
    path = member_path(settings.model_dir, member_name(group, fold, seed))
    member = Member(path, recipe, group, fold, seed, prior=prior)
    with locked(member.path):
        if not member.path.exists():
            member.save(network)
            return member
        weights = network.state_dict()
        if not all(torch.equal(stored, weights[name]) for name, stored in read_tensors(member.path).items()):
            raise BihemiError(f"{member.path}: other weights are already there; use another --fold or --seed")
    return member


def _agree(stored: Tensor, own: np.ndarray) -> bool:
    return stored.shape == own.shape and np.allclose(stored.double().numpy(), own, rtol=0, atol=_TOLERANCE)


def _differences(window: Tensor | None, bank: Tensor | None, own: MelDecibels) -> Iterator[str]:
    if window is not None and not _agree(window, own.taper):
        if window.numel() != own.window:
            yield f"a window of {window.numel()} samples where the recipe has {own.window}"
        else:
            yield "another window than the recipe's periodic Hann window"
    if bank is not None and not _agree(bank, own.filter_bank):
        if bank.ndim == 2 and bank.shape != own.filter_bank.shape:
            theirs = f"{bank.shape[1]} mel bands from an FFT of {2 * (len(bank) - 1)}"
            yield f"{theirs} where the recipe has {own.filter_bank.shape[1]} from {own.n_fft}"
        else:
            yield "mel bands at other frequencies or of another height than the recipe's"


def spectrogram_differences(constants: dict[str, Tensor], network: WindowNetwork) -> list[str]:
    """Say how a checkpoint's spectrograms differ from the network's. Without any constants there is nothing to say.

    No trained tensor's shape depends on the windows and filter banks, so they are the only sign that a checkpoint
    learnt from other images. `constants` are named after the network's layers, as in `zoom.spectrogram.window`.
    """
    if not constants:
        return []
    own = {name: layer for name, layer in network.named_modules() if isinstance(layer, MelDecibels)}
    stored = {name.removesuffix(_WINDOW).removesuffix(_FILTER_BANK) for name in constants}
    found = [f"it has a {listing([name])} spectrogram where the recipe has none" for name in sorted(stored - set(own))]
    for name, layer in own.items():
        if name not in stored:
            found.append(f"it has no {name} spectrogram where the recipe has one")
        for difference in _differences(constants.get(name + _WINDOW), constants.get(name + _FILTER_BANK), layer):
            found.append(f"its {name} spectrogram has {difference}")
    return found


def _keras_class(layer: nn.Module) -> str | None:
    if isinstance(layer, nn.Conv2d):
        return "conv2d" if layer.groups == 1 else "depthwise_conv2d"
    return "batch_normalization" if isinstance(layer, nn.BatchNorm2d) else None


def _keras_layout(network: vipeegnet.Network) -> dict[str, tuple[str, tuple[int, ...]]]:
    """Return, for each dataset that the file must have, our tensor's name and the transposition that gives it.

    Keras 3 names each layer after its class, numbers the layers of a class in the order in which they run, and stores a
    layer's tensors as `vars/0`, `vars/1` and so on.
    """
    layout: dict[str, tuple[str, tuple[int, ...]]] = {
        "layers/time_distributed/layer/vars/0": ("filters", (2, 1, 0)),
        "layers/dense/vars/0": ("head.weight", (1, 0)),
        "layers/dense/vars/1": ("head.bias", (0,)),
    }
    seen: Counter[str] = Counter()
    for name, layer in network.trunk.named_modules(prefix="trunk"):
        kind = _keras_class(layer)
        if kind:
            theirs = f"{kind}_{seen[kind]}" if seen[kind] else kind
            seen[kind] += 1
            for number, (part, axes) in enumerate(_KERAS_LAYERS[kind].items()):
                if getattr(layer, part) is not None:
                    layout[f"layers/functional/layers/{theirs}/vars/{number}"] = f"{name}.{part}", axes
    return layout


def _weight_datasets(file: Any, path: Path) -> dict[str, Any]:
    """Return the datasets of the model's layers, still unread. HDF5 can point into other files, which is refused."""
    import h5py

    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)  # this follows neither soft nor external links
    datasets = {}
    for name, link in links.items():
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_dataset = isinstance(item, h5py.Dataset)
        if item is None or (is_dataset and (item.external or item.is_virtual)):
            raise BihemiError(
                f"{path}: {listing([name])} is a link or has external storage, and so could read other files; "
                "take the file as Keras saved it"
            )
        name = name.replace("\\", "/")  # some versions of Keras write Windows's separator
        if is_dataset and name.startswith(("layers/", "vars/")):
            datasets[name] = item
    return datasets


def _values(name: str, dataset: Any) -> np.ndarray:
    require(dataset.dtype.kind == "f", f"{name} does not hold floating-point numbers")
    require(dataset.id.get_storage_size(), f"{name} was never written")  # it would read as zeros
    return dataset[()].astype(np.float32)


def read_keras_weights(path: Path, network: WindowNetwork) -> dict[str, Tensor]:
    """Read VIPEEGNet's `.weights.h5` or `.keras` file without Keras, under the network's names and in its shapes.

    The optimiser's state is never read. It raises ValueError if the file is not of that network, and BihemiError
    if it cannot be read.
    """
    import h5py

    if not isinstance(network, vipeegnet.Network):
        raise ValueError("it is of the wrong kind: only vipeegnet is read from Keras's HDF5 files")
    layout = _keras_layout(network)
    own = network.state_dict()
    unknown = own.keys() - {ours for ours, _ in layout.values()}
    require(all("num_batches" in name for name in unknown), f"it cannot be matched with trunk {network.trunk_name}")
    wanted = {name: tuple(own[ours].shape[i] for i in np.argsort(axes)) for name, (ours, axes) in layout.items()}
    with damage_named(path, "Keras"):
        file = h5py.File(keras_weights(path), "r", locking=False)  # a read-only or network disk may not allow locks
    with file:
        with damage_named(path, "Keras"):
            datasets = _weight_datasets(file, path)
            found = {name: dataset.shape for name, dataset in datasets.items()}
        if not found:
            raise BihemiError(
                f"{path}: this HDF5 file has no layers as Keras 3 saves them; give a .weights.h5 or .keras file"
            )
        check_state_dict(found, wanted)
        with damage_named(path, "Keras"):
            return {
                ours: torch.from_numpy(_values(name, datasets[name])).permute(axes)
                for name, (ours, axes) in layout.items()
            }
