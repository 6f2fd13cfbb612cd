"""The one training loop. What is learnt, and from what, is the business of a `Task`."""

import logging
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from bihemi.errors import BihemiError, one_line
from bihemi.training.checkpoints import Run
from bihemi.training.config import Schedule
from bihemi.training.devices import CPU, autocast, compute_dtype, is_out_of_memory, keep_freed_memory
from bihemi.training.loader import Batch, load_ahead

log = logging.getLogger(__name__)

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

    def loss(self, model: Any, batch: Batch, stage: Any) -> Tensor:
        """The scalar to minimise. The batch is on the model's device, and `stage` is the schedule now in force."""

    def validate(self, model: Any, device: torch.device) -> dict[str, float]:
        """Scores after an epoch, or {}. The plateau schedule follows `validation_loss`."""


def shuffled_batches(rows: np.ndarray, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Every row once. A last batch of under half the size joins the others, for batch norm's sake."""
    order = rng.permutation(rows)
    full, rest = divmod(len(order), batch_size)
    count = max(1, full + (rest >= max(2, batch_size / 2)))
    return np.array_split(order, count) if len(order) else []


def _make_batch(task: Task, plan: Sequence[Any], seed: tuple[int, ...], step: int) -> Batch | None:
    return task.batch(plan[step], np.random.default_rng([*seed, step + 1]))


def _optimizer(model: nn.Module, schedule: Schedule, device: torch.device) -> torch.optim.Optimizer:
    return torch.optim.AdamW(
        [parameter for parameter in model.parameters() if parameter.requires_grad],
        lr=schedule.learning_rate,
        eps=schedule.adam_eps,
        weight_decay=schedule.weight_decay,
        fused=device.type in ("cuda", "cpu"),
    )


def start_run(model: nn.Module, schedule: Schedule, device: torch.device) -> Run:
    if device.type == "cuda":
        torch.backends.cudnn.benchmark = True
    else:
        keep_freed_memory()
    model.to(device)
    optimizer = _optimizer(model, schedule, device)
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


def _update(run: Run, schedule: Schedule) -> None:
    if schedule.clip_norm:
        run.scaler.unscale_(run.optimizer)
        nn.utils.clip_grad_norm_(run.model.parameters(), schedule.clip_norm)
    if schedule.keras_eps:
        group, updates = run.optimizer.param_groups[0], max(1, run.progress.batches // schedule.accumulate)
        group["eps"] = schedule.adam_eps / math.sqrt(1 - group["betas"][1] ** updates)
    run.scaler.step(run.optimizer)
    run.scaler.update()
    run.optimizer.zero_grad()
    if after_update := getattr(run.model, "after_update", None):
        with torch.no_grad():
            after_update()


def train_step(run: Run, forward: Any, task: Task, batch: Batch, device: torch.device, schedule: Schedule) -> Tensor:
    """Learn from one batch, and update the weights if it completes their number. Nothing here waits for the device."""
    with autocast(device, schedule.precision):
        loss = task.loss(forward, tuple(tensor.to(device, non_blocking=True) for tensor in batch), schedule)
    run.scaler.scale(loss / schedule.accumulate).backward()
    run.progress.batches += 1
    if run.progress.batches % schedule.accumulate == 0:
        _update(run, schedule)
    return loss.detach()


def epoch_batches(
    task: Task, plan: Sequence[Any], seed: tuple[int, ...], schedule: Schedule, device: torch.device
) -> closing[Generator[Batch | None, None, None]]:
    workers = schedule.loader_workers if schedule.loader_workers >= 0 else 2 * (device.type == "cuda")
    return closing(load_ahead(partial(_make_batch, task, plan, seed), len(plan), workers, device))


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
    stage, within = schedule.stage_at(epoch)
    if epoch and not within:
        run.optimizer.zero_grad()
        run.optimizer, run.progress.batches = _optimizer(run.model, stage, device), 0
    plan, total, taken = task.plan(epoch, rng), torch.zeros((), device=device), 0
    run.optimizer.param_groups[0].update(eps=stage.adam_eps, weight_decay=stage.weight_decay)  # also when resuming
    run.model.train()
    with epoch_batches(task, plan, (seed, epoch), stage, device) as batches:
        bar = tqdm(batches, f"{name} epoch {epoch + 1}", len(plan), leave=False, disable=None, delay=2)
        for step, batch in enumerate(bar):
            plateau = stage.learning_rate * run.progress.rate_factor
            run.optimizer.param_groups[0]["lr"] = (
                stage.rate(within, step, len(plan)) if stage.decay == "cosine" else plateau
            )
            if batch is not None:
                total += train_step(run, forward, task, batch, device, stage)
                taken += 1
            if ((step + 1) % _STEPS_BETWEEN_CHECKS == 0 or step + 1 == len(plan)) and not total.isfinite():
                raise BihemiError(
                    f"{name}: the loss is not finite in epoch {epoch + 1}; lower learning_rate or set precision=fp32"
                )
    if within + 1 == stage.epochs and 0 < run.progress.batches < stage.accumulate:
        _update(run, stage)  # or a stage this short would have learnt nothing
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
