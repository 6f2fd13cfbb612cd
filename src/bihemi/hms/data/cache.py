"""The cache: one memory-mappable array for each raw file, named after that file's state and the parameters.

An EEG's entry is an array of its stream. A spectrogram's is float16, (rows, hemisphere, chain, bin), standardised, with
NaN where it is null.
"""

import logging
import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing
from bihemi.errors import BihemiError
from bihemi.hms.data.amplitude import warn_of_amplitude
from bihemi.hms.data.electrodes import open_electrodes
from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET, remedy_for_absent
from bihemi.hms.inputs import encode, encode_all, kind_of, probe
from bihemi.hms.inputs.clips import Clip, clip_at
from bihemi.hms.inputs.context import CONTEXT_BINS, standardise_context
from bihemi.storage.arrays import open_array, write_array
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.tables.reading import is_parquet, parquet_errors, read_table, scan_parquet

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
SCALE_REMEDY = "the competition's EEGs hold microvolts, so convert it if it holds volts"
_PROBE_FILE = "probe.record"
_SECOND_PROBE_FILE = "second-probe.record"
_RELATIVE_ROUNDING = 2e-3  # two steps of float16
_ABSOLUTE_ROUNDING = 1e-4  # a tenth of a microvolt
_CONTEXT_CHAINS = ("LL", "LP", "RL", "RP")  # by hemisphere; the files have LL, RL, LP, RP
_CONTEXT_COLUMN = re.compile(r"\s*(LL|LP|RL|RP)_(\d+(?:\.\d+)?)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """An entry is the cached array of one raw file in one stream, built or not. It prints as its raw file."""

    raw_file: Path
    path: Path  # the array's file
    preprocessing: Preprocessing | None  # None for a spectrogram

    def __str__(self) -> str:
        return str(self.raw_file)


def streams_to_cache(streams: Iterable[Preprocessing], context: bool) -> list[Preprocessing | None]:
    """Return each of the EEG's streams once, followed with `context` by None, which stands for the spectrogram."""
    wanted: list[Preprocessing | None] = list(dict.fromkeys(streams))
    if context:
        wanted.append(None)
    return wanted


def stream_folder(cache_dir: Path, preprocessing: Preprocessing | None) -> Path:
    """Return the folder of a stream's entries, or with no `preprocessing` that of the spectrograms."""
    if preprocessing is None:
        return cache_dir / f"spectrograms-v{FORMAT_VERSION}"
    keys = asdict(preprocessing)
    if preprocessing.quality_threshold == Preprocessing.quality_threshold:  # caches from before this key stay in use
        del keys["quality_threshold"]
    return cache_dir / f"{preprocessing.stream}-v{FORMAT_VERSION}-{fingerprint(keys)}"


def entries_for(
    raw_dir: Path, clean_dir: Path, split: str, ids: pl.Series, preprocessing: Preprocessing | None
) -> dict[int, Entry]:
    """Return the entry of each id's EEG, or with no `preprocessing` of its spectrogram, as the raw files are now."""
    raw_folder = raw_dir / (f"{split}_eegs" if preprocessing else f"{split}_spectrograms")
    if not raw_folder.is_dir():
        remedy = "run `bihemi kaggle download` or unpack the data there"
        if split == "train":
            remedy += ", or train without it by `bihemi kaggle train`"
        raise BihemiError(f"{raw_folder}: no such folder; {remedy_for_absent(raw_dir, raw_folder.name, remedy)}")
    folder = stream_folder(clean_dir / split, preprocessing)
    entries = {}
    for number in ids.unique(maintain_order=True):
        raw_file = raw_folder / f"{number}.parquet"
        stamp = file_stamp(raw_file) if raw_file.exists() else "missing"
        entries[number] = Entry(raw_file, folder / f"{number}-{stamp}.npy", preprocessing)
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
    """Read one of the competition's EEGs as (19, n_times) in microvolts."""
    with open_electrodes(path, SFREQ) as (recording, wiring):
        if recording.sfreq != SFREQ or len(recording.segments) > 1:
            raise BihemiError(
                f"{path}: not {SFREQ} Hz without a pause, as the competition's are; use `bihemi classify`"
            )
        if recording.n_times < SAMPLES_PER_FRAME:
            raise BihemiError(f"{path}: it holds only {recording.n_times} samples; replace it with a sound copy")
        return wiring.apply(recording.read(0, recording.n_times))


def encode_file(path: Path, preprocessing: Preprocessing) -> np.ndarray:
    """Return the array that the cache would hold of an EEG file in this stream, without caching it."""
    return encode(read_eeg(path), preprocessing)


@lru_cache(maxsize=8)
def _by_chain_and_frequency(names: tuple[str, ...]) -> dict[str, list[int]]:
    """Return the positions of each chain's columns, which are named like `LL_0.59`, by rising frequency."""
    found = []
    for position, name in enumerate(names):
        match = _CONTEXT_COLUMN.fullmatch(name)
        if match:
            chain, hz = match.groups()
            found.append((float(hz), position, chain.upper()))
    columns: dict[str, list[int]] = {chain: [] for chain in _CONTEXT_CHAINS}
    for _, position, chain in sorted(found):
        columns[chain].append(position)
    return columns


def _context_columns(path: Path, names: list[str]) -> np.ndarray:
    """Return the positions of a spectrogram's 400 columns in the cache's order. A chain of another size is an error."""
    chains = _by_chain_and_frequency(tuple(names))
    for chain, columns in chains.items():
        if len(columns) != CONTEXT_BINS:
            raise BihemiError(
                f"{path}: {len(columns)} columns {chain}_<Hz>, not {CONTEXT_BINS}; replace it with a sound copy"
            )
    return np.concatenate(list(chains.values()))


def read_spectrogram(path: Path) -> np.ndarray:
    """Read one of the competition's spectrograms as the cache holds it: (rows, 2 hemispheres, 2 chains, 100 bins)."""
    if is_parquet(path):
        with parquet_errors(path):
            frame = scan_parquet(path).collect()
            power = frame.to_numpy(order="c")[:, _context_columns(path, frame.columns)]
        if power.dtype == object:
            raise BihemiError(f"{path}: it has columns that are not numbers; replace it with a sound copy")
    else:
        table = read_table(path, ["LL_0.59"], keep_empty=True)
        power = np.column_stack([table.numbers(index) for index in _context_columns(path, table.names)])
    if not len(power):
        raise BihemiError(f"{path}: it holds no rows; replace it with a sound copy")
    if (power < 0).any():
        log.warning("%s: it has negative power, which is read as none; if it holds logarithms, convert them back", path)
    return standardise_context(power.reshape(len(power), 2, 2, CONTEXT_BINS))


def _warn_of_scale(raw_file: Path, microvolts: np.ndarray) -> None:
    """Warn if an EEG, (19, n_times), is not of the size of microvolts. Five of its seconds are enough to tell."""
    if microvolts.shape[1] >= SFREQ:
        starts = np.linspace(0, microvolts.shape[1] - SFREQ, 5).astype(int)
        seconds = np.hstack([microvolts[:, start : start + SFREQ] for start in starts])
        warn_of_amplitude(raw_file, seconds, SCALE_REMEDY)


def build(*entries: Entry, check_scale: bool = False) -> None:
    """Build entries of one raw file, which is read once for all of them. `check_scale` questions an EEG's unit."""
    raw_file = entries[0].raw_file
    streams = [entry.preprocessing for entry in entries if entry.preprocessing]
    encoded = {}
    if streams:
        microvolts = read_eeg(raw_file)
        if check_scale:
            _warn_of_scale(raw_file, microvolts)
        encoded = encode_all(microvolts, streams)
    for entry in entries:
        array = encoded[entry.preprocessing] if entry.preprocessing else read_spectrogram(raw_file)
        write_array(entry.path, array)


def n_frames(encoded: np.ndarray, preprocessing: Preprocessing) -> int:
    """Return the length of an encoded EEG in frames, of which a second has 40."""
    return encoded.nbytes // kind_of(preprocessing.stream).bytes_per_frame(preprocessing)


def cached_length(entry: Entry) -> int | None:
    """Return the number of frames of a cached EEG, or of rows of a cached spectrogram.

    It is None if the entry is absent, or was cut short by a power failure.
    """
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
    if stored.shape != today.shape:
        return False
    return np.allclose(stored, today, rtol=_RELATIVE_ROUNDING, atol=_ABSOLUTE_ROUNDING, equal_nan=True)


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


def _id_in(file_name: str) -> str:
    """Return the id in the name of an entry's file, which is `<id>-<stamp>.npy`."""
    return file_name.rpartition("-")[0]


def remove_stale(entries: list[Entry]) -> None:
    """Delete what was cached from earlier states of these entries' raw files."""
    current_names: dict[Path, dict[str, str]] = {}  # by folder and id
    for entry in entries:
        current_names.setdefault(entry.path.parent, {})[_id_in(entry.path.name)] = entry.path.name
    for folder, name_by_id in current_names.items():
        if not folder.is_dir():
            continue
        for name in os.listdir(folder):  # noqa: PTH208 (tens of thousands of names; a Path for each is slow)
            current = name_by_id.get(_id_in(name))
            if current is not None and name != current:
                (folder / name).unlink(missing_ok=True)
