"""Five folds of patients, stored once and shared by every recipe."""

import logging
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.ensemble.splits import balanced_folds
from bihemi.storage.atomic import locked, write_text
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

N_FOLDS = 5


def assign_folds(labels: pl.DataFrame, known: pl.DataFrame | None = None) -> pl.DataFrame:
    """(patient_id, fold), balanced in EEG count. Patients in `known` stay where they are."""
    known = pl.DataFrame(schema={"patient_id": pl.Int64, "fold": pl.Int64}) if known is None else known
    sizes = labels.group_by("patient_id").agg(eegs=pl.col("eeg_id").n_unique()).sort("patient_id")
    placed, new = sizes.join(known, on="patient_id"), sizes.join(known, on="patient_id", how="anti").sort("patient_id")
    loads = np.bincount(placed["fold"].to_numpy(), placed["eegs"].to_numpy(), N_FOLDS)
    added = new.select("patient_id", fold=pl.Series(balanced_folds(new["eegs"].to_numpy(), N_FOLDS, loads)))
    return pl.concat([known, added]).sort("patient_id")


def _read(path: Path) -> pl.DataFrame:
    table = read_table(path, ["patient_id", "fold"])
    folds = table.ids("fold")
    table.refuse((folds < 0) | (folds >= N_FOLDS), f"fold must be 0 to {N_FOLDS - 1}; correct it")
    return table.without_duplicates(
        pl.DataFrame({"patient_id": table.ids("patient_id"), "fold": folds}), ["patient_id"]
    )


def with_folds(labels: pl.DataFrame, clean_dir: Path) -> pl.DataFrame:
    """`labels` with a `fold` column from folds.csv, which is written when it is missing or lacks patients."""
    path = clean_dir / "folds.csv"
    with locked(path):
        known = _read(path) if path.exists() else None
        folds = assign_folds(labels, known)
        if known is None or len(folds) > len(known):
            write_text(path, folds.write_csv())
            if known is not None:
                log.info("%s: added %d new patients", path, len(folds) - len(known))
    return labels.join(folds, on="patient_id", maintain_order="left")
