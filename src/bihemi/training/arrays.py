"""Hold fitted models as named arrays, so that networks and classical learners are stored alike, and not pickled."""

from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from bihemi.training.devices import gpu_settings

Arrays = dict[str, np.ndarray]
_BATCH_ROWS = 256


def nested(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays with `prefix/` before each name, so that they can be stored beside another model's."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays that `nested` put under this prefix, with their own names again."""
    return {name.removeprefix(f"{prefix}/"): array for name, array in arrays.items() if name.startswith(f"{prefix}/")}


def network_arrays(network: nn.Module) -> Arrays:
    """Return the network's weights and buffers as arrays."""
    return {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}


def load_arrays(network: nn.Module, arrays: Arrays) -> nn.Module:
    """Load what `network_arrays` gave into the network, and return it in evaluation mode."""
    network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    return network.eval()


def network_outputs(network: nn.Module, inputs: Callable[[np.ndarray], np.ndarray], n_rows: int) -> np.ndarray:
    """Return a network's outputs for `n_rows` rows, (n_rows, ...). `inputs` gives the batch for some row numbers."""
    device = next(network.parameters()).device
    outputs = []
    with torch.no_grad(), gpu_settings(benchmark=False):
        for rows in np.split(np.arange(n_rows), range(_BATCH_ROWS, n_rows, _BATCH_ROWS)):
            batch = torch.from_numpy(inputs(rows)).to(device)
            outputs.append(network(batch).cpu().numpy())
    return np.concatenate(outputs)
