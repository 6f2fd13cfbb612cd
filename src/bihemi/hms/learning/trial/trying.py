"""Try a recipe on a device. `bihemi doctor`, `train.py` and the training kernel all call `try_recipe`."""

import gc
import logging
import tempfile
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import torch
from torch import Tensor

from bihemi.errors import BihemiError
from bihemi.hms.learning.job import memory_remedy
from bihemi.hms.learning.trial import checks
from bihemi.hms.learning.trial.results import (
    Form,
    Pace,
    Trial,
    best_trial,
    form_name,
    hung_after_seconds,
    trial_key,
    with_choices,
)
from bihemi.hms.learning.trial.sample import noise_task, real_task
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.members.network import build_network, load_starting_weights
from bihemi.hms.recipe import Recipe
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.text import check_format_version, read_json
from bihemi.training.config import restore
from bihemi.training.devices import describe, precisions
from bihemi.training.loop import explaining_memory_errors, safer_precision
from bihemi.training.parallel import run_apart
from bihemi.training.run import Run
from bihemi.training.step import NotFinite, check_weights

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_CPU_VALUES = 8_000_000  # in a batch's largest activation; a full batch of a large model would keep a CPU for minutes


def _train_briefly(
    recipe: Recipe, task: VoteTask, weights: dict[str, Tensor], device: torch.device
) -> tuple[Run, int, checks.Timing]:
    """Returns the run, its batch size and its timing."""
    effort = checks.ON_GPU if device.type == "cuda" else checks.ON_CPU
    network, precision = build_network(recipe), precisions(device, recipe.precision)[0]
    sizes = [stage.batch_size for stage in task.stages]  # by epoch
    if device.type == "cpu":
        sizes = [min(size, max(2, _CPU_VALUES // network.largest_activation)) for size in sizes]
    while True:
        network.load_state_dict(weights)
        run = Run(network.train(), recipe, device)
        run.use_precision(precision)
        try:
            timing = checks.time_steps(run, task, 0, sizes[0], effort)
            if max(sizes) > sizes[0]:  # a later stage must fit in memory too
                larger = checks.time_steps(run, task, sizes.index(max(sizes)), max(sizes), checks.Effort(1, 1, 0, 0))
                timing = timing._replace(peak_bytes=larger.peak_bytes)
            check_weights(run)
            return run, sizes[0], timing
        except NotFinite as cause:
            precision = safer_precision(run, recipe, f"{recipe.name}: {cause}")
            log.warning("%s: %s in %s; trying %s", recipe.name, cause, run.precision, precision)


def try_recipe(
    settings: Settings, recipe: Recipe, labels: pl.DataFrame, weights: Path | None, device: torch.device
) -> Trial:
    """Train `recipe` for a few steps, resume it from a checkpoint and predict with it. Raise if any of that fails."""
    if on_gpu := device.type == "cuda":
        torch.cuda.set_device(device)
    gc.collect()  # an earlier trial's tensors must not count towards this one's peak
    with (
        tempfile.TemporaryDirectory(prefix="bihemi-trial-") as folder,
        explaining_memory_errors(recipe.name, memory_remedy(recipe)),
    ):
        scratch = Path(folder)
        torch.manual_seed(0)
        task = real_task(settings, recipe, labels, scratch) or noise_task(recipe)[1]
        load_starting_weights(network := build_network(recipe), recipe, weights)
        start = network.state_dict()
        run, size, timing = _train_briefly(recipe, task, start, device)
        trained = [(name, each) for name, each in run.model.named_parameters() if each.requires_grad]
        moved = float(np.mean([not each.cpu().equal(start[name]) for name, each in trained]))
        if moved < 0.5:
            raise BihemiError(f"{recipe.name}: only {moved:.0%} of its weights moved in training; check learning_rate")
        checkpoint_seconds = checks.check_checkpoint(run, recipe, scratch)
        n_predicted = (checks.ON_GPU if on_gpu else checks.ON_CPU).predicted
        predicting, distance = checks.check_prediction(run, task, scratch, n_predicted)
    return Trial(
        device=describe(device),
        real_windows=isinstance(task.clips[0].eeg, Path),
        batch_size=size,
        precision=run.precision,
        pace=Pace(timing.windows_a_second, predicting, checkpoint_seconds),
        waiting_share=timing.waiting_share,
        peak_bytes=timing.peak_bytes,
        moved_share=moved,
        updates=run.tally.updates,
        skipped_updates=run.tally.skipped_updates,
        cpu_distance=distance,
    )


def other_forms(recipe: Recipe) -> list[Form]:
    """Those that are worth a trial on a GPU, for which any device but the CPU stands here."""
    forms = build_network(recipe).to("meta").alternatives()
    return [form for form in forms if "checkpointed_blocks" not in form]  # a batch that only just fits is no gain


def try_forms(
    settings: Settings, recipe: Recipe, labels: pl.DataFrame, weights: Path | None, device: torch.device
) -> Trial:
    """Try each form of `recipe` in a process of its own, and remember the best so far after each. Raise if all fail."""
    trying = partial(try_recipe, settings, labels=labels, weights=weights, device=device)
    tried: list[tuple[Form, Trial | BihemiError]] = []
    for form in ({}, *other_forms(recipe)):
        log.info("%s: trying it on %s, with %s", recipe.name, device, form_name(form))
        tried.append((form, run_apart(trying, with_choices(recipe, form), hung_after_seconds(recipe))))
        if isinstance(best := best_trial(tried), Trial):
            record = {"format_version": FORMAT_VERSION, "recipe": recipe.name, "trial": asdict(best)}
            write_json(_record_path(settings, recipe, best.device), record)
    if isinstance(best, BihemiError):
        raise best
    return best


def _record_path(settings: Settings, recipe: Recipe, device: str) -> Path:
    return settings.logs_dir / "trials" / f"{trial_key(recipe)}-{fingerprint(device)}.json"


def remembered(settings: Settings, recipe: Recipe, device: torch.device) -> Trial | None:
    """What `try_forms` found on this computer for this kind of device, so that training need not repeat it."""
    if not (path := _record_path(settings, recipe, describe(device))).exists():
        return None
    record = read_json(path)
    check_format_version(path, record.get("format_version"), FORMAT_VERSION)
    return restore(Trial, record["trial"])
