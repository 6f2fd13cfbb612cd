"""Configurations are frozen dataclasses, so that stored models load without pydantic, as the kernel needs."""

import dataclasses
import math
import typing
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

from bihemi.errors import require

C = TypeVar("C")
S = TypeVar("S", bound="Schedule")


@dataclass(frozen=True)
class Schedule:
    """A schedule says how the loop optimises. A task's recipe extends this class or holds one."""

    epochs: int = 24
    batch_size: int = 32
    learning_rate: float = 1e-3
    weight_decay: float = 1e-5
    adam_eps: float = 1e-4
    # cosine: decay to `final_learning_rate`, and keep the last weights.
    # plateau: follow the validation loss, and keep the weights that had the lowest.
    decay: Literal["cosine", "plateau"] = "cosine"
    halve_after: int = 5  # epochs on a plateau, after which the rate is halved
    stop_after: int = 20  # epochs on a plateau, after which training ends
    precision: Literal["auto", "fp32", "fp16", "bf16"] = "auto"  # auto: see `devices.precisions`
    compile: bool | Literal["auto"] = False  # auto means no
    loader_workers: int = -1  # -1: two on CUDA, none on the CPU
    warmup_epochs: int = 0
    final_learning_rate: float = 0.0
    rate_changes_each: Literal["batch", "epoch"] = "batch"
    accumulate: int = 1  # batches per update, counted across epochs
    clip_norm: float = 0.0  # of an update's gradient; 0 leaves it alone
    keras_eps: bool = False  # add adam_eps before the bias correction, as Keras does

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "learning_rate", "adam_eps", "halve_after", "stop_after", "accumulate"):
            require(getattr(self, name) > 0, f"{name} must be above 0")
        for name in ("weight_decay", "warmup_epochs", "final_learning_rate", "clip_norm"):
            require(getattr(self, name) >= 0, f"{name} must not be negative")
        require(self.final_learning_rate <= self.learning_rate, "final_learning_rate must not exceed learning_rate")
        require(self.loader_workers >= -1, "loader_workers must be -1 or more")

    def in_stages(self) -> "list[Self]":
        """Return the schedules that follow each other, each with a fresh optimiser.

        Their epochs add up to this one's.
        """
        return [self]

    def stage_at(self, epoch: int) -> "tuple[Self, int]":
        """Return the stage that holds this epoch, and the epoch's number within it. Both count from 0."""
        for stage in self.in_stages():
            if epoch < stage.epochs:
                return stage, epoch
            epoch -= stage.epochs
        raise IndexError("the last stage is over")

    def rate(self, epoch: int, batch: int, n_batches: int) -> float:
        """Return the learning rate for one of an epoch's `n_batches` batches. Epochs and batches count from 0.

        It rises straight over the warm-up, and then falls along half a cosine. If it changes each epoch, the last epoch
        has the final rate.
        """
        warmup = min(self.warmup_epochs, self.epochs - 1)
        if self.rate_changes_each == "epoch":
            risen = (epoch + 1) / (warmup + 1)
            fallen = (epoch - warmup) / max(1, self.epochs - 1 - warmup)
        else:
            risen = (epoch + (batch + 1) / n_batches) / max(1, warmup)
            fallen = (epoch + batch / n_batches - warmup) / (self.epochs - warmup)
        if epoch < warmup:
            return self.learning_rate * risen
        span = self.learning_rate - self.final_learning_rate
        return self.final_learning_rate + span * ((1 + math.cos(math.pi * fallen)) / 2)


def stages_by_epoch(schedule: S) -> list[S]:
    """Return the stage that is in force in each of the schedule's epochs."""
    stages = []
    for stage in schedule.in_stages():
        stages += [stage] * stage.epochs
    return stages


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of `base` with these changes. A table that both have is merged key by key, at any depth."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both_tables else value
    return merged


def restore(cls: type[C], stored: dict[str, Any]) -> C:
    """Rebuild a configuration from the JSON of its `dataclasses.asdict`. Keys added since take their defaults."""
    hints = typing.get_type_hints(cls)

    def restore_value(name: str, value: Any) -> Any:
        hint = hints.get(name)
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            return restore(hint, value)
        return tuple(value) if isinstance(value, list) else value

    return cls(**{name: restore_value(name, value) for name, value in stored.items()})


def changed_values(config: Any) -> dict[str, Any]:
    """Return a configuration's values that differ from their defaults.

    Fingerprints are made of these, so a new key leaves old fingerprints as they were.
    """
    changed = {}
    for field in dataclasses.fields(config):
        value = getattr(config, field.name)
        if dataclasses.is_dataclass(value):
            inner = changed_values(value)
            if inner:
                changed[field.name] = inner
        elif value not in (field.default, {}):
            changed[field.name] = value
    return changed
