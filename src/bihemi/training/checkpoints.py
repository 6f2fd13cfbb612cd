"""The state of a run after an epoch: enough to go on as if nothing had happened."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn

from bihemi.storage.tensors import read_header, read_tensors, write_tensors

FORMAT_VERSION = 1


@dataclass
class Progress:
    history: list[dict[str, float]] = field(default_factory=list)  # one entry per finished epoch
    rate_factor: float = 1.0
    best_loss: float = float("inf")
    stale_epochs: int = 0
    batches: int = 0  # learnt from in this stage


@dataclass
class Run:
    model: nn.Module
    optimizer: torch.optim.Optimizer
    scaler: torch.amp.GradScaler
    progress: Progress = field(default_factory=Progress)
    best_weights: dict[str, Tensor] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        groups = {"model": self.model.state_dict(), "best": self.best_weights}
        groups["gradients"] = {name: p.grad for name, p in self.model.named_parameters() if p.grad is not None}
        groups |= {str(index): state for index, state in self.optimizer.state_dict()["state"].items()}
        tensors = {f"{group}/{name}": tensor for group, named in groups.items() for name, tensor in named.items()}
        header = {"progress": asdict(self.progress), "scaler": self.scaler.state_dict()}
        write_tensors(path, tensors, "checkpoint", FORMAT_VERSION, header)

    def load(self, path: Path) -> None:
        header = read_header(path, "checkpoint", FORMAT_VERSION)
        groups: dict[str, dict[str, Tensor]] = {}
        for key, tensor in read_tensors(path).items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = tensor
        self.model.load_state_dict(groups.pop("model"))
        self.best_weights = groups.pop("best", {})
        for name, gradient in groups.pop("gradients", {}).items():  # of an update that straddles two epochs
            parameter = self.model.get_parameter(name)
            parameter.grad = torch.empty_like(parameter).copy_(gradient)
        # Files hold contiguous tensors, while the fused optimiser reads its moments in each parameter's own layout.
        parameters = self.optimizer.param_groups[0]["params"]
        state = {
            int(index): {
                name: torch.empty_like(parameters[int(index)]).copy_(tensor) if tensor.ndim else tensor
                for name, tensor in moments.items()
            }
            for index, moments in groups.items()
        }
        self.optimizer.load_state_dict({"state": state, "param_groups": self.optimizer.state_dict()["param_groups"]})
        if header["scaler"]:
            self.scaler.load_state_dict(header["scaler"])
        self.progress = Progress(**header["progress"])
