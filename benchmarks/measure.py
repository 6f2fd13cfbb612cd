"""Run a command and watch it; make data sets of any size from a few real files."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import psutil

from benchmarks.reference import reference_folder
from bihemi.storage.atomic import write_json

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1")


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float  # the peak resident memory of the process and its children together
    out: str


def python(*arguments: object, one_thread: bool = False) -> Measured:
    started, peak = time.perf_counter(), 0
    environment = os.environ | (ONE_THREAD if one_thread else {})
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        process = psutil.Popen([sys.executable, *map(str, arguments)], stdout=out, stderr=err, env=environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            time.sleep(0.1)
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(err.read()[-3000:])
        return Measured(time.perf_counter() - started, peak / 1e9, out.read())


def bihemi(*arguments: object, one_thread: bool = False) -> Measured:
    return python("-m", "bihemi", *arguments, one_thread=one_thread)


def settings_in(folder: Path, raw_dir: Path) -> Path:
    write_json(folder / "SETTINGS.json", {"RAW_DATA_DIR": str(raw_dir)})
    return folder / "SETTINGS.json"


def repeated_competition(folder: Path, n_train: int, n_test: int = 0) -> Path:
    """The real files under new ids, as links; each EEG has a spectrogram of its own."""
    real = reference_folder("hms")
    for split, count in (("train", n_train), ("test", n_test)):
        groups = pl.read_csv(real / f"{split}.csv").partition_by("eeg_id")
        tables = []
        for number in range(count):
            rows = groups[number % len(groups)]
            for kind in ("eeg", "spectrogram"):
                link = folder / f"{split}_{kind}s" / f"{number}.parquet"
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(real / link.parent.name / f"{rows[f'{kind}_id'][0]}.parquet")
            tables.append(rows.with_columns(eeg_id=number, spectrogram_id=number, patient_id=number // 5))
        if tables:
            pl.concat(tables).write_csv(folder / f"{split}.csv")
    return folder


def clear_cache(settings: Path) -> None:
    shutil.rmtree(settings.parent / "outputs" / "cache", ignore_errors=True)
