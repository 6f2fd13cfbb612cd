"""This is the one training loop. What is learnt, and from what, is the business of a `Task`."""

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
from bihemi.training.devices import CPU, gpu_settings, is_out_of_memory, precisions
from bihemi.training.loader import Batch, load_ahead
from bihemi.training.run import Run, Tally
from bihemi.training.step import NotFinite, check_weights, train_step, update

log = logging.getLogger(__name__)

_RARE_SHARE = 0.02  # of an epoch's batches may be left out for not being finite


class Task(Protocol):
    """A task gives the loop its batches, its loss and its scores.

    All its randomness must come from the generators passed in, or from torch's global one inside `loss`. That is what
    makes a run the same when it is resumed, and for any number of loader workers.
    """

    def plan(self, epoch: int, rng: np.random.Generator) -> Sequence[Any]:
        """Return one item for each step of the epoch, usually an array of row numbers; see `shuffled_batches`."""

    def batch(self, item: Any, rng: np.random.Generator) -> Batch | None:
        """Load and augment one step's tensors on the CPU, perhaps in a worker process. None skips the step."""

    def loss(self, model: Any, batch: Batch, stage: Any) -> Tensor:
        """Return the scalar to minimise. The batch is on the model's device, and `stage` is the schedule in force."""

    def validate(self, model: Any, device: torch.device) -> dict[str, float]:
        """Return the scores after an epoch, if there are any. The plateau schedule follows `validation_loss`."""


