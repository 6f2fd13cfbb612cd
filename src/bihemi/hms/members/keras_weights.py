"""Read the `.weights.h5` files in which VIPEEGNet's authors save their networks, without Keras.

Such a file is an HDF5 tree. Keras 3 names each layer after its class, numbers the layers of a class in the order in
which they run, and stores a layer's tensors as `vars/0`, `vars/1` and so on. The optimiser's state is never read.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bihemi.errors import BihemiError, listing, one_line, require
from bihemi.hms.members.misfits import check_shapes
from bihemi.models.hemispheric import vipeegnet
from bihemi.models.network import WindowNetwork
from bihemi.storage.text import first_bytes

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# For each of Keras's classes: our names for its tensors, in its order, and the transposition from its axes to ours.
_LAYERS: dict[str, dict[str, tuple[int, ...]]] = {
    "conv2d": {"weight": (3, 2, 0, 1), "bias": (0,)},
    "depthwise_conv2d": {"weight": (2, 3, 0, 1), "bias": (0,)},
    "batch_normalization": dict.fromkeys(("weight", "bias", "running_mean", "running_var"), (0,)),
}


def is_hdf5(path: Path) -> bool:
    return first_bytes(path, len(_SIGNATURE)) == _SIGNATURE


def _keras_class(layer: nn.Module) -> str | None:
    if isinstance(layer, nn.Conv2d):
        return "conv2d" if layer.groups == 1 else "depthwise_conv2d"
    return "batch_normalization" if isinstance(layer, nn.BatchNorm2d) else None


def _layout(network: vipeegnet.Network) -> dict[str, tuple[str, tuple[int, ...]]]:
    """For each dataset that the file must have: our tensor's name, and the transposition that gives it."""
    layout: dict[str, tuple[str, tuple[int, ...]]] = {
        "layers/time_distributed/layer/vars/0": ("filters", (2, 1, 0)),
        "layers/dense/vars/0": ("head.weight", (1, 0)),
        "layers/dense/vars/1": ("head.bias", (0,)),
    }
    seen: Counter[str] = Counter()
    for name, layer in network.trunk.named_modules(prefix="trunk"):
        if kind := _keras_class(layer):
            theirs = f"{kind}_{seen[kind]}" if seen[kind] else kind
            seen[kind] += 1
            for number, (part, axes) in enumerate(_LAYERS[kind].items()):
                if getattr(layer, part) is not None:
                    layout[f"layers/functional/layers/{theirs}/vars/{number}"] = f"{name}.{part}", axes
    return layout


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except BihemiError:
        raise
    except Exception as error:  # h5py raises many types for a damaged file
        raise BihemiError(f"{path}: not a whole Keras file ({one_line(error)}); copy it again, or delete it") from error


def _weight_datasets(file: Any, path: Path) -> dict[str, Any]:
    """The datasets of the model and its layers, still unread. HDF5 can point into other files, which is refused."""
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
    """The file's weights, under the network's names and in its shapes.

    It raises ValueError if the file is not of that network, and BihemiError if it cannot be read.
    """
    import h5py

    if not isinstance(network, vipeegnet.Network):
        raise ValueError("it is of the wrong kind: only vipeegnet is read from Keras's HDF5 files")
    layout, own = _layout(network), network.state_dict()
    unknown = own.keys() - {ours for ours, _ in layout.values()}
    require(all("num_batches" in name for name in unknown), f"it cannot be matched with trunk {network.trunk_name}")
    wanted = {name: tuple(own[ours].shape[i] for i in np.argsort(axes)) for name, (ours, axes) in layout.items()}
    with _reading(path):
        file = h5py.File(path, "r", locking=False)  # a read-only or network disk may not allow locks
    with file:
        with _reading(path):
            datasets = _weight_datasets(file, path)
            found = {name: dataset.shape for name, dataset in datasets.items()}
        if not found:
            raise BihemiError(f"{path}: this HDF5 file has no layers as Keras 3 saves them; give a .weights.h5 file")
        check_shapes(found, wanted)
        with _reading(path):
            return {
                ours: torch.from_numpy(_values(name, datasets[name])).permute(axes)
                for name, (ours, axes) in layout.items()
            }
