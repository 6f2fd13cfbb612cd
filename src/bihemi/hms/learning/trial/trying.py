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
from bihemi.training.parallel import run_in_own_process
from bihemi.training.run import Run
from bihemi.training.step import NotFinite, check_weights

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_CPU_VALUES = 8_000_000  # in a batch's largest activation; a full batch of a large model would keep a CPU for minutes


def try_recipe(
    settings: Settings, recipe: Recipe, labels: pl.DataFrame, weights: Path | None, device: torch.device
) -> Trial:
    """Train `recipe` for a few steps, resume it from a checkpoint and predict with it. Raise if any of that fails."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    gc.collect()  # an earlier trial's tensors must not count towards this one's peak
    with (
        tempfile.TemporaryDirectory(prefix="bihemi-trial-") as folder,
        explaining_memory_errors(recipe.name, memory_remedy(recipe)),
    ):
        scratch = Path(folder)
        torch.manual_seed(0)
        task = real_task(settings, recipe, labels, scratch)
        if task is None:
            _, task = noise_task(recipe)
        network = build_network(recipe)
        load_starting_weights(network, recipe, weights)
        starting_weights = network.state_dict()
        run, size, timing = _train_briefly(recipe, task, starting_weights, device)
        moved = _moved_share(run, starting_weights)
        if moved < 0.5:
            raise BihemiError(f"{recipe.name}: only {moved:.0%} of its weights moved in training; check learning_rate")
        checkpoint_seconds = checks.check_checkpoint(run, recipe, scratch)
        predicting, distance = checks.check_prediction(run, task, scratch, _effort_on(device).predicted)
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


def _effort_on(device: torch.device) -> checks.Effort:
    return checks.ON_GPU if device.type == "cuda" else checks.ON_CPU


def _train_briefly(
    recipe: Recipe, task: VoteTask, weights: dict[str, Tensor], device: torch.device
) -> tuple[Run, int, checks.Timing]:
    """Take some steps from these weights, and return the run, its batch size and its timing.

    If the steps overflow, they are taken again in a safer precision, as in training.
    """
    network = build_network(recipe)
    sizes = [stage.batch_size for stage in task.stages]  # by epoch
    if device.type == "cpu":
        most_on_cpu = max(2, _CPU_VALUES // network.largest_activation)
        sizes = [min(size, most_on_cpu) for size in sizes]
    first_size = sizes[0]
    largest_size = max(sizes)

    precision = precisions(device, recipe.precision)[0]
    while True:
        network.load_state_dict(weights)
        run = Run(network.train(), recipe, device)
        run.use_precision(precision)
        try:
            timing = checks.time_steps(run, task, 0, first_size, _effort_on(device))
            if largest_size > first_size:  # a later stage must fit in memory too
                two_steps = checks.Effort(warming=1, fewest=1, seconds=0, predicted=0)
                later = checks.time_steps(run, task, sizes.index(largest_size), largest_size, two_steps)
                timing = timing._replace(peak_bytes=later.peak_bytes)
            check_weights(run)
            return run, first_size, timing
        except NotFinite as cause:
            precision = safer_precision(run, recipe, f"{recipe.name}: {cause}")
            log.warning("%s: %s in %s; trying %s", recipe.name, cause, run.precision, precision)


def _moved_share(run: Run, starting_weights: dict[str, Tensor]) -> float:
    """Return the share of the run's trainable tensors that differ from these, which are on the CPU."""
    moved = []
    for name, parameter in run.model.named_parameters():
        if parameter.requires_grad:
            moved.append(not parameter.cpu().equal(starting_weights[name]))
    return float(np.mean(moved))


def other_forms(recipe: Recipe) -> list[Form]:
    """Return the forms of the recipe, beside its default one, that are worth a trial on a GPU."""
    forms = build_network(recipe).to("meta").alternatives()  # any device but the CPU stands for a GPU here
    return [form for form in forms if "checkpointed_blocks" not in form]  # a batch that only just fits is no gain


def try_forms(
    settings: Settings, recipe: Recipe, labels: pl.DataFrame, weights: Path | None, device: torch.device
) -> Trial:
    """Try each form of `recipe` in a process of its own, and return the best one's trial. Raise if all fail.

    The best trial so far is stored after each form, for `remembered` to find.
    """
    try_one = partial(try_recipe, settings, labels=labels, weights=weights, device=device)
    default_form: Form = {}
    tried: list[tuple[Form, Trial | BihemiError]] = []
    for form in (default_form, *other_forms(recipe)):
        log.info("%s: trying it on %s, with %s", recipe.name, device, form_name(form))
        result = run_in_own_process(try_one, with_choices(recipe, form), hung_after_seconds(recipe))
        tried.append((form, result))
        best = best_trial(tried)
        if isinstance(best, Trial):
            record = {"format_version": FORMAT_VERSION, "recipe": recipe.name, "trial": asdict(best)}
            write_json(_record_path(settings, recipe, best.device), record)
    if isinstance(best, BihemiError):
        raise best
    return best


def stored_trial(settings: Settings, recipe: Recipe, device: torch.device) -> Trial | None:
    """Return the trial that `try_forms` stored on this computer for this kind of device, or None if there is none."""
    path = _record_path(settings, recipe, describe(device))
    if not path.exists():
        return None
    record = read_json(path)
    check_format_version(path, record.get("format_version"), FORMAT_VERSION)
    return restore(Trial, record["trial"])


def _record_path(settings: Settings, recipe: Recipe, device: str) -> Path:
    return settings.logs_dir / "trials" / f"{trial_key(recipe)}-{fingerprint(device)}.json"
