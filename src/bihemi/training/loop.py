"""The one training loop. What is learnt, and from what, is the business of a `Task`."""

import logging
import math
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from bihemi.errors import BihemiError, one_line
from bihemi.training.checkpoints import Run
from bihemi.training.config import Schedule
from bihemi.training.devices import CPU, autocast, compute_dtype, is_out_of_memory, keep_freed_memory

log = logging.getLogger(__name__)

Batch = tuple[Tensor, ...]
# Reading the loss makes the host wait for the GPU, so it is read rarely.
_STEPS_BETWEEN_CHECKS = 100


class Task(Protocol):
    """All randomness comes from the generators passed in, or from torch's global one inside `loss`.

    That is what makes a run the same when it is resumed, and for any number of loader workers.
    """

    def plan(self, epoch: int, rng: np.random.Generator) -> Sequence[Any]:
        """One item per step, usually an array of row numbers; see `shuffled_batches`."""

    def batch(self, item: Any, rng: np.random.Generator) -> Batch | None:
        """Load and augment one step's tensors on the CPU; None skips the step. May run in a worker process."""

    def loss(self, model: Any, batch: Batch) -> Tensor:
        """The scalar to minimise. The batch is on the model's device."""

    def validate(self, model: Any, device: torch.device) -> dict[str, float]:
        """Scores after an epoch, or {}. The plateau schedule follows `validation_loss`."""


