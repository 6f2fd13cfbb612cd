"""How many windows a job trains on and predicts."""

from functools import cache

import numpy as np
import polars as pl

from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.data.labels import SPECTROGRAM_OFFSET, VOTE_COLUMNS
from bihemi.hms.learning.trial.results import Workload
from bihemi.hms.learning.vote_task import CURVE_EEGS, epoch_groups
from bihemi.hms.recipe import Recipe

_ROWS, _EEGS = 106_800, 17_089  # in the competition's train.csv


def made_up_labels(eeg_ids: np.ndarray, counts: np.ndarray) -> pl.DataFrame:
    """Label rows for these EEGs, with these (n_rows, 6) votes."""
    keys = {"eeg_id": eeg_ids, "eeg_sub_id": np.arange(len(eeg_ids)), "patient_id": 0, SPECTROGRAM_OFFSET: 0.0}
    return pl.DataFrame(keys | dict(zip(VOTE_COLUMNS, counts.T, strict=True)))


def competition_sized_labels() -> pl.DataFrame:
    """Made-up rows with the competition's counts of EEGs and vote groups, for a machine that has no data yet."""
    n_high_eegs, n_groups, n_high_groups = 5_939, 20_183, 6_350
    group = np.arange(_ROWS) % n_groups
    high = group < n_high_groups
    eegs = np.where(high, group % n_high_eegs, n_high_eegs + (group - n_high_groups) % (_EEGS - n_high_eegs))
    second = np.where(high, group >= n_high_eegs, group - n_high_groups >= _EEGS - n_high_eegs)
    counts = np.eye(len(VOTE_COLUMNS))[second.astype(int)] * np.where(high, 12, 3)[:, None]
    return made_up_labels(eegs, counts).sort("eeg_id")


def has_competition_size(labels: pl.DataFrame) -> bool:
    """To within 2%, so that a table with a few rows corrected or removed still counts."""
    return bool(np.allclose([len(labels), labels["eeg_id"].n_unique()], [_ROWS, _EEGS], rtol=0.02))


def workload(recipe: Recipe, labels: pl.DataFrame) -> Workload:
    """That of one member, for a fold of average size."""
    everything, shifts = np.ones(len(labels), bool), len(recipe.test_shifts_seconds)
    n_folds = labels["fold"].n_unique() if "fold" in labels.columns else N_FOLDS

    @cache
    def drawn(epoch: int) -> int:
        return len(epoch_groups(recipe, labels, everything, epoch).leaders) * (n_folds - 1) // n_folds

    # The number changes only where a stage or the vote schedule begins.
    changes = {0, recipe.first_high_vote_epoch, *np.cumsum([stage.epochs for stage in recipe.in_stages()]).tolist()}
    return Workload(
        tuple(drawn(max(first for first in changes if first <= epoch)) for epoch in range(recipe.epochs)),
        shifts * min(CURVE_EEGS, labels["eeg_id"].n_unique() // n_folds),
        shifts * len(labels) // n_folds,
    )
