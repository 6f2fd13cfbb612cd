"""Take one training step, which survives a batch that overflows, a full GPU and a compiler that fails."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from bihemi.errors import one_line
from bihemi.training.config import Schedule
from bihemi.training.devices import autocast, gpu_settings, is_out_of_memory
from bihemi.training.loader import Batch
from bihemi.training.run import Run

log = logging.getLogger(__name__)

LossFunction = Callable[[Any, Batch, Any], Tensor]  # as `Task.loss`

# The scaler starts at 65,536 and halves at each overflow. Gradients that still overflow unscaled do not fit fp16.
_LEAST_SCALE = 1.0


class NotFinite(ArithmeticError):
    """Training cannot go on in this precision. The message says what is not finite."""


def _read_later(values: Tensor) -> Callable[[], list[float]]:
    """Begin to copy `values` to the host, and return a function that waits for them.

    Reading a GPU's tensor directly waits for all work that is queued. This waits only for what was queued until now,
    so the GPU keeps busy with the backward pass meanwhile.
    """
    if not values.is_cuda:
        return values.tolist
    copy = values.to("cpu", non_blocking=True)
    copied = torch.cuda.current_stream(values.device).record_event()

    def wait() -> list[float]:
        copied.synchronize()
        return copy.tolist()

    return wait


def _remember_statistics(norms: list[Any]) -> Callable[[], None]:
    """Return a function that puts batch norm's running statistics back as they are now."""
    if not norms:
        return lambda: None
    moments = []
    for norm in norms:
        moments += [norm.running_mean, norm.running_var]
    counts = [norm.num_batches_tracked for norm in norms]
    # Joining them makes two copies, and not hundreds.
    kept_moments = torch.cat(moments)
    kept_counts = torch.stack(counts)

    def put_back() -> None:
        lengths = [len(moment) for moment in moments]
        for moment, kept in zip(moments, kept_moments.split(lengths), strict=True):
            moment.copy_(kept)
        for count, kept in zip(counts, kept_counts, strict=True):
            count.copy_(kept)

    return put_back


def _can_retry(run: Run, error: Exception) -> bool:
    """Remove the cause of a failed step if that is possible, and return whether it was."""
    model: Any = run.model
    if is_out_of_memory(error):
        saves_memory = hasattr(model, "checkpoint_more") and model.checkpoint_more()
        if saves_memory:
            log.warning("out of memory on %s; going on with more gradient checkpointing, which is slower", run.device)
        return saves_memory
    is_compiled = run.forward is not model
    # A missing C++ compiler or Triton shows up as one of many types, and the backward pass is compiled late.
    if is_compiled:
        log.warning("torch.compile failed (%s); going on without it", one_line(error))
        run.forward = model
    return is_compiled


def _forward_and_backward(run: Run, loss_of: LossFunction, batch: Batch, stage: Schedule) -> float:
    """Leave the batch's gradients in the parameters, and return its loss: NaN if the batch must not be used."""
    with autocast(run.device, run.precision):
        loss = loss_of(run.forward, batch, stage)
    scaled_one = run.scaler.scale(torch.ones((), device=run.device))  # `get_scale` would wait for the GPU
    read = _read_later(torch.stack([loss.detach().float(), scaled_one]))
    run.scaler.scale(loss / stage.accumulate).backward()
    value, scale = read()
    run.tally.note_scale(scale)
    if scale < _LEAST_SCALE:
        raise NotFinite("the gradients are not finite at any scale")
    if not run.scaler.is_enabled():  # or it would look at the gradients itself
        gradients = [parameter.grad for parameter in run.parameters if parameter.grad is not None]
        if not nn.utils.get_total_norm(gradients).isfinite():
            return math.nan
    return value if math.isfinite(value) else math.nan


def check_weights(run: Run) -> None:
    """Raise `NotFinite` unless all weights are finite. Batch norm's statistics can overflow under a finite loss."""
    if not all(tensor.isfinite().all() for tensor in run.model.state_dict().values()):
        raise NotFinite("the weights are not finite")


def update(run: Run, stage: Schedule) -> None:
    """Change the weights by the gradients that have been gathered, unless the scaler finds that they overflowed."""
    if stage.clip_norm:
        run.scaler.unscale_(run.optimizer)
        nn.utils.clip_grad_norm_(run.model.parameters(), stage.clip_norm)
    if stage.keras_eps:
        updates = max(1, run.progress.batches // stage.accumulate)
        for group in run.optimizer.param_groups:
            bias_correction = 1 - group["betas"][1] ** updates
            group["eps"] = stage.adam_eps / math.sqrt(bias_correction)
    run.scaler.step(run.optimizer)
    run.scaler.update()
    run.optimizer.zero_grad()
    run.tally.updates += 1
    after_update = getattr(run.model, "after_update", None)
    if after_update:
        with torch.no_grad():
            after_update()


@gpu_settings(benchmark=True)
def train_step(run: Run, loss_of: LossFunction, batch: Batch, stage: Schedule) -> float:
    """Learn from one batch, update the weights if `stage.accumulate` batches are gathered, and return the loss.

    A batch that is not finite leaves no trace in the network or in the gathered gradients. It is counted in
    `run.tally`, and its loss is NaN. `NotFinite` is raised once such batches are no longer rare.
    """
    batch = tuple(tensor.to(run.device, non_blocking=True) for tensor in batch)
    put_back = _remember_statistics(run.norms)
    # The gradients of earlier batches are set aside, so that this one's can be thrown away alone.
    gathered = {parameter: parameter.grad for parameter in run.parameters if parameter.grad is not None}
    while True:
        run.optimizer.zero_grad()
        try:
            loss = _forward_and_backward(run, loss_of, batch, stage)
            break
        except Exception as error:
            if isinstance(error, NotFinite) or not _can_retry(run, error):
                raise
        put_back()
    if math.isnan(loss):
        put_back()
        run.optimizer.zero_grad()
    for parameter, gradient in gathered.items():
        parameter.grad = gradient if parameter.grad is None else gradient.add_(parameter.grad)
    if math.isnan(loss):
        run.tally.bad_batches += 1
        if run.tally.bad_batches > run.tally.tolerated:
            raise NotFinite(f"the loss or its gradient is not finite in {run.tally.bad_batches} batches")
        return loss
    run.progress.batches += 1
    if run.progress.batches % stage.accumulate == 0:
        update(run, stage)
    return loss
