"""Fit, apply and store any of the ERP classifiers, and their ensemble."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn
from torch.nn import functional

from bihemi.ensemble.stacking import balanced_weights
from bihemi.erp.classical import CLASSICAL, classical_logits
from bihemi.erp.recipe import ENSEMBLE, ErpRecipe
from bihemi.models.erp_nets import ERP_NETS
from bihemi.storage.tensors import read_arrays, write_arrays
from bihemi.training.arrays import Arrays, load_arrays, nested, network_arrays, network_outputs, part
from bihemi.training.gpu_locks import WantedDevices, claim_device
from bihemi.training.loop import Batch, fit, shuffled_batches

FORMAT_VERSION = 1
_CLIP = 2.5  # typical amplitudes; a blink is many times that, and would outweigh every trial around it

Labelled = tuple[np.ndarray, np.ndarray]  # trials, and whether each is a target


class _TrialTask:
    def __init__(self, training: Labelled, validation: Labelled, batch_size: int) -> None:
        (self.x, self.y), self.validation, self.batch_size = training, validation, batch_size
        self.class_weights = torch.tensor(len(self.y) / (2 * np.bincount(self.y)), dtype=torch.float32)

    def plan(self, epoch: int, rng: np.random.Generator) -> list[np.ndarray]:
        return shuffled_batches(np.arange(len(self.y)), self.batch_size, rng)

    def batch(self, item: np.ndarray, rng: np.random.Generator) -> Batch:
        return torch.from_numpy(self.x[item]), torch.from_numpy(self.y[item]).long(), self.class_weights

    def loss(self, model: nn.Module, batch: Batch, stage: object) -> Tensor:
        return functional.cross_entropy(model(batch[0]), batch[1], batch[2])

    def validate(self, model: nn.Module, device: torch.device) -> dict[str, float]:
        x, y = self.validation
        logits = torch.from_numpy(network_outputs(model, x.__getitem__, len(x)))
        return {
            "validation_loss": functional.cross_entropy(logits, torch.from_numpy(y).long(), self.class_weights).item()
        }


def _standardise(microvolts: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return (microvolts / scale[:, None]).clip(-_CLIP, _CLIP).astype(np.float32)


@dataclass(frozen=True)
class Classifier:
    """A fitted model of any kind, held as plain arrays so that it is stored without pickling."""

    name: str
    channels: list[str]
    n_parameters: int
    scale: np.ndarray  # each electrode's typical amplitude in the training trials
    arrays: Arrays

    def standardise(self, microvolts: np.ndarray) -> np.ndarray:
        """Trials as the model reads them: in typical amplitudes, and clipped."""
        return _standardise(microvolts, self.scale)

    def network(self) -> nn.Module:
        """The torch module, for a model that is a network."""
        return load_arrays(ERP_NETS[self.name](len(self.channels)), self.arrays)

    def logits(self, microvolts: np.ndarray) -> np.ndarray:
        """The log-odds of a target for each of (n_trials, n_chans, n_times)."""
        if self.name == ENSEMBLE:
            return self.arrays["bias"] + sum(
                weight * replace(self, name=name, arrays=part(name, self.arrays)).logits(microvolts)
                for name, weight in part("weights", self.arrays).items()
            )
        x = self.standardise(microvolts)
        if self.name in CLASSICAL:
            return classical_logits(self.arrays, x).astype(np.float64)
        return np.diff(network_outputs(self.network(), x.__getitem__, len(x)).astype(np.float64))[:, 0]

    def __call__(self, microvolts: np.ndarray) -> np.ndarray:
        """The probability of a target for each trial, as if targets and non-targets were equally common."""
        return expit(self.logits(microvolts))

    def save(self, path: Path) -> None:
        header = {"name": self.name, "channels": self.channels, "n_parameters": self.n_parameters}
        write_arrays(path, {"scale": self.scale, **nested("model", self.arrays)}, "erp model", FORMAT_VERSION, header)

    @classmethod
    def load(cls, path: Path) -> "Classifier":
        arrays, header = read_arrays(path, "erp model", FORMAT_VERSION)
        return cls(header["name"], header["channels"], header["n_parameters"], arrays["scale"], part("model", arrays))


def fit_classifier(
    name: str, channels: list[str], training: Labelled, validation: Labelled, recipe: ErpRecipe, device: WantedDevices
) -> Classifier:
    """The validation trials steer the networks' learning rate and stopping; every model learns from the same."""
    # The median size times 1.4826 is the standard deviation of normal noise, and ignores artefacts.
    scale = np.maximum(1.4826 * np.median(np.abs(training[0]), axis=(0, 2)), 1e-12)
    training, validation = ((_standardise(x, scale), y) for x, y in (training, validation))
    if name in CLASSICAL:
        arrays, n_parameters = CLASSICAL[name](*training)
        return Classifier(name, channels, int(n_parameters), scale, arrays)
    with claim_device(device) as place:
        torch.manual_seed(recipe.seed)
        network = ERP_NETS[name](len(channels))
        fit(
            network,
            _TrialTask(training, validation, recipe.batch_size),
            recipe,
            name=name,
            seed=recipe.seed,
            device=place,
        )
    return Classifier(name, channels, sum(p.numel() for p in network.parameters()), scale, network_arrays(network))


def fit_ensemble(members: list[Classifier], validation: Labelled) -> Classifier:
    """A weighted sum of the logits of models that learnt from the same trials. It holds them, so it is one file."""
    logits = np.column_stack([member.logits(validation[0]) for member in members])
    weights, bias = balanced_weights(logits, validation[1])
    arrays = {"bias": np.array(bias)}
    for member, weight in zip(members, weights, strict=True):
        arrays |= {f"weights/{member.name}": np.array(weight), **nested(member.name, member.arrays)}
    n_parameters = 1 + sum(member.n_parameters + 1 for member in members)
    return replace(members[0], name=ENSEMBLE, n_parameters=n_parameters, arrays=arrays)
