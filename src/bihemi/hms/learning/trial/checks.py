"""Take the measurements of a trial. Each goes through the code that training or the inference kernel uses."""

import math
import time
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from bihemi.errors import BihemiError
from bihemi.hms.inputs import cut_windows
from bihemi.hms.learning.vote_task import Step, VoteTask
from bihemi.hms.members.member import Member, read_member
from bihemi.hms.members.network import build_network
from bihemi.hms.members.predictor import GPU_BATCH, Predictor
from bihemi.hms.recipe import Recipe
from bihemi.training.devices import peak_process_bytes
from bihemi.training.loop import epoch_batches
from bihemi.training.run import Run
from bihemi.training.step import train_step

_MOST_STEPS = 100  # enough for the gradient scaler to try every scale
_COMPARED = 4  # windows, each of which takes a CPU up to a second


class Effort(NamedTuple):
    """An effort says how long a trial trains, and how much it predicts."""

    warming: int  # steps that are not timed: cuDNN looks for its algorithms, and the loader uses up its head start
    fewest: int  # steps that are timed
    seconds: float  # after which no more are taken
    predicted: int  # windows


class Timing(NamedTuple):
    """A timing says how fast the timed steps were, and how much memory they took."""

    windows_a_second: float
    waiting_share: float  # of the time, the device waited for batches
    peak_bytes: int | None


ON_GPU = Effort(warming=6, fewest=10, seconds=5.0, predicted=2 * GPU_BATCH)
ON_CPU = Effort(warming=1, fewest=1, seconds=0.3, predicted=2)


class _Stopwatch:
    """A stopwatch times a device's work. A GPU works behind the host, so its marks are events in its own queue."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def mark(self) -> Any:
        """Return a mark of this moment in the device's work."""
        if self.device.type != "cuda":
            return time.perf_counter()
        return torch.cuda.current_stream(self.device).record_event(torch.cuda.Event(enable_timing=True))

    def seconds_between(self, first: Any, second: Any) -> float:
        """Return the seconds between two marks, once the device has reached them."""
        if self.device.type != "cuda":
            return second - first
        second.synchronize()
        return first.elapsed_time(second) / 1000


def time_steps(run: Run, task: VoteTask, epoch: int, size: int, effort: Effort) -> Timing:
    """Train as in `epoch` on batches of `size` from the real loader, and return the timing.

    It takes the steps that `effort` asks for, and goes on until the weights have been updated.
    """
    on_gpu = run.device.type == "cuda"
    fewest_steps = effort.warming + effort.fewest
    stage = task.stages[epoch]
    stage = replace(stage, accumulate=min(stage.accumulate, fewest_steps))
    random_rows = np.random.default_rng(0).integers(len(task.clips), size=(_MOST_STEPS, size))
    plan = [Step(rows, rows, epoch) for rows in random_rows]
    run.set_rate(stage.rate(0, 0, _MOST_STEPS))

    stopwatch = _Stopwatch(run.device)
    steps = []  # the marks of each one's beginning and end
    deadline = math.inf
    with epoch_batches(task, plan, (0,), stage, run.device) as batches:
        for batch in batches:
            if batch is None:
                continue
            began = stopwatch.mark()
            train_step(run, task.loss, batch, stage)
            steps.append((began, stopwatch.mark()))
            if len(steps) == 1 and on_gpu:  # cuDNN has taken all that was free, to try algorithms
                torch.cuda.reset_peak_memory_stats(run.device)
            if len(steps) == effort.warming:
                deadline = time.monotonic() + effort.seconds
            if len(steps) >= fewest_steps and time.monotonic() >= deadline:
                run.tally.note_scale(run.scaler.get_scale())
                if run.tally.updates > run.tally.skipped_updates:
                    break
    run.tally.note_scale(run.scaler.get_scale())

    timed = steps[effort.warming :]
    if not timed:
        raise BihemiError(f"{task.recipe.name}: it finds no rows to learn from; check the votes and the recipe")
    _, warming_ended = steps[effort.warming - 1]
    _, last_ended = timed[-1]
    seconds = stopwatch.seconds_between(warming_ended, last_ended)
    busy_seconds = sum(stopwatch.seconds_between(began, ended) for began, ended in timed)
    return Timing(
        windows_a_second=size * len(timed) / seconds,
        waiting_share=max(0.0, 1 - busy_seconds / seconds),
        peak_bytes=torch.cuda.max_memory_allocated(run.device) if on_gpu else peak_process_bytes(),
    )


def check_checkpoint(run: Run, recipe: Recipe, scratch: Path) -> float:
    """Write a checkpoint, resume a new run from it and compare the two. Return the seconds that writing took."""
    path = scratch / "trial.checkpoint"
    began = time.perf_counter()
    member = Member(scratch, recipe, recipe.name, fold=0, seed=0)
    run.save(path, member.header(run.model.state_dict()))  # training makes this header too, so its time counts
    seconds = time.perf_counter() - began

    resumed = Run(build_network(recipe), replace(recipe, compile=False), run.device)
    resumed.use_precision(run.precision)
    resumed.load(path)
    tensors, header = run.state()
    resumed_tensors, resumed_header = resumed.state()
    if header != resumed_header or not _same_tensors(tensors, resumed_tensors):
        raise BihemiError(f"{recipe.name}: a run that resumes from its checkpoint is not the run that wrote it")
    return seconds


def _same_tensors(first: dict[str, Tensor], second: dict[str, Tensor]) -> bool:
    """Return whether both are equal. NaN equals NaN here, since a gradient that waits may have overflowed."""
    if first.keys() != second.keys():
        return False
    return all(torch.allclose(first[name], second[name], rtol=0, atol=0, equal_nan=True) for name in first)


def check_prediction(run: Run, task: VoteTask, scratch: Path, n_windows: int) -> tuple[float, float]:
    """Store the network as a member, and predict with it as the inference kernel does.

    Return the windows a second, and the largest difference in a probability from the plain network on the CPU.
    Each window gets one pass, since the workload counts the passes.
    """
    recipe = replace(task.recipe, test_shifts_seconds=(0.0,), test_mirrored=False)
    path = scratch / "trial.safetensors"
    Member(path, recipe, recipe.name, fold=0, seed=0).save(run.model)  # type: ignore[arg-type]
    network = read_member(path).load()

    predictor = Predictor(network, recipe, [run.device])
    clips = list(islice(cycle(task.clips), n_windows))
    predictor(clips)  # the first call warms up, and is not timed
    began = time.perf_counter()
    logits = predictor(clips)
    seconds = time.perf_counter() - began

    with torch.no_grad():
        plain_logits = [network(cut_windows([clip], task.view)).mean((0, 1)).numpy() for clip in clips[:_COMPARED]]
    differences = softmax(logits[:_COMPARED], axis=1) - softmax(plain_logits, axis=1)
    return n_windows / seconds, float(np.abs(differences).max())
