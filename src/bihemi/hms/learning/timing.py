"""Take real training steps of a recipe, to see that it runs on a device and how long a whole run would take."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
import torch

from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import SPECTROGRAM_OFFSET, VOTE_COLUMNS
from bihemi.hms.inputs import encode
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.learning.job import memory_remedy
from bihemi.hms.learning.vote_task import Step, VoteTask, epoch_groups
from bihemi.hms.members.networks import build_network, view_of
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.models.network import WindowNetwork
from bihemi.training.loop import epoch_batches, explaining_memory_errors, start_run, train_step

_CPU_VALUES = 8_000_000  # a full batch of a large model would keep the CPU for minutes


def _labels(eeg_ids: np.ndarray, counts: np.ndarray) -> pl.DataFrame:
    keys = {"eeg_id": eeg_ids, "eeg_sub_id": np.arange(len(eeg_ids)), "patient_id": 0, SPECTROGRAM_OFFSET: 0.0}
    return pl.DataFrame(keys | dict(zip(VOTE_COLUMNS, counts.T, strict=True)))


def competition_sized_labels() -> pl.DataFrame:
    """Made-up rows with the competition's counts of EEGs and vote groups, for a machine that has no data yet."""
    n_rows, n_eegs, n_high_eegs, n_groups, n_high_groups = 106_800, 17_089, 5_939, 20_183, 6_350
    group = np.arange(n_rows) % n_groups
    high = group < n_high_groups
    eegs = np.where(high, group % n_high_eegs, n_high_eegs + (group - n_high_groups) % (n_eegs - n_high_eegs))
    second = np.where(high, group >= n_high_eegs, group - n_high_groups >= n_eegs - n_high_eegs)
    return _labels(eegs, np.eye(len(VOTE_COLUMNS))[second.astype(int)] * np.where(high, 12, 3)[:, None]).sort("eeg_id")


def noise_task(recipe: Recipe, n_rows: int) -> tuple[WindowNetwork, VoteTask]:
    """The recipe's network and a task on noise, which costs what EEG costs."""
    rng, network = np.random.default_rng(0), build_network(recipe)
    recordings = [encode(rng.normal(0, 30, (19, WINDOW_SECONDS * SFREQ)), recipe.preprocessing) for _ in range(2)]
    labels = _labels(np.arange(n_rows), rng.integers(2, 5, (n_rows, len(VOTE_COLUMNS))))
    clips = [Clip(recordings[row % 2], 0) for row in range(n_rows)]
    return network, VoteTask(recipe, view_of(network, recipe), labels, clips, np.zeros(n_rows, bool))


def seconds_per_window(recipe: Recipe, device: torch.device) -> tuple[float, int]:
    """Through the real loader, after steps to warm up; and the batch size, which is that of the largest stage."""
    size = max(stage.batch_size for stage in recipe.in_stages())
    network, task = noise_task(recipe, size)
    if device.type == "cpu":
        size = min(size, max(2, _CPU_VALUES // network.largest_activation))
    schedule, (warming, timed) = replace(task.stages[0], accumulate=1), (1, 1) if device.type == "cpu" else (3, 6)
    plan, ends = [Step(np.arange(size), np.arange(size), 0)] * (warming + timed), []
    with explaining_memory_errors(recipe.name, memory_remedy(recipe)):
        run = start_run(network.train(), schedule, device)
        with epoch_batches(task, plan, (0,), schedule, device) as batches:
            for batch in batches:
                assert batch is not None  # only rows with few votes are ever skipped
                if not train_step(run, network, task, batch, device, schedule).isfinite():
                    raise BihemiError(f"{recipe.name}: the loss is not finite on {device}; use --set precision=fp32")
                ends.append(time.perf_counter())
    return (ends[-1] - ends[warming - 1]) / timed / size, size


def windows_per_member(recipe: Recipe, labels: pl.DataFrame, n_folds: int) -> float:
    """In training windows; predicting one costs about a third of training on it."""
    everything = np.ones(len(labels), bool)
    drawn = sum(len(epoch_groups(recipe, labels, everything, epoch).leaders) for epoch in range(recipe.epochs))
    return (drawn * (n_folds - 1) + len(labels) * len(recipe.test_shifts_seconds) / 3) / n_folds


def projected_hours(recipes: Sequence[Recipe], labels: pl.DataFrame, n_folds: int, device: torch.device) -> float:
    """For one member of each entry of `recipes`, one after another."""
    distinct = [recipe for index, recipe in enumerate(recipes) if recipe not in recipes[:index]]
    seconds = [seconds_per_window(each, device)[0] * windows_per_member(each, labels, n_folds) for each in distinct]
    return sum(seconds[distinct.index(recipe)] for recipe in recipes) / 3600
