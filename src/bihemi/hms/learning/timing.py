"""Take real training steps of a recipe, to see that it runs on a device and how fast."""

import time

import numpy as np
import polars as pl
import torch

from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS, condition
from bihemi.errors import BihemiError
from bihemi.hms.data.cache import pack
from bihemi.hms.data.labels import VOTE_COLUMNS
from bihemi.hms.data.windows import Clip
from bihemi.hms.learning.job import memory_remedy
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.members.networks import build_network, view_of
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.models.network import WindowNetwork
from bihemi.training.loop import explaining_memory_errors, start_run, train_step

_CPU_VALUES = 8_000_000  # a full batch of a large model would keep the CPU for minutes


def noise_task(recipe: Recipe, n_rows: int) -> tuple[WindowNetwork, VoteTask]:
    """The recipe's network and a task on noise, which costs what EEG costs."""
    rng, network = np.random.default_rng(0), build_network(recipe)
    recordings = [
        pack(*condition(rng.normal(0, 30, (19, WINDOW_SECONDS * SFREQ)), recipe.preprocessing)) for _ in range(2)
    ]
    counts = dict(zip(VOTE_COLUMNS, rng.integers(2, 5, (len(VOTE_COLUMNS), n_rows)), strict=True))
    labels = pl.DataFrame({"eeg_id": np.arange(n_rows), "eeg_sub_id": 0, "patient_id": 0} | counts)
    clips = [Clip(recordings[row % 2], 0) for row in range(n_rows)]
    return network, VoteTask(recipe, view_of(network, recipe), labels, clips, np.zeros(n_rows, bool))


def seconds_per_window(recipe: Recipe, device: torch.device) -> tuple[float, int]:
    """The time of a second step, after one to warm up, and the batch size that was used."""
    network, task = noise_task(recipe, recipe.batch_size)
    size = recipe.batch_size
    if device.type == "cpu":
        size = min(size, max(2, _CPU_VALUES // network.largest_activation))
    batch = task.batch((np.arange(size), False), np.random.default_rng(0))
    assert batch is not None  # only the vote schedule skips batches
    with explaining_memory_errors(recipe.name, memory_remedy(recipe)):
        run = start_run(network.train(), recipe, device)
        for _ in range(2):
            started = time.perf_counter()
            if not train_step(run, network, task, batch, device, recipe.precision).isfinite():
                raise BihemiError(f"{recipe.name}: the loss is not finite on {device}; use --set precision=fp32")
    return (time.perf_counter() - started) / size, size


def windows_in_run(recipe: Recipe, n_eegs: int, n_high_vote_eegs: int, n_rows: int, n_folds: int) -> float:
    """For every fold and seed, in training windows; predicting one costs about a third of training on it."""
    early = recipe.epochs if recipe.forward_low_votes else recipe.first_high_vote_epoch
    training = (early * n_eegs + (recipe.epochs - early) * n_high_vote_eegs) * (n_folds - 1)
    return len(recipe.seeds) * (training + n_rows * len(recipe.test_shifts_seconds) / 3)
