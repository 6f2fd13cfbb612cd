"""Fit the blend on out-of-fold tables and store it.

The blend gives a weight to each group, which is the tables of one model. Throughout, `probabilities` holds every
group's predictions for the label rows, (groups, rows, 6), with NaN where a group has none.
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bihemi.ensemble.blend import Blend, kl_divergence
from bihemi.ensemble.fitting import N_SPLITS, choose_blend, prior_losses, standard_error
from bihemi.errors import BihemiError, listing
from bihemi.hms.analysis.oof_groups import complete_groups, for_each_row, is_predicted, pool, read_groups
from bihemi.hms.data.labels import is_high_vote, shares, votes
from bihemi.hms.data.metrics import by_eeg, losses_by_eeg
from bihemi.hms.members.ensemble import BLEND_FILE, write_blend
from bihemi.hms.members.member import find_members
from bihemi.hms.members.out_of_fold import OofTable, check_same_folds, keys_of
from bihemi.hms.members.selection import select_groups
from bihemi.storage.fingerprint import checksum

log = logging.getLogger(__name__)


def own_tables(model_dir: Path, recipes: Sequence[str] = ()) -> list[Path]:
    """Return the paths of the out-of-fold tables of the user's own members, or of those that `recipes` name.

    Adopted members have no such tables, and have learnt from the patients that the user's members hold out.
    """
    own = [member for member in find_members(model_dir) if not member.origin]
    members = []
    for group in select_groups(model_dir, own, recipes).values():
        members += group
    leaked = [member.name for member in members if member.has_seen_its_fold]
    if leaked:
        log.warning("%s: fine-tuned from weights that had seen its validation patients; left out", listing(leaked))
    imported = [member.name for member in members if not (member.folds_fingerprint or member.has_seen_its_fold)]
    if imported:
        log.warning("%s: imported, so without out-of-fold tables; left out", listing(imported))
    tables = [member.oof_path for member in members if member.folds_fingerprint]
    if not tables:
        raise BihemiError(
            f"{model_dir}: no member has an out-of-fold table, so there is nothing to fit; "
            "they can predict without a blend, with equal weights"
        )
    return tables


def _group_probabilities(name: str, tables: Sequence[OofTable], labels: pl.DataFrame) -> np.ndarray:
    """Return one group's probabilities for the label rows, (rows, 6), and warn of its rows that have no label."""
    table = pool(tables)
    n_unlabelled = len(table.join(labels, on=keys_of(table), how="anti"))
    if n_unlabelled == len(table):
        raise BihemiError(f"{name}: none of its rows is in the labels; check its ids, and --labels")
    if n_unlabelled:
        log.warning("%s: %d of its %d rows are not in the labels and are left out", name, n_unlabelled, len(table))
    return for_each_row(labels, table)


def _kl_alone(labels: pl.DataFrame, group_probabilities: np.ndarray) -> float | None:
    """Return one group's mean KL over the EEGs that it predicts, or None if there are none."""
    _, losses = losses_by_eeg(labels, group_probabilities, is_predicted(group_probabilities))
    return float(losses.mean()) if len(losses) else None


def _has_enough_high_votes(labels: pl.DataFrame, probabilities: np.ndarray) -> bool:
    """Return whether the high-vote rows that the groups share are of enough patients for cross-validation."""
    _, shared_rows = complete_groups(labels, is_predicted(probabilities) & is_high_vote(labels))
    return labels.filter(shared_rows)["patient_id"].n_unique() >= N_SPLITS


def _does_harm(blend: Blend, group: int, labels: pl.DataFrame, probabilities: np.ndarray, complete: np.ndarray) -> bool:
    """Return whether `group` makes the blend of the `complete` groups worse by over a standard error, on its EEGs."""
    with_group = complete.copy()
    with_group[group] = True
    shared_rows = is_predicted(probabilities[with_group].sum(axis=0))
    eegs, pooled = by_eeg(labels.filter(shared_rows), np.nan_to_num(probabilities[:, shared_rows]))
    if eegs["patient_id"].n_unique() < N_SPLITS:
        return False
    targets = shares(votes(eegs))
    losses_with = kl_divergence(targets, blend(pooled, with_group))
    losses_without = kl_divergence(targets, blend(pooled, complete))
    harm = losses_with - losses_without
    return harm.mean() > standard_error(harm, eegs["patient_id"].to_numpy())


def _with_weights(blend: Blend, weights: np.ndarray) -> Blend:
    """Return the blend with other weights, which are scaled to the sum of its own."""
    scaled = weights * sum(blend.weights) / weights.sum()
    return replace(blend, weights=tuple(scaled.tolist()))


