"""Try a recipe on a device. `bihemi doctor`, `train.py` and the training kernel all call `try_recipe`."""

import gc
import logging
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from bihemi.errors import BihemiError, one_line
from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.learning.job import memory_remedy
from bihemi.hms.learning.trial import checks
from bihemi.hms.learning.trial.results import Pace, Trial, trial_key, with_choices
from bihemi.hms.learning.trial.sample import noise_task, real_task
from bihemi.hms.learning.trial.tuning import Tuner
from bihemi.hms.learning.vote_task import Step, VoteTask
from bihemi.hms.learning.workload import workload
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.hms.members.starting_weights import load_starting_weights
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.text import check_format_version, read_json
from bihemi.training.config import restore
from bihemi.training.devices import describe, peak_process_bytes, precisions
from bihemi.training.loop import explaining_memory_errors, safer_precision
from bihemi.training.run import Run
from bihemi.training.step import NotFinite, check_weights

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_TUNING_SHARE = 0.05  # of a recipe's own time, since the gain will be of that order
_CPU_VALUES = 8_000_000  # in a batch's largest activation; a full batch of a large model would keep a CPU for minutes


def _train_briefly(
    recipe: Recipe, task: VoteTask, weights: dict[str, Tensor], device: torch.device
) -> tuple[Run, int, float, float]:
    """Returns the run, its batch size, its windows a second and its share of waiting."""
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
                checks.time_steps(run, task, sizes.index(max(sizes)), max(sizes), checks.Effort(1, 1, 0, 0))
            check_weights(run)
            return run, sizes[0], *timing
        except NotFinite as cause:
            precision = safer_precision(run, recipe, f"{recipe.name}: {cause}")
            log.warning("%s: %s in %s; trying %s", recipe.name, cause, run.precision, precision)


def _measure(
    task: VoteTask, weights: dict[str, Tensor], choices: dict[str, Any], device: torch.device, scratch: Path
) -> Trial:
    recipe, on_gpu = with_choices(task.recipe, choices), device.type == "cuda"
    gc.collect()
    if on_gpu:
        torch.cuda.set_device(device)  # which also starts CUDA in a fresh process
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    with explaining_memory_errors(recipe.name, memory_remedy(recipe)):
        run, size, training, waiting = _train_briefly(recipe, task, weights, device)
        trained = [(name, each) for name, each in run.model.named_parameters() if each.requires_grad]
        moved = float(np.mean([not each.cpu().equal(weights[name]) for name, each in trained]))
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
        pace=Pace(training, predicting, checkpoint_seconds),
        waiting_share=waiting,
        peak_bytes=torch.cuda.max_memory_allocated(device) if on_gpu else peak_process_bytes(),
        moved_share=moved,
        updates=run.tally.updates,
        skipped_updates=run.tally.skipped_updates,
        cpu_distance=distance,
        choices=choices,
    )


def try_recipe(
    settings: Settings, recipe: Recipe, labels: pl.DataFrame, weights: Path | None, device: torch.device, seconds: float
) -> Trial:
    """Train `recipe` for a few steps, resume it from a checkpoint and predict with it. Raise if any of that fails.

    Up to `seconds` more are spent on finding its fastest form. On a GPU that form is then tried too, and returned. On a
    CPU it is only reported, since a choice that depends on a timing would make a seed's weights depend on it.
    """
    with tempfile.TemporaryDirectory(prefix="bihemi-trial-") as folder:
        scratch = Path(folder)
        torch.manual_seed(0)
        task = real_task(settings, recipe, labels, scratch) or noise_task(recipe)[1]
        load_starting_weights(network := build_network(recipe), recipe, weights)
        start = network.state_dict()
        trial = _measure(task, start, {}, device, scratch)
        hours = N_FOLDS * len(recipe.seeds) * trial.pace.hours(workload(recipe, labels))
        seconds = min(seconds, _TUNING_SHARE * 3600 * hours) if device.type == "cuda" else seconds
        rows = np.arange(trial.batch_size) % len(task.clips)
        if seconds <= 0 or (batch := task.batch(Step(rows, rows, 0), np.random.default_rng(0))) is None:
            return trial
        log.info("%s: it runs, at %.1f windows a second; timing other forms of it", recipe.name, trial.pace.training)
        choices, tuning = Tuner(task, start, batch, device, trial.precision).choose(hours, seconds)
        if choices and device.type == "cuda":
            try:
                trial = _measure(task, start, choices, device, scratch)
            except (BihemiError, RuntimeError) as error:
                tuning.append(f"none is used, as training with them fails ({one_line(error)})")
        return replace(trial, tuning=tuple(tuning))


def _record_path(settings: Settings, recipe: Recipe, device: str) -> Path:
    return settings.logs_dir / "trials" / f"{trial_key(recipe)}-{fingerprint(device)}.json"


def remember(settings: Settings, recipe: Recipe, trial: Trial) -> None:
    """Keep a trial on this computer, so that training uses its choices and need not repeat it."""
    record = {"format_version": FORMAT_VERSION, "recipe": recipe.name, "trial": asdict(trial)}
    write_json(_record_path(settings, recipe, trial.device), record)


def remembered(settings: Settings, recipe: Recipe, device: torch.device) -> Trial | None:
    if not (path := _record_path(settings, recipe, describe(device))).exists():
        return None
    record = read_json(path)
    check_format_version(path, record.get("format_version"), FORMAT_VERSION)
    return restore(Trial, record["trial"])
