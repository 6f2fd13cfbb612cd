"""A network in training, with its optimiser; and its checkpoint, from which it goes on as if nothing had happened."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bihemi.storage.tensors import read_header, read_tensors, write_tensors
from bihemi.training.allocator import keep_freed_memory
from bihemi.training.config import Schedule
from bihemi.training.devices import precisions

CHECKPOINT_VERSION = 1


@dataclass
class Progress:
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry per finished epoch
    rate_factor: float = 1.0
    best_loss: float = float("inf")
    stale_epochs: int = 0
    batches: int = 0  # learnt from in this stage


@dataclass
class Tally:
    """How much of an epoch's work was lost to numbers that were not finite."""

    tolerated: int = 2  # more bad batches than this are no longer rare
    bad_batches: int = 0
    updates: int = 0  # that were due, whether made or skipped
    skipped_updates: int = 0  # by the gradient scaler
    scale: float = 0.0  # the scaler's, when it was last read

    def note_scale(self, scale: float) -> None:
        """The scaler does not tell when it skips an update, but it halves its scale each time."""
        self.skipped_updates += scale < self.scale
        self.scale = scale


class Run:
    """Moves `model` to `device`, and holds all that changes while it trains there."""

    def __init__(self, model: nn.Module, schedule: Schedule, device: torch.device) -> None:
        if device.type == "cuda":
            torch.backends.cudnn.benchmark = True
        else:
            keep_freed_memory()
        self.model, self.device = model.to(device), device
        self.forward: Any = torch.compile(model) if schedule.compile is True else model
        self.norms = [layer for layer in model.modules() if getattr(layer, "track_running_stats", False)]
        self.progress, self.best_weights = Progress(), dict[str, Tensor]()
        self.stages = [stage for stage in schedule.in_stages() for _ in range(stage.epochs)]  # by epoch
        self.begin_stage(self.stages[0])
        self.use_precision(precisions(device, schedule.precision)[0])

    def begin_stage(self, stage: Schedule) -> None:
        """Take a fresh optimiser."""
        self.model.zero_grad()
        self.progress.batches, self.stage_rate = 0, stage.learning_rate
        self.optimizer = torch.optim.AdamW(
            [parameter for parameter in self.model.parameters() if parameter.requires_grad],
            lr=stage.learning_rate,
            eps=stage.adam_eps,
            weight_decay=stage.weight_decay,
            fused=self.device.type in ("cuda", "cpu"),
        )

    @property
    def parameters(self) -> list[Tensor]:
        """Those that the optimiser changes, in the order by which it numbers them."""
        return [parameter for group in self.optimizer.param_groups for parameter in group["params"]]

    def set_rate(self, rate: float) -> None:
        """A parameter group that began with another rate than its stage's stays at that multiple of `rate`."""
        for group in self.optimizer.param_groups:
            group["lr"] = rate * group.setdefault("rate_multiple", group["lr"] / self.stage_rate)

    def use_precision(self, precision: str) -> None:
        """Only fp16 needs its gradients scaled. Those that wait for an update carry the old scale, and are dropped."""
        self.precision, scaled = precision, precision == "fp16"
        self.scaler, self.tally = torch.amp.GradScaler(self.device.type if scaled else "cpu", enabled=scaled), Tally()
        self.model.zero_grad()

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """A copy on the CPU of what a checkpoint holds: its tensors and its header."""
        groups = {"model": self.model.state_dict(), "best": self.best_weights}
        groups["gradients"] = {name: p.grad for name, p in self.model.named_parameters() if p.grad is not None}
        groups |= {str(index): state for index, state in self.optimizer.state_dict()["state"].items()}
        tensors = {
            f"{group}/{name}": tensor.detach().to("cpu", copy=True)
            for group, named in groups.items()
            for name, tensor in named.items()
        }
        return tensors, {"progress": asdict(self.progress), "scaler": self.scaler.state_dict()}

    def restore(self, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
        self.begin_stage(self.stages[min(len(header["progress"]["history"]), len(self.stages) - 1)])
        groups: dict[str, dict[str, Tensor]] = {}
        for key, tensor in tensors.items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = tensor
        self.model.load_state_dict(groups.pop("model"))
        self.best_weights = groups.pop("best", {})
        for name, gradient in groups.pop("gradients", {}).items():  # of an update that straddles two epochs
            parameter = self.model.get_parameter(name)
            parameter.grad = torch.empty_like(parameter).copy_(gradient)
        # Files hold contiguous tensors, while the fused optimiser reads its moments in each parameter's own layout.
        parameters = self.parameters
        state = {
            int(index): {
                name: torch.empty_like(parameters[int(index)]).copy_(tensor) if tensor.ndim else tensor.clone()
                for name, tensor in moments.items()
            }
            for index, moments in groups.items()
        }
        self.optimizer.load_state_dict({"state": state, "param_groups": self.optimizer.state_dict()["param_groups"]})
        if header["scaler"]:
            self.scaler.load_state_dict(header["scaler"])
        self.progress = Progress(**header["progress"])

    def save(self, path: Path, about: object = None) -> None:
        tensors, header = self.state()
        write_tensors(path, tensors, "checkpoint", CHECKPOINT_VERSION, header | {"about": about})

    def load(self, path: Path) -> None:
        header = read_header(path, "checkpoint", CHECKPOINT_VERSION)
        self.restore(read_tensors(path), header)
