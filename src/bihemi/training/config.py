"""Configurations are frozen dataclasses, so that stored models load without pydantic, as the kernel needs."""

import dataclasses
import typing
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from bihemi.errors import require

C = TypeVar("C")


@dataclass(frozen=True)
class Schedule:
    """How the loop optimises. A task's recipe extends this class or holds one."""

    epochs: int = 24
    batch_size: int = 32
    learning_rate: float = 1e-3
    weight_decay: float = 1e-5
    adam_eps: float = 1e-4
    # cosine: decay to zero, step by step, and keep the last weights.
    # plateau: follow the validation loss, and keep the weights that had the lowest.
    decay: Literal["cosine", "plateau"] = "cosine"
    halve_after: int = 5
    stop_after: int = 20
    precision: Literal["auto", "fp32", "fp16", "bf16"] = "auto"  # auto: fp16 on CUDA, fp32 on the CPU
    compile: bool = False
    loader_workers: int = -1  # -1: two on CUDA, none on the CPU

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "learning_rate", "adam_eps", "halve_after", "stop_after"):
            require(getattr(self, name) > 0, f"{name} must be above 0")
        require(self.weight_decay >= 0, "weight_decay must not be negative")
        require(self.loader_workers >= -1, "loader_workers must be -1 or more")


def restore(cls: type[C], stored: dict[str, Any]) -> C:
    """Rebuild a configuration from the JSON of its `dataclasses.asdict`. Keys added since take their defaults."""
    hints = typing.get_type_hints(cls)

    def revive(name: str, value: Any) -> Any:
        hint = hints.get(name)
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            return restore(hint, value)
        return tuple(value) if isinstance(value, list) else value

    return cls(**{name: revive(name, value) for name, value in stored.items()})


def changed_values(config: Any) -> dict[str, Any]:
    """The values that differ from the defaults. Fingerprints use these, so a new key leaves old ones as they were."""
    changed = {}
    for field in dataclasses.fields(config):
        value = getattr(config, field.name)
        if dataclasses.is_dataclass(value):
            if inner := changed_values(value):
                changed[field.name] = inner
        elif value != field.default:
            changed[field.name] = value
    return changed