def _with_incomplete_groups(
    fitted: Blend, names: Sequence[str], labels: pl.DataFrame, probabilities: np.ndarray, complete: np.ndarray
) -> Blend:
    """Extend a blend of the `complete` groups to all, and keep the sum of its weights.

    A group with folds missing has too few EEGs to be weighed on. It gets the mean weight of the others times the share
    of the EEGs that it has, unless that clearly does harm.
    """
    n_eegs = np.array([labels["eeg_id"].filter(rows).n_unique() for rows in is_predicted(probabilities)])
    weights = np.mean(fitted.weights) * n_eegs / n_eegs.max()
    weights[complete] = fitted.weights
    for group in np.flatnonzero(~complete).tolist():
        if _does_harm(_with_weights(fitted, weights), group, labels, probabilities, complete):
            weights[group] = 0
            outcome = "no weight, as it makes the blend worse there"
        else:
            outcome = f"{n_eegs[group] / n_eegs.max():.0%} of the others' mean weight"
        log.info("%s has folds missing and only %d EEGs, so it gets %s", names[group], n_eegs[group], outcome)
    return _with_weights(fitted, weights)


def _store(model_dir: Path, blend: Blend, groups: dict[str, list[OofTable]], details: dict[str, Any]) -> dict[str, Any]:
    """Write the blend with the names and checksums of its members, and return what was written."""
    member_names = {}
    for name, tables in groups.items():
        member_names[name] = [table.member for table in tables if table.member]
    members = find_members(model_dir)
    blended_members = [member for member in members if member.name in member_names.get(member.group, ())]
    checksums = {member.name: checksum(member.path) for member in blended_members}
    path = model_dir / BLEND_FILE
    has_foreign_group = not all(member_names.values())
    if has_foreign_group and members:
        path = path.with_stem("blend-with-foreign-tables")
        log.warning("some tables have no members here, so this blend cannot predict; it is saved apart, as %s", path)
    return write_blend(path, blend, member_names, details | {"checksums": checksums})


def fit_blend(paths: Sequence[Path], labels: pl.DataFrame, model_dir: Path, n_bags: int = 0) -> dict[str, Any]:
    """Choose a blend of the tables at `paths`, write it to `model_dir`, and return what was written.

    As on the leaderboard, only high-vote rows count, and each EEG counts once.
    """
    groups = read_groups(paths, labels)
    check_same_folds([table for tables in groups.values() for table in tables])
    probabilities = np.stack([_group_probabilities(name, tables, labels) for name, tables in groups.items()])

    high_votes_only = _has_enough_high_votes(labels, probabilities)
    if high_votes_only:
        high_vote = is_high_vote(labels)
        labels = labels.filter(high_vote)
        probabilities = probabilities[:, high_vote]
    elif not is_high_vote(labels).all():
        log.warning("under %d patients have high-vote rows, so the blend is fitted on rows of any vote count", N_SPLITS)
    complete, shared_rows = complete_groups(labels, is_predicted(probabilities))
    if not shared_rows.any():
        raise BihemiError(f"{listing(groups)}: no labelled row is in all of them; give tables of the same rows")

    eegs, pooled = by_eeg(labels.filter(shared_rows), probabilities[complete][:, shared_rows])
    targets = shares(votes(eegs))
    patients = eegs["patient_id"].to_numpy()
    fitted, chosen, candidates = choose_blend(pooled, targets, patients, n_bags)
    prior_kl = float(prior_losses(targets, patients).mean()) if len(set(patients)) > 1 else None
    if prior_kl is not None and chosen.cv_kl >= prior_kl:
        log.warning(
            "no blend clearly beats the class prior: the one that is kept has a cv KL of %.4f, and the mean votes "
            "score %.4f; train for longer or on more data before you submit",
            chosen.cv_kl,
            prior_kl,
        )
    blend = _with_incomplete_groups(fitted, list(groups), labels, probabilities, complete)
    details = {
        "method": chosen.name,
        "cv_kl": chosen.cv_kl,
        "prior_kl": prior_kl,
        "rows": int(shared_rows.sum()),
        "eegs": len(eegs),
        "patients": eegs["patient_id"].n_unique(),
        "high_votes_only": high_votes_only,
        "candidates": [asdict(candidate) for candidate in candidates],
        "source_kl": [_kl_alone(labels, each) for each in probabilities],  # the format's key for each group's score
    }
    return _store(model_dir, blend, groups, details)
