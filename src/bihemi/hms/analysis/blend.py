"""Fit the blend on out-of-fold tables and store it."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bihemi.ensemble.blend import Blend, kl_divergence
from bihemi.ensemble.fitting import N_SPLITS, choose_blend, standard_error
from bihemi.errors import BihemiError, listing
from bihemi.hms.analysis.alignment import complete_models, for_each_row, is_predicted, pool
from bihemi.hms.analysis.oof_groups import read_groups
from bihemi.hms.data.labels import is_high_vote, shares, votes
from bihemi.hms.data.metrics import by_eeg, losses_by_eeg
from bihemi.hms.members.ensemble import BLEND_FILE, write_blend
from bihemi.hms.members.member import find_members
from bihemi.hms.members.out_of_fold import OofTable, check_same_folds, keys_of
from bihemi.hms.members.selection import select_groups
from bihemi.storage.fingerprint import checksum

log = logging.getLogger(__name__)


def own_tables(model_dir: Path, recipes: Sequence[str] = ()) -> list[Path]:
    """Those of the user's members. Adopted ones have none, and have learnt from the patients that ours hold out."""
    own = [member for member in find_members(model_dir) if not member.origin]
    members = [each for group in select_groups(model_dir, own, recipes).values() for each in group]
    if imported := [member.name for member in members if not member.folds_fingerprint]:
        log.warning("%s: imported, so without out-of-fold tables; left out", listing(imported))
    if len(imported) == len(members):
        raise BihemiError(
            f"{model_dir}: no member has an out-of-fold table; run `bihemi kaggle train` or `python train.py` first"
        )
    return [member.oof_path for member in members if member.folds_fingerprint]


def _predictions(name: str, tables: Sequence[OofTable], labels: pl.DataFrame) -> np.ndarray:
    table = pool(tables)
    unlabelled = len(table.join(labels, on=keys_of(table), how="anti"))
    if unlabelled == len(table):
        raise BihemiError(f"{name}: none of its rows is in the labels; check its ids, and --labels")
    if unlabelled:
        log.warning("%s: %d of its %d rows are not in the labels and are left out", name, unlabelled, len(table))
    return for_each_row(labels, table)


def _kl_alone(labels: pl.DataFrame, probabilities: np.ndarray) -> float | None:
    losses = losses_by_eeg(labels, probabilities, is_predicted(probabilities))[1]
    return float(losses.mean()) if len(losses) else None


def _does_harm(blend: Blend, model: int, labels: pl.DataFrame, probabilities: np.ndarray, complete: np.ndarray) -> bool:
    """Whether `model` makes the blend of the `complete` ones worse by more than a standard error, on its own EEGs."""
    both = complete | (np.arange(len(complete)) == model)
    rows = is_predicted(probabilities[both].sum(axis=0))
    eegs, pooled = by_eeg(labels.filter(rows), np.nan_to_num(probabilities[:, rows]))
    if eegs["patient_id"].n_unique() < N_SPLITS:
        return False
    targets = shares(votes(eegs))
    harm = kl_divergence(targets, blend(pooled, both)) - kl_divergence(targets, blend(pooled, complete))
    return harm.mean() > standard_error(harm, eegs["patient_id"].to_numpy())


def _with_incomplete_models(
    fitted: Blend, names: Sequence[str], labels: pl.DataFrame, probabilities: np.ndarray, complete: np.ndarray
) -> Blend:
    """Extend a blend of the `complete` models to all, and keep the sum of its weights.

    A model with folds missing has too few EEGs to be weighed on. It gets the mean weight of the others times the share
    of the EEGs that it has, unless that clearly does harm.
    """
    n_eegs = np.array([labels["eeg_id"].filter(rows).n_unique() for rows in is_predicted(probabilities)])
    weights = np.mean(fitted.weights) * n_eegs / n_eegs.max()
    weights[complete] = fitted.weights

    def blend() -> Blend:
        return replace(fitted, weights=tuple((weights * sum(fitted.weights) / weights.sum()).tolist()))

    for model in np.flatnonzero(~complete).tolist():
        if _does_harm(blend(), model, labels, probabilities, complete):
            weights[model], rule = 0, "no weight, as it makes the blend worse there"
        else:
            rule = f"{n_eegs[model] / n_eegs.max():.0%} of the others' mean weight"
        log.info("%s has folds missing and only %d EEGs, so it gets %s", names[model], n_eegs[model], rule)
    return blend()


def fit_blend(paths: Sequence[Path], labels: pl.DataFrame, model_dir: Path, n_bags: int = 0) -> dict[str, Any]:
    """Choose a blend of the tables at `paths`, write it to `model_dir`, and return what was written.

    As on the leaderboard, only high-vote rows count, and each EEG counts once.
    """
    groups = read_groups(paths, labels)
    check_same_folds([table for tables in groups.values() for table in tables])
    probabilities = np.stack([_predictions(name, tables, labels) for name, tables in groups.items()])
    high = is_high_vote(labels)
    _, shared = complete_models(labels, is_predicted(probabilities) & high)
    if high_only := labels.filter(shared)["patient_id"].n_unique() >= N_SPLITS:
        labels, probabilities = labels.filter(high), probabilities[:, high]
    else:
        log.warning("under %d patients have high-vote rows, so the blend is fitted on rows of any vote count", N_SPLITS)
    complete, shared = complete_models(labels, is_predicted(probabilities))
    if not shared.any():
        raise BihemiError(f"{listing(groups)}: no labelled row is in all of them; give tables of the same rows")
    eegs, pooled = by_eeg(labels.filter(shared), probabilities[complete][:, shared])
    fitted, chosen, candidates = choose_blend(pooled, shares(votes(eegs)), eegs["patient_id"].to_numpy(), n_bags)
    blend = _with_incomplete_models(fitted, list(groups), labels, probabilities, complete)
    details = {
        "method": chosen.name,
        "cv_kl": chosen.cv_kl,
        "rows": int(shared.sum()),
        "eegs": len(eegs),
        "patients": eegs["patient_id"].n_unique(),
        "high_votes_only": high_only,
        "candidates": [asdict(candidate) for candidate in candidates],
        "source_kl": [_kl_alone(labels, each) for each in probabilities],
    }
    sources = {name: [table.member for table in tables if table.member] for name, tables in groups.items()}
    path, members = model_dir / BLEND_FILE, find_members(model_dir)
    details["checksums"] = {
        each.name: checksum(each.path) for each in members if each.name in sources.get(each.group, ())
    }
    if not all(sources.values()) and members:
        path = path.with_stem("blend-with-foreign-tables")
        log.warning("some tables have no members here, so this blend cannot predict; it is saved apart, as %s", path)
    return write_blend(path, blend, sources, details)
