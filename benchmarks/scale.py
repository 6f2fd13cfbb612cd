"""How time and memory grow: with the number of recordings, and with the length of one."""

import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np
import polars as pl

from benchmarks.measure import Measured, bihemi, python, repeated_competition, settings_in
from benchmarks.reference import reference_folder
from bihemi.cli.options import print_table
from bihemi.dsp.conditioning import Preprocessing
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data.folds import with_folds
from bihemi.hms.data.labels import read_train
from bihemi.storage.settings import load_settings

SMALL = ("--recipe", "eeg1d-small", "--recipe", "canvas2d-small")


def epoch_of_batches(settings: Path) -> None:
    from benchmarks.speed import task_for

    task, rng = task_for(settings, "canvas2d-small", False)[1], np.random.default_rng(0)
    started = time.perf_counter()
    for item in task.plan(0, rng):
        task.batch(item, rng)
    print(time.perf_counter() - started)


def long_recording(path: Path, hours: int) -> Path:
    """The real test EEG, repeated; the EDF claims 256 Hz, so that it has to be resampled."""
    real = pl.read_parquet(next(reference_folder("hms").glob("test_eegs/*")), columns=list(ELECTRODES))
    if path.suffix == ".parquet":
        pl.concat([real] * 72 * hours).write_parquet(path, row_group_size=10**9, compression="snappy")
    else:
        columns = (np.resize(column.to_numpy(), hours * 3600 * 256) for column in real)
        edfio.Edf(
            [
                edfio.EdfSignal(x, 256, label=name, physical_dimension="uV")
                for name, x in zip(ELECTRODES, columns, strict=True)
            ]
        ).write(path)
    return path


def full_cache_gigabytes(labels: pl.DataFrame, folder: Path) -> dict[str, float]:
    from bihemi.hms.data.prepare import needs_of

    for name in ("train_eegs", "train_spectrograms"):
        (folder / name).mkdir(parents=True)
    settings = load_settings(settings_in(folder, folder))
    kinds = {name: Preprocessing(name) for name in ("narrow", "wide", "unfiltered", "bipolar")} | {"spectrograms": None}
    return {
        name: sum(need.n_bytes for need in needs_of(settings, "train", labels, kind)) / 1e9
        for name, kind in kinds.items()
    }


def main() -> None:
    rows: list[list[object]] = []

    def note(work: str, measured: Measured) -> None:
        rows.append([work, measured.seconds, measured.gigabytes])
        print(*rows[-1], file=sys.stderr)

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        started = time.perf_counter()
        labels = with_folds(read_train(reference_folder("hms_labels")), root)
        rows.append([f"read, check and fold {len(labels):,} label rows", time.perf_counter() - started, None])
        print("the full cache in GB:", full_cache_gigabytes(labels, root / "full"))
        trained = settings_in(root / "trained", reference_folder("hms"))
        bihemi("train", *SMALL, "--folds", "0,1", "--epochs", 1, "--settings", trained)
        for size in (200, 2000):
            settings = settings_in(root / str(size), repeated_competition(root / str(size) / "raw", size))
            note(f"prepare {size} recordings", bihemi("prepare", "--settings", settings))
            epoch = python("-m", "benchmarks.scale", settings)
            note(f"an epoch of 2D batches from {size}", Measured(float(epoch.out), epoch.gigabytes, ""))
            repeated_competition(root / str(size) / "raw", 0, size)
            (root / str(size) / "outputs/models").symlink_to(root / "trained/outputs/models")
            note(f"predict {size} recordings, 4 small members", bihemi("predict", "--settings", settings))
        note(
            "rehearse 2,640 rows, 4 small members", bihemi("kaggle", "rehearse", "--rows", 2640, "--settings", trained)
        )
        for hours, suffix in ((3, "edf"), (24, "edf"), (24, "parquet")):
            file = long_recording(root / f"long.{suffix}", hours)
            note(
                f"classify {hours} hours of {suffix}, 4 small members", bihemi("classify", file, "--settings", trained)
            )
            file.unlink()
    print_table(["work", "seconds", "peak GB"], rows, 2)


if __name__ == "__main__":
    main() if len(sys.argv) == 1 else epoch_of_batches(Path(sys.argv[1]))
