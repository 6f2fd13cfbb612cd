"""Make the windows that a trial trains on: a few real ones, or noise where there is no data."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data import cache
from bihemi.hms.data.labels import VOTE_COLUMNS, is_high_vote
from bihemi.hms.inputs import encode
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.learning.job import training_clips, training_entries
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.learning.workload import made_up_labels
from bihemi.hms.members.network import build_network, view_of
from bihemi.hms.recipe import Recipe
from bihemi.models.network import WindowNetwork
from bihemi.storage.settings import Settings

_EEGS = 64  # as many as the largest default batch


def noise_task(recipe: Recipe, n_rows: int = _EEGS) -> tuple[WindowNetwork, VoteTask]:
    """Return the recipe's network, and a task of `n_rows` rows of noise with made-up votes."""
    network = build_network(recipe)
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 30, (2, len(ELECTRODES), WINDOW_SECONDS * SFREQ))
    recordings = [encode(microvolts, recipe.preprocessing) for microvolts in noise]
    counts = rng.integers(2, 5, (n_rows, len(VOTE_COLUMNS)))
    labels = made_up_labels(np.arange(n_rows), counts)
    clips = [Clip(recordings[row % 2], 0) for row in range(n_rows)]
    return network, VoteTask(recipe, view_of(network, recipe), labels, clips, held_out=np.zeros(n_rows, bool))


def real_task(settings: Settings, recipe: Recipe, labels: pl.DataFrame, scratch: Path) -> VoteTask | None:
    """Return a task on one row each of some EEGs, which are cached in `scratch`, or None if no files are there."""
    view = view_of(build_network(recipe), recipe)
    shuffled = labels.with_columns(high=is_high_vote(labels)).sample(fraction=1, shuffle=True, seed=0)
    # Every recipe learns from rows with many votes, so those are taken first.
    ranked = shuffled.sort("high", descending=True, maintain_order=True).unique("eeg_id", maintain_order=True)
    ranked = _with_raw_files(ranked, "eeg_id", settings.raw_data_dir / "train_eegs")
    if view.context:
        ranked = _with_raw_files(ranked, "spectrogram_id", settings.raw_data_dir / "train_spectrograms")
    rows = ranked.head(_EEGS).sort("eeg_id")
    if rows.is_empty():
        return None

    settings = replace(settings, clean_data_dir=scratch)
    for entries in training_entries(settings, rows, view):
        for entry in entries.values():
            cache.build(entry)
    clips = training_clips(settings, rows, view)
    return VoteTask(recipe, view, rows, clips, held_out=np.zeros(len(rows), bool))


def _with_raw_files(rows: pl.DataFrame, column: str, folder: Path) -> pl.DataFrame:
    """Return the rows whose id in `column` has a raw file in `folder`."""
    present = [path.stem for path in folder.glob("*.parquet")]
    return rows.filter(pl.col(column).cast(pl.String).is_in(present))
