"""Fit the blend on out-of-fold tables and store it."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import polars as pl

from bihemi.ensemble.blend import kl_divergence
from bihemi.ensemble.fitting import N_SPLITS, choose_blend
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import ROW_KEYS, is_high_vote, shares, votes
from bihemi.hms.members.lineup import BLEND_FILE, select_groups, write_blend
from bihemi.hms.members.member import find_members
from bihemi.hms.members.out_of_fold import OofTable, align, align_by_votes, check_same_folds, pool, read_oof

log = logging.getLogger(__name__)


def own_tables(model_dir: Path, recipes: Sequence[str] = ()) -> list[Path]:
    members = [each for group in select_groups(model_dir, find_members(model_dir), recipes).values() for each in group]
    if imported := [member.name for member in members if not member.folds_fingerprint]:
        log.warning("%s: imported, so without out-of-fold tables; left out", listing(imported))
    if len(imported) == len(members):
        raise BihemiError(f"{model_dir}: no member has an out-of-fold table; run `python train.py` first")
    return [member.oof_path for member in members if member.folds_fingerprint]


def read_groups(paths: Sequence[Path]) -> dict[str, list[OofTable]]:
    groups: dict[str, list[OofTable]] = {}
    for path in {path.resolve(): path for path in paths}.values():
        table = read_oof(path)
        groups.setdefault(table.group, []).append(table)
    return groups


def fit_blend(paths: Sequence[Path], labels: pl.DataFrame, model_dir: Path, n_bags: int = 0) -> dict[str, Any]:
    """Choose a blend of the tables at `paths`, write it to `model_dir`, and return what was written."""
    groups = read_groups(paths)
    check_same_folds([table for tables in groups.values() for table in tables])
    pooled = [pool(tables) for tables in groups.values()]
    for name, table in zip(groups, pooled, strict=True):
        if unlabelled := len(table.join(labels, on=ROW_KEYS, how="anti")):
            log.warning("%s: %d of its %d rows are not in the labels and are left out", name, unlabelled, len(table))
    rows, probabilities = align(labels, pooled)
    if len((alike := align_by_votes(labels, pooled))[0]) > len(rows):
        log.info("the tables predict different rows of their EEGs, so rows of one EEG with the same votes are matched")
        rows, probabilities = alike
    if not len(rows):
        raise BihemiError(
            f"{listing(groups)}: no labelled row is in all of them; give each model's table for the same folds"
        )
    if len(rows) < max(map(len, pooled)):
        log.info("using the %d rows that every table has; the largest has %d", len(rows), max(map(len, pooled)))
    high = is_high_vote(rows)
    if high_only := rows.filter(high)["patient_id"].n_unique() >= N_SPLITS:
        rows, probabilities = rows.filter(high), probabilities[:, high]
    else:
        log.warning("under %d patients have high-vote rows, so the blend is fitted on rows of any vote count", N_SPLITS)
    targets, patients = shares(votes(rows)), rows["patient_id"].to_numpy()
    blend, chosen, candidates = choose_blend(probabilities, targets, patients, n_bags)
    details = {
        "method": chosen.name,
        "cv_kl": chosen.cv_kl,
        "rows": len(rows),
        "patients": len(set(patients)),
        "high_votes_only": high_only,
        "candidates": [asdict(candidate) for candidate in candidates],
        "source_kl": kl_divergence(targets, probabilities).mean(axis=1).tolist(),
    }
    sources = {name: [table.member for table in tables if table.member] for name, tables in groups.items()}
    path = model_dir / BLEND_FILE
    if not all(sources.values()) and find_members(model_dir):
        path = path.with_stem("blend-with-foreign-tables")
        log.warning("some tables have no members here, so this blend cannot predict; it is saved apart, as %s", path)
    return write_blend(path, blend, sources, details)
