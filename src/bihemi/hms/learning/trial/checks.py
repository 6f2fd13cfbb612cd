"""The measurements of a trial. Each goes through the code that training or the inference kernel uses."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import softmax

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


class Effort(NamedTuple):
    warming: int  # steps that are not timed: cuDNN looks for its algorithms, and the loader uses up its head start
    fewest: int  # steps that are timed
    seconds: float  # after which no more are taken
    predicted: int  # windows


class Timing(NamedTuple):
    windows_a_second: float
    waiting_share: float  # of the time, the device waited for batches
    peak_bytes: int | None


ON_GPU, ON_CPU = Effort(6, 10, 5.0, 2 * GPU_BATCH), Effort(1, 1, 0.3, 2)
_MOST_STEPS = 100  # enough for the gradient scaler to try every scale
_COMPARED = 4  # windows, each of which takes a CPU up to a second


def _stopwatch(device: torch.device) -> tuple[Callable[[], Any], Callable[[Any, Any], float]]:
    """A function that marks a moment, and one that gives the seconds between two marks.

    A GPU works behind the host, so its marks are events in its own queue.
    """
    if device.type != "cuda":
        return time.perf_counter, lambda first, second: second - first

    def between(first: Any, second: Any) -> float:
        second.synchronize()
        return first.elapsed_time(second) / 1000

    return lambda: torch.cuda.current_stream(device).record_event(torch.cuda.Event(enable_timing=True)), between


def time_steps(run: Run, task: VoteTask, epoch: int, size: int, effort: Effort) -> Timing:
    """Train as in `epoch`, on batches of `size` from the real loader, until the weights have been updated."""
    stage, rng = task.stages[epoch], np.random.default_rng(0)
    stage = replace(stage, accumulate=min(stage.accumulate, effort.warming + effort.fewest))
    plan = [Step(rows, rows, epoch) for rows in rng.integers(len(task.clips), size=(_MOST_STEPS, size))]
    run.set_rate(stage.rate(0, 0, _MOST_STEPS))
    (mark, between), marks, ends_at = _stopwatch(run.device), [], math.inf
    with epoch_batches(task, plan, (0,), stage, run.device) as batches:
        for batch in filter(None, batches):
            began = mark()
            train_step(run, task.loss, batch, stage)
            marks.append((began, mark()))
            if len(marks) == 1 and run.device.type == "cuda":  # cuDNN has taken all that was free, to try algorithms
                torch.cuda.reset_peak_memory_stats(run.device)
            if len(marks) == effort.warming:
                ends_at = time.monotonic() + effort.seconds
            if len(marks) >= effort.warming + effort.fewest and time.monotonic() >= ends_at:
                run.tally.note_scale(run.scaler.get_scale())
                if run.tally.updates > run.tally.skipped_updates:
                    break
    run.tally.note_scale(run.scaler.get_scale())
    if not (timed := marks[effort.warming :]):
        raise BihemiError(f"{task.recipe.name}: it finds no rows to learn from; check the votes and the recipe")
    seconds = between(marks[effort.warming - 1][1], timed[-1][1])
    waiting = max(0.0, 1 - sum(between(*step) for step in timed) / seconds)
    peak = torch.cuda.max_memory_allocated(run.device) if run.device.type == "cuda" else peak_process_bytes()
    return Timing(size * len(timed) / seconds, waiting, peak)


def check_checkpoint(run: Run, recipe: Recipe, scratch: Path) -> float:
    """Write a checkpoint, resume a new run from it and compare the two. Returns the seconds that writing took."""
    began = time.perf_counter()
    about = Member(scratch, recipe, recipe.name, 0, 0).header(run.model.state_dict())  # training does this too
    run.save(scratch / "trial.checkpoint", about)
    seconds = time.perf_counter() - began
    resumed = Run(build_network(recipe), replace(recipe, compile=False), run.device)
    resumed.use_precision(run.precision)
    resumed.load(scratch / "trial.checkpoint")
    (before, header), (after, new_header) = run.state(), resumed.state()
    same = partial(torch.allclose, rtol=0, atol=0, equal_nan=True)  # a gradient that waits may have overflowed
    if header != new_header or before.keys() != after.keys() or not all(same(before[k], after[k]) for k in before):
        raise BihemiError(f"{recipe.name}: a run that resumes from its checkpoint is not the run that wrote it")
    return seconds


def check_prediction(run: Run, task: VoteTask, scratch: Path, n_windows: int) -> tuple[float, float]:
    """Store the network as a member, and predict with it as the inference kernel does.

    Returns the windows a second, and the largest difference in a probability from the plain network on the CPU.
    """
    recipe, path = replace(task.recipe, test_shifts_seconds=(0.0,)), scratch / "trial.safetensors"
    Member(path, recipe, recipe.name, 0, 0).save(run.model)  # type: ignore[arg-type]
    network = read_member(path).load()
    predictor, clips = Predictor(network, recipe, [run.device]), (task.clips * n_windows)[:n_windows]
    predictor(clips)
    began = time.perf_counter()
    logits = predictor(clips)
    seconds = time.perf_counter() - began
    with torch.no_grad():
        plain = [network(cut_windows([clip], task.view)).mean((0, 1)).numpy() for clip in clips[:_COMPARED]]
    return n_windows / seconds, float(np.abs(softmax(logits[:_COMPARED], axis=1) - softmax(plain, axis=1)).max())
