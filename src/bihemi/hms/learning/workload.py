"""Count the windows that a job trains on and predicts, so that its time can be told beforehand."""

import numpy as np
import polars as pl

from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.data.labels import SPECTROGRAM_OFFSET, VOTE_COLUMNS
from bihemi.hms.learning.trial.results import Workload
from bihemi.hms.learning.vote_task import CURVE_EEGS, epoch_groups
from bihemi.hms.recipe import Recipe

# These are the counts of the competition's train.csv. A group is the rows of an EEG that have the same votes.
_ROWS = 106_800
_EEGS = 17_089
_GROUPS = 20_183
_HIGH_VOTE_EEGS = 5_939
_HIGH_VOTE_GROUPS = 6_350


def made_up_labels(eeg_ids: np.ndarray, counts: np.ndarray) -> pl.DataFrame:
    """Return label rows for these (n_rows,) EEGs, with these (n_rows, 6) votes."""
    keys = {"eeg_id": eeg_ids, "eeg_sub_id": np.arange(len(eeg_ids)), "patient_id": 0, SPECTROGRAM_OFFSET: 0.0}
    return pl.DataFrame(keys | dict(zip(VOTE_COLUMNS, counts.T, strict=True)))


def competition_sized_labels() -> pl.DataFrame:
    """Return made-up rows with the competition's counts of EEGs and groups, for a machine that has no data yet."""
    groups = np.arange(_ROWS) % _GROUPS  # of each row; those with many votes come first
    is_high = groups < _HIGH_VOTE_GROUPS
    # The high-vote groups are dealt out to their EEGs in turn, and so are the others. Some EEGs get a second group.
    position = np.where(is_high, groups, groups - _HIGH_VOTE_GROUPS)
    n_eegs = np.where(is_high, _HIGH_VOTE_EEGS, _EEGS - _HIGH_VOTE_EEGS)
    first_eeg = np.where(is_high, 0, _HIGH_VOTE_EEGS)
    eeg_ids = first_eeg + position % n_eegs
    voted_class = position // n_eegs  # a second group votes for another class, or it would be one with the first
    totals = np.where(is_high, 12, 3)
    counts = np.eye(len(VOTE_COLUMNS))[voted_class] * totals[:, None]
    return made_up_labels(eeg_ids, counts).sort("eeg_id")


def has_competition_size(labels: pl.DataFrame) -> bool:
    """Return whether the labels have as many rows and EEGs as the competition's.

    They may be off by 2%, so that a table with a few rows corrected or removed still counts.
    """
    return bool(np.allclose([len(labels), labels["eeg_id"].n_unique()], [_ROWS, _EEGS], rtol=0.02))


def workload(recipe: Recipe, labels: pl.DataFrame) -> Workload:
    """Return the numbers of windows that one member of the recipe goes through, for a fold of average size."""
    n_folds = labels["fold"].n_unique() if "fold" in labels.columns else N_FOLDS
    all_rows = np.ones(len(labels), bool)

    # Grouping is slow, and the number of groups changes only where a stage or the vote schedule begins.
    stage_ends = np.cumsum([stage.epochs for stage in recipe.in_stages()]).tolist()
    changes_at = {0, recipe.first_high_vote_epoch, *stage_ends}
    trained_on = []
    for epoch in range(recipe.epochs):
        if epoch in changes_at:
            n_groups = len(epoch_groups(recipe, labels, all_rows, epoch).first_rows)
        trained_on.append(n_groups * (n_folds - 1) // n_folds)

    held_out_eegs = labels["eeg_id"].n_unique() // n_folds
    return Workload(
        epochs=tuple(trained_on),
        validation=recipe.n_test_passes * min(CURVE_EEGS, held_out_eegs),
        out_of_fold=recipe.n_test_passes * len(labels) // n_folds,
    )
