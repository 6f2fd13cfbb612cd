"""Fitted models as named arrays, so that networks and classical learners are stored alike and nothing is pickled."""

from collections.abc import Callable

import numpy as np
import torch
from torch import nn

Arrays = dict[str, np.ndarray]


def nested(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `nested`."""
    return {name.removeprefix(f"{prefix}/"): array for name, array in arrays.items() if name.startswith(f"{prefix}/")}


def network_arrays(network: nn.Module) -> Arrays:
    return {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}


def load_arrays(network: nn.Module, arrays: Arrays) -> nn.Module:
    network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    return network.eval()


def network_outputs(network: nn.Module, inputs: Callable[[np.ndarray], np.ndarray], n_rows: int) -> np.ndarray:
    """Run a network over rows 0 to `n_rows`, a batch at a time; `inputs` gives the batch for some row numbers."""
    device = next(network.parameters()).device
    batches = np.split(np.arange(n_rows), range(256, n_rows, 256))
    with torch.no_grad():
        return np.concatenate([network(torch.from_numpy(inputs(rows)).to(device)).cpu().numpy() for rows in batches])
