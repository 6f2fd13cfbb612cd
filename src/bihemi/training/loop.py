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

from bihemi.errors import BihemiError, one_line
from bihemi.progress import with_progress
from bihemi.training.config import Schedule
from bihemi.training.devices import CPU, is_out_of_memory, precisions
from bihemi.training.loader import Batch, load_ahead
from bihemi.training.run import Run, Tally
from bihemi.training.step import NotFinite, check_weights, train_step, update

log = logging.getLogger(__name__)

_RARE_SHARE = 0.02  # of an epoch's batches may be left out for not being finite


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
        cause = "out of memory" if "out of memory" in str(error) else f"probably out of memory ({one_line(error)})"
        raise BihemiError(f"{name}: {cause}; use {remedy}") from error


def _pass_over_data(run: Run, task: Task, schedule: Schedule, seed: int, name: str) -> list[float]:
    """Train on the next epoch's batches, and return the losses of those that were learnt from."""
    epoch = len(run.progress.history)
    rng = np.random.default_rng([seed, epoch, 0])
    torch.manual_seed(int(rng.integers(2**62)))
    stage, within = schedule.stage_at(epoch)
    if epoch and not within:
        run.begin_stage(stage)
    plan, losses = task.plan(epoch, rng), []
    run.tally.tolerated = max(Tally.tolerated, int(_RARE_SHARE * len(plan)))
    run.model.train()
    with epoch_batches(task, plan, (seed, epoch), stage, run.device) as batches:
        bar = with_progress(batches, f"{name} epoch {epoch + 1}", len(plan), at_once=False)
        for step, batch in enumerate(bar):
            plateau = stage.learning_rate * run.progress.rate_factor
            run.set_rate(stage.rate(within, step, len(plan)) if stage.decay == "cosine" else plateau)
            if batch is not None:
                losses.append(train_step(run, task.loss, batch, stage))
    if within + 1 == stage.epochs and 0 < run.progress.batches < stage.accumulate:
        update(run, stage)  # or a stage this short would have learnt nothing
    run.tally.note_scale(run.scaler.get_scale())
    return [loss for loss in losses if not math.isnan(loss)]


def _train_epoch(run: Run, task: Task, schedule: Schedule, seed: int, name: str) -> dict[str, Any]:
    """Train for an epoch, and return its loss and the counts of what overflowed."""
    epoch, tally = len(run.progress.history) + 1, Tally()
    run.tally = tally
    losses = _pass_over_data(run, task, schedule, seed, name)
    # A short epoch can be lost whole while the scaler is still finding its scale. It is repeated, so that a network
    # that never learns ends in NotFinite, and is not stored.
    while (tally.bad_batches and not losses) or 0 < tally.updates == tally.skipped_updates:
        losses = _pass_over_data(run, task, schedule, seed, name)
    check_weights(run)
    if not losses:
        log.warning("%s: epoch %d had nothing to learn from", name, epoch)
    if count := tally.bad_batches:
        what = "1 batch" if count == 1 else f"{count} batches"
        log.warning("%s: epoch %d skipped %s whose loss or gradient was not finite", name, epoch, what)
    counts = {"bad_batches": tally.bad_batches, "skipped_updates": tally.skipped_updates}
    record = {"epoch": epoch, "loss": math.fsum(losses) / len(losses) if losses else math.nan}
    return record | {key: count for key, count in counts.items() if count}


def safer_precision(run: Run, schedule: Schedule, problem: str) -> str:
    """The precision to go on in after `problem`. If the schedule allows none, raise an error that says why."""
    allowed = precisions(run.device, schedule.precision)
    if safer := allowed[allowed.index(run.precision) + 1 :]:
        return safer[0]
    if run.precision == "fp32":
        raise BihemiError(f"{problem}, in full precision; lower learning_rate")
    raise BihemiError(
        f"{problem}, and since you chose precision={run.precision}, no safer one is tried; "
        "set precision=fp32, or auto, which changes to a safer one by itself"
    )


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
    about: Callable[[dict[str, Tensor]], object] = lambda weights: None,
    on_epoch: Callable[[list[dict[str, Any]]], None] | None = None,
    memory_remedy: str = "a smaller batch_size",
) -> list[dict[str, Any]]:
    """Train `model` in place, leave it in evaluation mode, and return one record per epoch.

    With a `checkpoint` the run is saved there after every epoch and resumed from it; the caller deletes it once the
    result is stored. `about` gives JSON for its header. Seed torch before building the model. `on_epoch` receives the
    history so far.

    If half precision keeps overflowing under `precision="auto"`, the epoch is begun again in a safer precision, and
    the records from then on name it.
    """
    allowed = precisions(device, schedule.precision)
    with explaining_memory_errors(name, memory_remedy):
        run = Run(model, schedule, device)
        if checkpoint and checkpoint.exists():
            run.load(checkpoint)
            log.info("%s: resuming after epoch %d", name, len(run.progress.history))
            if taken := run.progress.history[-1].get("precision"):
                run.use_precision(taken if taken in allowed else allowed[-1])
        while len(history := run.progress.history) < schedule.epochs:
            if run.progress.stale_epochs >= schedule.stop_after:
                break
            started, before = time.perf_counter(), run.state() if run.precision != allowed[-1] else None
            try:
                record = _train_epoch(run, task, schedule, seed, name)
            except NotFinite as cause:
                problem = f"{name}: in epoch {len(history) + 1}, {cause}"
                safer = safer_precision(run, schedule, problem)
                log.warning("%s; beginning that epoch again in %s instead of %s", problem, safer, run.precision)
                assert before is not None
                run.restore(*before)
                run.use_precision(safer)
                continue
            with torch.no_grad():
                record |= task.validate(model.eval(), device)
            record |= {"precision": run.precision} if run.precision != allowed[0] else {}
            history.append(record | {"seconds": time.perf_counter() - started})
            if schedule.decay == "plateau":
                _follow_plateau(run, schedule, record["validation_loss"])
            if checkpoint:
                run.save(checkpoint, about(model.state_dict()))
            if on_epoch:
                on_epoch(history)
    if all(math.isnan(epoch["loss"]) for epoch in history):
        raise BihemiError(f"{name}: no epoch had anything to learn from; check the data and the recipe")
    if run.best_weights:
        model.load_state_dict(run.best_weights)
    model.eval()
    return history