def shuffled_batches(rows: np.ndarray, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Every row once. A last batch of under half the size joins the others, for batch norm's sake."""
    order = rng.permutation(rows)
    full, rest = divmod(len(order), batch_size)
    count = max(1, full + (rest >= max(2, batch_size / 2)))
    return np.array_split(order, count) if len(order) else []


class _Steps(Dataset[Batch | BihemiError | None]):
    def __init__(self, task: Task, plan: Sequence[Any], seed: tuple[int, ...]) -> None:
        self.task, self.plan, self.seed = task, plan, seed

    def __len__(self) -> int:
        return len(self.plan)

    def __getitem__(self, step: int) -> Batch | BihemiError | None:
        try:
            return self.task.batch(self.plan[step], np.random.default_rng([*self.seed, step + 1]))
        except BihemiError as error:  # raised in a worker, it would come back wrapped in a traceback
            return error


def _loader(steps: _Steps, workers: int, device: torch.device) -> DataLoader[Any]:
    if workers < 0:
        workers = 2 if device.type == "cuda" else 0
    if multiprocessing.current_process().daemon:  # such as a Dask worker, which may not have children
        workers = 0
    return DataLoader(
        steps,
        batch_size=None,
        num_workers=workers,
        pin_memory=device.type == "cuda",
        multiprocessing_context=("fork" if sys.platform == "linux" else "spawn") if workers else None,
        generator=torch.Generator(),  # leaves the global generator to dropout
    )


def start_run(model: nn.Module, schedule: Schedule, device: torch.device) -> Run:
    if device.type == "cuda":
        torch.backends.cudnn.benchmark = True
    else:
        keep_freed_memory()
    model.to(device)
    optimizer = torch.optim.AdamW(
        [parameter for parameter in model.parameters() if parameter.requires_grad],
        lr=schedule.learning_rate,
        eps=schedule.adam_eps,
        weight_decay=schedule.weight_decay,
        fused=device.type in ("cuda", "cpu"),
    )
    scaled = compute_dtype(device, schedule.precision) == torch.float16
    return Run(model, optimizer, torch.amp.GradScaler(device.type if scaled else "cpu", enabled=scaled))


class _CompiledOrEager:
    """A compiled model that turns into the plain one, with a message, if the compiler fails."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.compiled: Callable[..., Any] | None = torch.compile(model)

    def __call__(self, *inputs: Any) -> Any:
        if self.compiled is not None:
            try:
                return self.compiled(*inputs)
            except Exception as error:  # a missing C++ compiler or Triton shows up as one of many types
                if is_out_of_memory(error):
                    raise
                log.warning("torch.compile failed (%s); going on without it", one_line(error))
                self.compiled = None
        return self.model(*inputs)


def train_step(run: Run, forward: Any, task: Task, batch: Batch, device: torch.device, precision: str) -> Tensor:
    """One update. Nothing here waits for the device."""
    with autocast(device, precision):
        loss = task.loss(forward, tuple(tensor.to(device, non_blocking=True) for tensor in batch))
    run.scaler.scale(loss).backward()
    run.scaler.step(run.optimizer)
    run.scaler.update()
    run.optimizer.zero_grad()
    return loss.detach()


@contextmanager
def explaining_memory_errors(name: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise BihemiError(f"{name}: out of memory; use {remedy}") from error


def _train_epoch(
    run: Run, forward: Any, task: Task, schedule: Schedule, device: torch.device, seed: int, name: str
) -> float:
    epoch = len(run.progress.history)
    rng = np.random.default_rng([seed, epoch, 0])
    torch.manual_seed(int(rng.integers(2**62)))
    steps = _Steps(task, task.plan(epoch, rng), (seed, epoch))
    total, taken = torch.zeros((), device=device), 0
    run.model.train()
    loader = _loader(steps, schedule.loader_workers, device)
    for step, batch in enumerate(tqdm(loader, desc=f"{name} epoch {epoch + 1}", leave=False, disable=None, delay=2)):
        if isinstance(batch, BihemiError):
            raise batch
        cosine = (1 + math.cos(math.pi * (epoch + step / len(steps)) / schedule.epochs)) / 2
        factor = cosine if schedule.decay == "cosine" else run.progress.rate_factor
        run.optimizer.param_groups[0]["lr"] = schedule.learning_rate * factor
        if batch is not None:
            total += train_step(run, forward, task, batch, device, schedule.precision)
            taken += 1
        if ((step + 1) % _STEPS_BETWEEN_CHECKS == 0 or step + 1 == len(steps)) and not total.isfinite():
            raise BihemiError(
                f"{name}: the loss is not finite in epoch {epoch + 1}; lower learning_rate or set precision=fp32"
            )
    if not all(parameter.isfinite().all() for parameter in run.model.parameters()):
        raise BihemiError(f"{name}: the weights are not finite after epoch {epoch + 1}; lower learning_rate")
    if not taken:
        log.warning("%s: epoch %d had nothing to learn from", name, epoch + 1)
    return total.item() / taken if taken else math.nan


def _follow_plateau(run: Run, schedule: Schedule, loss: float) -> None:
    progress = run.progress
    if loss < progress.best_loss:
        progress.best_loss, progress.stale_epochs = loss, 0
        run.best_weights = {name: tensor.detach().clone() for name, tensor in run.model.state_dict().items()}
    else:
        progress.stale_epochs += 1
        if progress.stale_epochs % schedule.halve_after == 0:
            progress.rate_factor /= 2


def fit(
    model: nn.Module,
    task: Task,
    schedule: Schedule,
    *,
    name: str,
    seed: int,
    device: torch.device = CPU,
    checkpoint: Path | None = None,
    on_epoch: Callable[[list[dict[str, float]]], None] | None = None,
    memory_remedy: str = "a smaller batch_size",
) -> list[dict[str, float]]:
    """Train `model` in place, leave it in evaluation mode, and return one record per epoch.

    With a `checkpoint` the run is saved there after every epoch and resumed from it; the caller deletes it once the
    result is stored. Seed torch before building the model. `on_epoch` receives the history so far.
    """
    with explaining_memory_errors(name, memory_remedy):
        run = start_run(model, schedule, device)
        if checkpoint and checkpoint.exists():
            run.load(checkpoint)
            log.info("%s: resuming after epoch %d", name, len(run.progress.history))
        forward = _CompiledOrEager(model) if schedule.compile else model
        history = run.progress.history
        while len(history) < schedule.epochs and run.progress.stale_epochs < schedule.stop_after:
            started = time.perf_counter()
            loss = _train_epoch(run, forward, task, schedule, device, seed, name)
            with torch.no_grad():
                scores = task.validate(model.eval(), device)
            history.append(
                {"epoch": len(history) + 1, "loss": loss, **scores, "seconds": time.perf_counter() - started}
            )
            if schedule.decay == "plateau":
                _follow_plateau(run, schedule, scores["validation_loss"])
            if checkpoint:
                run.save(checkpoint)
            if on_epoch:
                on_epoch(history)
    if all(math.isnan(epoch["loss"]) for epoch in history):
        raise BihemiError(f"{name}: no epoch had anything to learn from; check the data and the recipe")
    if run.best_weights:
        model.load_state_dict(run.best_weights)
    model.eval()
    return history