def shuffled_batches(rows: np.ndarray, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return these rows shuffled into batches of about `batch_size`, which differ in size by at most one.

    A remainder of under half a batch is spread over the others, for batch norm's sake.
    """
    order = rng.permutation(rows)
    if len(order) == 0:
        return []
    n_batches, remainder = divmod(len(order), batch_size)
    if remainder >= max(2, batch_size / 2):
        n_batches += 1
    return np.array_split(order, max(1, n_batches))


def _make_batch(task: Task, plan: Sequence[Any], seed: tuple[int, ...], step: int) -> Batch | None:
    """Make the batch of one step, with random numbers that depend on nothing but `seed` and `step`."""
    return task.batch(plan[step], np.random.default_rng([*seed, step + 1]))


def epoch_batches(
    task: Task, plan: Sequence[Any], seed: tuple[int, ...], schedule: Schedule, device: torch.device
) -> closing[Generator[Batch | None, None, None]]:
    """Return a context manager that gives the batches of `plan` in order, and ends the loader's workers afterwards."""
    workers = schedule.loader_workers
    if workers < 0:
        workers = 2 if device.type == "cuda" else 0
    make = partial(_make_batch, task, plan, seed)
    return closing(load_ahead(make, len(plan), workers, device))


@contextmanager
def explaining_memory_errors(name: str, remedy: str) -> Iterator[None]:
    """Turn running out of memory within the block into an error that names the job and the remedy."""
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
    stage, epoch_in_stage = schedule.stage_at(epoch)
    if epoch > 0 and epoch_in_stage == 0:
        run.begin_stage(stage)
    plan = task.plan(epoch, rng)
    run.tally.tolerated = max(Tally.tolerated, int(_RARE_SHARE * len(plan)))
    run.model.train()
    losses = []
    with epoch_batches(task, plan, (seed, epoch), stage, run.device) as batches:
        bar = with_progress(batches, f"{name} epoch {epoch + 1}", len(plan), at_once=False)
        for step, batch in enumerate(bar):
            if stage.decay == "cosine":
                run.set_rate(stage.rate(epoch_in_stage, step, len(plan)))
            else:
                run.set_rate(stage.learning_rate * run.progress.rate_factor)
            if batch is not None:
                losses.append(train_step(run, task.loss, batch, stage))
    stage_is_over = epoch_in_stage + 1 == stage.epochs
    first_update_waits = 0 < run.progress.batches < stage.accumulate
    if stage_is_over and first_update_waits:
        update(run, stage)  # or a stage this short would have learnt nothing
    run.tally.note_scale(run.scaler.get_scale())
    return [loss for loss in losses if not math.isnan(loss)]


def _train_epoch(run: Run, task: Task, schedule: Schedule, seed: int, name: str) -> dict[str, Any]:
    """Train for an epoch, and return its loss and the counts of what overflowed."""
    epoch = len(run.progress.history) + 1
    tally = Tally()
    run.tally = tally
    losses = _pass_over_data(run, task, schedule, seed, name)
    # A short epoch can be lost whole while the scaler is still finding its scale. It is repeated, so that a network
    # that never learns ends in NotFinite, and is not stored.
    while _is_lost_to_overflow(tally, losses):
        losses = _pass_over_data(run, task, schedule, seed, name)
    check_weights(run)
    if not losses:
        log.warning("%s: epoch %d had nothing to learn from", name, epoch)
    if tally.bad_batches:
        what = "1 batch" if tally.bad_batches == 1 else f"{tally.bad_batches} batches"
        log.warning("%s: epoch %d skipped %s whose loss or gradient was not finite", name, epoch, what)

    record = {"epoch": epoch, "loss": math.fsum(losses) / len(losses) if losses else math.nan}
    if tally.bad_batches:
        record["bad_batches"] = tally.bad_batches
    if tally.skipped_updates:
        record["skipped_updates"] = tally.skipped_updates
    return record


def _is_lost_to_overflow(tally: Tally, losses: list[float]) -> bool:
    """Return whether an epoch learnt nothing, because all its batches or all its updates were not finite."""
    all_batches_bad = tally.bad_batches > 0 and not losses
    all_updates_skipped = tally.updates > 0 and tally.skipped_updates == tally.updates
    return all_batches_bad or all_updates_skipped


def safer_precision(run: Run, schedule: Schedule, problem: str) -> str:
    """Return the precision to go on in after `problem`. If the schedule allows none, raise an error that says why."""
    allowed = precisions(run.device, schedule.precision)
    safer = allowed[allowed.index(run.precision) + 1 :]
    if safer:
        return safer[0]
    if run.precision == "fp32":
        raise BihemiError(f"{problem}, in full precision; lower learning_rate")
    raise BihemiError(
        f"{problem}, and since you chose precision={run.precision}, no safer one is tried; "
        "set precision=fp32, or auto, which changes to a safer one by itself"
    )


def _follow_plateau(run: Run, schedule: Schedule, loss: float) -> None:
    """Keep the weights if this validation loss is the lowest yet, and halve the rate when it has long been higher."""
    progress = run.progress
    if loss < progress.best_loss:
        progress.best_loss = loss
        progress.stale_epochs = 0
        run.best_weights = {name: tensor.detach().clone() for name, tensor in run.model.state_dict().items()}
    else:
        progress.stale_epochs += 1
        if progress.stale_epochs % schedule.halve_after == 0:
            progress.rate_factor /= 2


def _resume(run: Run, checkpoint: Path, name: str, allowed: list[str]) -> None:
    """Load the checkpoint. A run that had changed to a safer precision goes on in it, or in the safest allowed."""
    run.load(checkpoint)
    log.info("%s: resuming after epoch %d", name, len(run.progress.history))
    changed_to = run.progress.history[-1].get("precision")
    if changed_to:
        run.use_precision(changed_to if changed_to in allowed else allowed[-1])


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
            _resume(run, checkpoint, name, allowed)
        while len(run.progress.history) < schedule.epochs:
            if run.progress.stale_epochs >= schedule.stop_after:
                break
            started = time.perf_counter()
            has_safer_precision = run.precision != allowed[-1]
            before = run.state() if has_safer_precision else None  # to begin the epoch again from
            try:
                record = _train_epoch(run, task, schedule, seed, name)
            except NotFinite as cause:
                problem = f"{name}: in epoch {len(run.progress.history) + 1}, {cause}"
                safer = safer_precision(run, schedule, problem)
                log.warning("%s; beginning that epoch again in %s instead of %s", problem, safer, run.precision)
                assert before is not None
                run.restore(*before)
                run.use_precision(safer)
                continue
            with torch.no_grad(), gpu_settings(benchmark=True):
                record |= task.validate(model.eval(), device)
            if run.precision != allowed[0]:
                record["precision"] = run.precision
            record["seconds"] = time.perf_counter() - started
            run.progress.history.append(record)
            if schedule.decay == "plateau":
                _follow_plateau(run, schedule, record["validation_loss"])
            if checkpoint:
                run.save(checkpoint, about(model.state_dict()))
            if on_epoch:
                on_epoch(run.progress.history)
    history = run.progress.history
    if all(math.isnan(record["loss"]) for record in history):
        raise BihemiError(f"{name}: no epoch had anything to learn from; check the data and the recipe")
    if run.best_weights:
        model.load_state_dict(run.best_weights)
    model.eval()
    return history
