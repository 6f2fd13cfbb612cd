"""A run is a network in training, with its optimiser. From its checkpoint it goes on as if nothing had happened."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bihemi.storage.tensors import read_header, read_tensors, write_tensors
from bihemi.training.allocator import keep_freed_memory
from bihemi.training.config import Schedule, stages_by_epoch
from bihemi.training.devices import precisions

CHECKPOINT_VERSION = 1


@dataclass
class Progress:
    """This is how far a run has come. It is stored in the checkpoint's header."""

    history: list[dict[str, Any]] = field(default_factory=list)  # one entry per finished epoch
    rate_factor: float = 1.0  # by which the plateau schedule has lowered the learning rate
    best_loss: float = float("inf")  # the lowest validation loss under that schedule
    stale_epochs: int = 0  # since that loss
    batches: int = 0  # learnt from in this stage


@dataclass
class Tally:
    """A tally counts how much of an epoch's work was lost to numbers that were not finite."""

    tolerated: int = 2  # more bad batches than this are no longer rare
    bad_batches: int = 0
    updates: int = 0  # that were due, whether made or skipped
    skipped_updates: int = 0  # by the gradient scaler
    scale: float = 0.0  # the scaler's, when it was last read

    def note_scale(self, scale: float) -> None:
        """Count a skipped update if the scaler's scale has fallen.

        The scaler does not tell when it skips an update, but it halves its scale each time.
        """
        if scale < self.scale:
            self.skipped_updates += 1
        self.scale = scale


class Run:
    """A run moves `model` to `device`, and holds all that changes while it trains there."""

    def __init__(self, model: nn.Module, schedule: Schedule, device: torch.device) -> None:
        if device.type != "cuda":
            keep_freed_memory()
        self.model = model.to(device)
        self.device = device
        self.forward: Any = torch.compile(model) if schedule.compile is True else model
        self.norms = [layer for layer in model.modules() if getattr(layer, "track_running_stats", False)]
        self.progress = Progress()
        self.best_weights: dict[str, Tensor] = {}  # only the plateau schedule keeps any
        self.stages = stages_by_epoch(schedule)
        self.begin_stage(self.stages[0])
        self.use_precision(precisions(device, schedule.precision)[0])

    def begin_stage(self, stage: Schedule) -> None:
        """Drop any gathered gradients, and take a fresh optimiser with the stage's settings."""
        self.model.zero_grad()
        self.progress.batches = 0
        self.stage_rate = stage.learning_rate
        self.optimizer = torch.optim.AdamW(
            [parameter for parameter in self.model.parameters() if parameter.requires_grad],
            lr=stage.learning_rate,
            eps=stage.adam_eps,
            weight_decay=stage.weight_decay,
            fused=self.device.type in ("cuda", "cpu"),
        )

    @property
    def parameters(self) -> list[Tensor]:
        """Return the parameters that the optimiser changes, in the order by which it numbers them."""
        return [parameter for group in self.optimizer.param_groups for parameter in group["params"]]

    def set_rate(self, rate: float) -> None:
        """Set the learning rate.

        A parameter group that began with another rate than its stage's stays at that multiple of `rate`.
        """
        for group in self.optimizer.param_groups:
            multiple = group.setdefault("rate_multiple", group["lr"] / self.stage_rate)
            group["lr"] = rate * multiple

    def use_precision(self, precision: str) -> None:
        """Compute in this precision from now on, with a fresh gradient scaler and a fresh tally.

        Only fp16 needs its gradients scaled. Those that wait for an update carry the old scale, and are dropped.
        """
        self.precision = precision
        is_scaled = precision == "fp16"
        self.scaler = torch.amp.GradScaler(self.device.type if is_scaled else "cpu", enabled=is_scaled)
        self.tally = Tally()
        self.model.zero_grad()

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return a copy on the CPU of what a checkpoint holds: its tensors and its header.

        A tensor is named `section/name`. The sections are `model`, `best`, `gradients` and, for the optimiser's state
        of each parameter, that parameter's number.
        """
        gradients = {name: each.grad for name, each in self.model.named_parameters() if each.grad is not None}
        sections = {"model": self.model.state_dict(), "best": self.best_weights, "gradients": gradients}
        for number, moments in self.optimizer.state_dict()["state"].items():
            sections[str(number)] = moments
        tensors = {}
        for section, named in sections.items():
            for name, tensor in named.items():
                tensors[f"{section}/{name}"] = tensor.detach().to("cpu", copy=True)
        return tensors, {"progress": asdict(self.progress), "scaler": self.scaler.state_dict()}

    def restore(self, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
        """Put the run back to what `state` returned."""
        epochs_done = len(header["progress"]["history"])
        self.begin_stage(self.stages[min(epochs_done, len(self.stages) - 1)])
        sections: dict[str, dict[str, Tensor]] = {}
        for key, tensor in tensors.items():
            section, _, name = key.partition("/")
            sections.setdefault(section, {})[name] = tensor
        self.model.load_state_dict(sections.pop("model"))
        self.best_weights = sections.pop("best", {})
        for name, gradient in sections.pop("gradients", {}).items():  # of an update that straddles two epochs
            parameter = self.model.get_parameter(name)
            parameter.grad = torch.empty_like(parameter).copy_(gradient)
        self._restore_optimizer(sections)
        if header["scaler"]:
            self.scaler.load_state_dict(header["scaler"])
        self.progress = Progress(**header["progress"])

    def _restore_optimizer(self, sections: dict[str, dict[str, Tensor]]) -> None:
        """Give the optimiser its state, from a section for each parameter's number."""
        parameters = self.parameters
        state = {}
        for section, moments in sections.items():
            number = int(section)
            # Files hold contiguous tensors, while the fused optimiser reads its moments in each parameter's own layout.
            state[number] = {
                name: torch.empty_like(parameters[number]).copy_(tensor) if tensor.ndim else tensor.clone()
                for name, tensor in moments.items()
            }
        self.optimizer.load_state_dict({"state": state, "param_groups": self.optimizer.state_dict()["param_groups"]})

    def save(self, path: Path, about: object = None) -> None:
        """Write a checkpoint. `about` is any JSON that the caller wants in its header."""
        tensors, header = self.state()
        write_tensors(path, tensors, "checkpoint", CHECKPOINT_VERSION, header | {"about": about})

    def load(self, path: Path) -> None:
        """Put the run back to the checkpoint at `path`."""
        header = read_header(path, "checkpoint", CHECKPOINT_VERSION)
        self.restore(read_tensors(path), header)
