import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import edfio
import numpy as np
import polars as pl

from bihemi.dsp.montage import ELECTRODES
from bihemi.storage.settings import load_settings
from bihemi.storage.tensors import read_tensors

ROOT = Path(__file__).parents[1]


def make_project(folder, raw, copy=False):
    folder.mkdir(parents=True, exist_ok=True)
    if copy:
        raw = shutil.copytree(raw, folder / "raw", copy_function=shutil.copyfile)
        for path in (raw, *raw.iterdir()):
            path.chmod(0o755)
    (folder / "SETTINGS.json").write_text(json.dumps({"RAW_DATA_DIR": str(raw), "KAGGLE_USERNAME": "someone"}))
    return load_settings(folder / "SETTINGS.json")


def errors(result):
    """The error lines of a failed command, which must not show a traceback."""
    assert "Traceback" not in result.err
    return [line for line in result.err.splitlines() if line.startswith("error: ")]


def start(*arguments, **options):
    """`bihemi ...` as a process of its own."""
    command = [sys.executable, "-m", "bihemi", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def wait_for(condition, process=None, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        assert process is None or process.poll() is None or condition(), process.stdout.read()
        time.sleep(0.005)


def read_parquet(path):
    return pl.read_parquet(path.read_bytes())


def read_eeg(path):
    return read_parquet(path).select(ELECTRODES).to_numpy().T.copy()


def weights_by_member(model_dir):
    paths = sorted(model_dir.glob("*/*.safetensors"))
    assert paths
    return {
        path.relative_to(model_dir): {k: v.numpy().tobytes() for k, v in read_tensors(path).items()} for path in paths
    }


def brain(seconds, sfreq=200, seed=0):
    """(19, n_times) in microvolts: the same smooth function of time at any rate."""
    rng = np.random.default_rng(seed)
    hz, time = rng.uniform(1, 18, 30), np.arange(round(seconds * sfreq)) / sfreq
    return (
        rng.normal(0, 12, (19, 30)) / np.sqrt(hz) @ np.sin(2 * np.pi * hz[:, None] * time + rng.uniform(0, 7, (30, 1)))
    )


def write_parquet(path, x, names=ELECTRODES):
    pl.DataFrame(dict(zip(names, x, strict=True)), nan_to_null=True).write_parquet(path)
    return path


def write_edf(path, x, sfreq, names=ELECTRODES, unit="uV", bdf=False, annotations=None):
    signal, file = (edfio.BdfSignal, edfio.Bdf) if bdf else (edfio.EdfSignal, edfio.Edf)
    signals = [
        signal(np.float64(row), sfreq, label=name, physical_dimension=unit) for row, name in zip(x, names, strict=True)
    ]
    file(signals, annotations=annotations).write(path)
    return path


def pause_edf(path, after_seconds, pause_seconds, total_seconds):
    """Turn an EDF+C of 1 s records into an EDF+D. The new time stamps take the padding after the old ones."""
    content = bytearray(path.read_bytes().replace(b"EDF+C", b"EDF+D", 1))
    for second in reversed(range(after_seconds, total_seconds)):
        stamp = b"+%d\x14\x14\x00" % (second + pause_seconds)
        at = content.index(b"+%d\x14\x14\x00" % second)
        content[at : at + len(stamp)] = stamp
    path.write_bytes(content)
