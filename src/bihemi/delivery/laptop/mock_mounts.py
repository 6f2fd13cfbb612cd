"""A mock of Kaggle's input folders, made of links so that it costs no space."""

import logging
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.delivery.laptop.bundle import Bundle
from bihemi.delivery.laptop.metadata import DATASET_FILE
from bihemi.delivery.names import COMPETITION
from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data.labels import read_test
from bihemi.storage.atomic import write_text
from bihemi.storage.links import link
from bihemi.tables.reading import write_parquet

log = logging.getLogger(__name__)

# Where the competition appears, and under what the dataset does: today, and in the two earlier arrangements.
LAYOUTS = {
    "current": (f"competitions/{COMPETITION}", "datasets/owner"),
    "flat": (COMPETITION, ""),
    "owner": (COMPETITION, "owner"),
}
FEWEST_ROWS_WITH_FAULTS = 20
N_FAULTS = 4


def _break_files(paths: list[Path]) -> None:
    """One each of missing, empty, short and all NaN."""
    for path in paths:
        path.unlink(missing_ok=True)  # first, so that nothing is written through a link
    _, empty, short, blank = paths
    empty.touch()
    write_parquet(short, pl.DataFrame(dict.fromkeys(ELECTRODES, np.zeros(SFREQ, np.float32))))
    write_parquet(blank, pl.DataFrame(dict.fromkeys(ELECTRODES, np.full(WINDOW_SECONDS * SFREQ, np.nan, np.float32))))


def mount_bundle(input_dir: Path, layout: str, bundle: Bundle) -> Path:
    """Lay out the bundle, and return where the competition belongs."""
    competition, datasets = (input_dir / place for place in LAYOUTS[layout])
    for path in bundle.dataset_dir.iterdir():
        if path.name != DATASET_FILE:
            link(path, datasets / bundle.purpose.dataset / path.name)
    return competition


def mount_test_set(competition: Path, raw_dir: Path, n_rows: int | None) -> np.ndarray:
    """Lay out the test set, and return the test ids in order.

    With `n_rows`, the test recordings are repeated under new, unsorted ids, and a few are broken on purpose.
    """
    sources = rows = read_test(raw_dir).select("spectrogram_id", "eeg_id")
    if n_rows:
        sources = sources[np.arange(n_rows) % len(sources)]
        ids = np.random.default_rng(0).choice(2**32, (2, n_rows), replace=False)
        rows = pl.DataFrame({"spectrogram_id": ids[0], "eeg_id": ids[1]})
    for column, folder in (("eeg_id", "test_eegs"), ("spectrogram_id", "test_spectrograms")):
        for new, old in dict(zip(rows[column], sources[column], strict=True)).items():
            link(raw_dir / folder / f"{old}.parquet", competition / folder / f"{new}.parquet")
    if n_rows and n_rows >= FEWEST_ROWS_WITH_FAULTS:
        log.info("rehearsing on %d rows; %d files are broken on purpose, so expect warnings", n_rows, N_FAULTS)
        chosen = rows["eeg_id"].gather(np.linspace(1, n_rows - 1, N_FAULTS).astype(int))
        _break_files([competition / "test_eegs" / f"{number}.parquet" for number in chosen])
    write_text(competition / "test.csv", rows.with_columns(patient_id=0).write_csv())
    return rows["eeg_id"].to_numpy()


def snapshot(input_dir: Path) -> dict[Path, tuple[int, int]]:
    """Compared before and after, since permissions cannot make a folder read-only for root."""
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in input_dir.rglob("*")}
