"""The cache: one memory-mappable array per source file, named after that file's state and the parameters.

An EEG's entry is an array of its stream. A spectrogram's is float16, (rows, hemisphere, chain, bin), standardised, with
NaN where it is null.
"""

import logging
import os
import re
import shutil
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing
from bihemi.errors import BihemiError
from bihemi.hms.data.electrodes import open_electrodes
from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET
from bihemi.hms.inputs import encode, encode_all, kind_of, probe
from bihemi.hms.inputs.clips import Clip, clip_at
from bihemi.hms.inputs.context import CONTEXT_BINS, standardise_context
from bihemi.storage.arrays import open_array, write_array
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.tables.reading import is_parquet, parquet_errors, read_table, scan_parquet

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_PROBE_FILE = "probe.record"
_SECOND_PROBE_FILE = "second-probe.record"
_ROUNDING_SHARE, _ROUNDING = 2e-3, 1e-4  # two steps of float16, and a tenth of a microvolt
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


def clips_for(rows: pl.DataFrame, eegs: dict[int, Entry], spectrograms: dict[int, Entry]) -> list[Clip]:
    """Return where each label row's window lies in the cache."""
    columns = rows.select("eeg_id", EEG_OFFSET, "spectrogram_id", SPECTROGRAM_OFFSET)
    clips = []
    for eeg, eeg_offset, spectrogram, spectrogram_offset in columns.iter_rows():
        context = spectrograms[spectrogram].path if spectrogram in spectrograms else None
        clips.append(clip_at(eegs[eeg].path, eeg_offset, context, spectrogram_offset))
    return clips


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


def build(*entries: Entry) -> None:
    """Build entries of one source file, which is read once for all of them."""
    source, streams = entries[0].source, [entry.preprocessing for entry in entries if entry.preprocessing]
    encoded = encode_all(read_eeg(source), streams) if streams else {}
    for entry in entries:
        write_array(entry.path, encoded[entry.preprocessing] if entry.preprocessing else read_spectrogram(source))


def n_frames(encoded: np.ndarray, preprocessing: Preprocessing) -> int:
    return encoded.nbytes // kind_of(preprocessing.stream).bytes_per_frame(preprocessing)


def cached_length(entry: Entry) -> int | None:
    """Frames of an EEG or rows of a spectrogram. None if the entry is absent, or was cut short by a power failure."""
    try:
        array = open_array(entry.path)
    except BihemiError:
        return None
    return n_frames(array, entry.preprocessing) if entry.preprocessing else len(array)


def _probe_records(preprocessing: Preprocessing | None) -> dict[str, np.ndarray]:
    """Return what today's code would cache of each probe, by the name of the file that keeps it."""
    if preprocessing is None:
        return {_PROBE_FILE: standardise_context(probe.first_power()).astype(np.float32)}
    kind = kind_of(preprocessing.stream)
    return {
        _PROBE_FILE: kind.values(encode(probe.first_microvolts(), preprocessing), preprocessing),
        _SECOND_PROBE_FILE: kind.values(encode(probe.second_microvolts(), preprocessing), preprocessing),
    }


def _agrees(record: Path, today: np.ndarray) -> bool:
    try:
        stored = open_array(record).copy()
    except BihemiError:  # a damaged record vouches for nothing
        return False
    return stored.shape == today.shape and np.allclose(stored, today, _ROUNDING_SHARE, _ROUNDING, equal_nan=True)


def clear_if_code_changed(folder: Path, preprocessing: Preprocessing | None) -> None:
    """Empty a stream's folder if today's code makes something else of the probes than the code that filled it did.

    A folder that lacks a record is taken to be right, and gets it.
    """
    records = {folder / name: values for name, values in _probe_records(preprocessing).items()}
    if not all(_agrees(record, today) for record, today in records.items() if record.exists()):
        log.warning("%s: the preprocessing's code has changed since this cache was made, so it is rebuilt", folder)
        shutil.rmtree(folder)
    for record, today in records.items():
        if not record.exists():
            write_array(record, today)


def remove_stale(entries: list[Entry]) -> None:
    """Delete the entries made from earlier states of these sources."""
    current = {(entry.path.parent, entry.path.stem.rpartition("-")[0]): entry.path.name for entry in entries}
    for folder in {folder for folder, _ in current if folder.is_dir()}:
        for name in os.listdir(folder):  # noqa: PTH208 (tens of thousands of names; a Path for each is slow)
            if current.get((folder, name.rpartition("-")[0]), name) != name:
                (folder / name).unlink(missing_ok=True)
