"""Train and run an event network on the past of a tape; levels 1 and 2 both do."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bihemi.grasp.recipe import GraspRecipe
from bihemi.models.event_nets import EventNet
from bihemi.training.arrays import Arrays, load_arrays, network_arrays, network_outputs
from bihemi.training.gpu_locks import WantedDevices, claim_device
from bihemi.training.loop import Batch, fit, shuffled_batches

Inputs = Callable[[np.ndarray], np.ndarray]  # row numbers to (n_rows, steps, features)


@dataclass(frozen=True)
class Architecture:
    """An event network has a body of this `kind`, and then `n_layers` dense layers with ReLU or PReLU."""

    kind: str
    n_layers: int = 1
    prelu: bool = False


class _EventTask:
    def __init__(
        self, inputs: Inputs, rows: np.ndarray, shares: np.ndarray, margins: np.ndarray, batch_size: int
    ) -> None:
        self.inputs, self.rows, self.shares, self.margins, self.batch_size = inputs, rows, shares, margins, batch_size

    def plan(self, epoch: int, rng: np.random.Generator) -> list[np.ndarray]:
        return shuffled_batches(self.rows, self.batch_size, rng)

    def batch(self, item: np.ndarray, rng: np.random.Generator) -> Batch:
        return tuple(torch.from_numpy(x).float() for x in (self.inputs(item), self.margins[item], self.shares[item]))

    def loss(self, model: nn.Module, batch: Batch, stage: object) -> Tensor:
        return functional.binary_cross_entropy_with_logits(model(batch[0]) + batch[1], batch[2])

    def validate(self, model: nn.Module, device: torch.device) -> dict[str, float]:
        return {}


def _build(architecture: Architecture, inputs: Inputs, n_events: int, recipe: GraspRecipe) -> EventNet:
    _, n_steps, n_features = inputs(np.zeros(1, int)).shape
    return EventNet(
        architecture.kind,
        n_steps,
        n_features,
        n_events,
        recipe.width,
        n_layers=architecture.n_layers,
        prelu=architecture.prelu,
    )


def fit_network(
    architecture: Architecture,
    inputs: Inputs,
    rows: np.ndarray,
    shares: np.ndarray,
    margins: np.ndarray,
    recipe: GraspRecipe,
    seed: int,
    device: WantedDevices,
) -> Arrays:
    """Learn, on `rows`, what to add to the logits `margins` to predict `shares`."""
    with claim_device(device) as place:
        torch.manual_seed(seed)
        network = _build(architecture, inputs, shares.shape[1], recipe)
        task = _EventTask(inputs, rows, shares, margins, recipe.training.batch_size)
        fit(
            network,
            task,
            recipe.training,
            name=architecture.kind,
            seed=seed,
            device=place,
            memory_remedy="a smaller training.batch_size",
        )
    return network_arrays(network)


def network_logits(
    architecture: Architecture, arrays: Arrays, inputs: Inputs, n_rows: int, recipe: GraspRecipe
) -> np.ndarray:
    """What a network from `fit_network` adds to the margins, (n_rows, n_events)."""
    network = _build(architecture, inputs, len(arrays["out.bias"]), recipe)
    return network_outputs(load_arrays(network, arrays), inputs, n_rows)
