"""The cache: one memory-mappable array per source file, named after that file's state and the parameters.

An EEG's entry is an array of its stream. A spectrogram's is float16, (rows, hemisphere, chain, bin), standardised, with
NaN where it is null.
"""

import io
import math
import mmap
import os
import re
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing
from bihemi.errors import BihemiError
from bihemi.hms.data.electrodes import open_electrodes
from bihemi.hms.data.streams import encode, n_frames
from bihemi.storage.atomic import atomic
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.tables.reading import is_parquet, parquet_errors, read_table, scan_parquet

FORMAT_VERSION = 1
CONTEXT_ROWS, CONTEXT_BINS = 300, 100
_CONTEXT_CHAINS = ("LL", "LP", "RL", "RP")  # by hemisphere; the files have LL, RL, LP, RP
_CONTEXT_COLUMN = re.compile(r"\s*(LL|LP|RL|RP)_(\d+(?:\.\d+)?)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    source: Path
    path: Path
    preprocessing: Preprocessing | None  # None for a spectrogram

    def __str__(self) -> str:
        return str(self.source)


def stream_folder(cache_dir: Path, preprocessing: Preprocessing | None) -> Path:
    if preprocessing is None:
        return cache_dir / f"spectrograms-v{FORMAT_VERSION}"
    return cache_dir / f"{preprocessing.stream}-v{FORMAT_VERSION}-{fingerprint(asdict(preprocessing))}"


def entries_for(
    raw_dir: Path, clean_dir: Path, split: str, ids: pl.Series, preprocessing: Preprocessing | None
) -> dict[int, Entry]:
    """Where each id's EEG, or with no `preprocessing` its spectrogram, is cached now."""
    sources = raw_dir / f"{split}_{'eegs' if preprocessing else 'spectrograms'}"
    if not sources.is_dir():
        without = ", or train without it by `bihemi kaggle train`" if split == "train" else ""
        raise BihemiError(f"{sources}: no such folder; run `bihemi kaggle download` or unpack the data there{without}")
    folder, entries = stream_folder(clean_dir / split, preprocessing), {}
    for number in ids.unique(maintain_order=True):
        source = sources / f"{number}.parquet"
        stamp = file_stamp(source) if source.exists() else "missing"
        entries[number] = Entry(source, folder / f"{number}-{stamp}.npy", preprocessing)
    return entries


def read_eeg(path: Path) -> np.ndarray:
    """One of the competition's EEGs: (19, n_times) in microvolts."""
    with open_electrodes(path, SFREQ) as (source, wiring):
        if source.sfreq != SFREQ or len(source.segments) > 1:
            raise BihemiError(
                f"{path}: not {SFREQ} Hz without a pause, as the competition's are; use `bihemi classify`"
            )
        if source.n_times < SAMPLES_PER_FRAME:
            raise BihemiError(f"{path}: it holds only {source.n_times} samples; download or copy it again")
        return wiring.apply(source.read(0, source.n_times))


def condition_file(path: Path, preprocessing: Preprocessing) -> np.ndarray:
    return encode(read_eeg(path), preprocessing)


@lru_cache(maxsize=8)
def _by_chain_and_frequency(names: tuple[str, ...]) -> dict[str, list[int]]:
    matches = {index: match for index, name in enumerate(names) if (match := _CONTEXT_COLUMN.fullmatch(name))}
    ordered = sorted(matches, key=lambda index: float(matches[index][2]))
    return {chain: [index for index in ordered if matches[index][1].upper() == chain] for chain in _CONTEXT_CHAINS}


def _context_columns(path: Path, names: list[str]) -> np.ndarray:
    chains = _by_chain_and_frequency(tuple(names))
    for chain, columns in chains.items():
        if len(columns) != CONTEXT_BINS:
            raise BihemiError(f"{path}: {len(columns)} columns {chain}_<Hz>, not {CONTEXT_BINS}; download it again")
    return np.concatenate(list(chains.values()))


def read_spectrogram(path: Path) -> np.ndarray:
    if is_parquet(path):
        with parquet_errors(path):
            frame = scan_parquet(path).collect()
            power = frame.to_numpy(order="c")[:, _context_columns(path, frame.columns)]
        if power.dtype == object:
            raise BihemiError(f"{path}: it has columns that are not numbers; download it again")
    else:
        table = read_table(path, ["LL_0.59"], keep_empty=True)
        power = np.column_stack([table.numbers(index) for index in _context_columns(path, table.names)])
    if not len(power):
        raise BihemiError(f"{path}: it holds no rows; download it again")
    return standardise_context(power.reshape(len(power), 2, 2, CONTEXT_BINS))


def standardise_context(power: np.ndarray) -> np.ndarray:
    decibels = 10 * np.log10(power.clip(0, 1e30).astype(np.float32) + np.float32(1e-4)) - 30
    return np.where(np.isfinite(power), (decibels + 31.65) / 12.66, np.nan).astype(np.float16)


def write_array(path: Path, array: np.ndarray) -> None:
    # np.save to a file reports a full disk without its cause, and may not report it at all.
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array))
    with atomic(path, durable=False) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def build(entry: Entry) -> None:
    array = condition_file(entry.source, entry.preprocessing) if entry.preprocessing else read_spectrogram(entry.source)
    write_array(entry.path, array)


@lru_cache(maxsize=4096)
def _layout(header: bytes) -> tuple[tuple[int, ...], np.dtype]:
    file = io.BytesIO(header)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    return shape, dtype


def open_array(path: Path) -> np.ndarray:
    """Mapped, as by `np.load`, which would spend longer on the header than a window takes to copy."""
    try:
        with path.open("rb", buffering=0) as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        start = 10 + int.from_bytes(mapped[8:10], "little")
        shape, dtype = _layout(mapped[:start])
        return np.frombuffer(mapped, dtype, math.prod(shape), start).reshape(shape)
    except (OSError, ValueError, EOFError) as error:
        raise BihemiError(f"{path}: this cache entry is gone or damaged; run `bihemi prepare` again") from error


def cached_length(entry: Entry) -> int | None:
    """Frames of an EEG or rows of a spectrogram. None if the entry is absent, or was cut short by a power failure."""
    try:
        array = open_array(entry.path)
    except BihemiError:
        return None
    return n_frames(array, entry.preprocessing) if entry.preprocessing else len(array)


def remove_stale(entries: list[Entry]) -> None:
    """Delete the entries made from earlier states of these sources."""
    current = {(entry.path.parent, entry.path.stem.rpartition("-")[0]): entry.path.name for entry in entries}
    for folder in {folder for folder, _ in current if folder.is_dir()}:
        for name in os.listdir(folder):  # noqa: PTH208 (tens of thousands of names; a Path for each is slow)
            if current.get((folder, name.rpartition("-")[0]), name) != name:
                (folder / name).unlink(missing_ok=True)
