"""Multichannel recordings in any supported format, read piece by piece so that length does not matter."""

import logging
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing, one_line
from bihemi.files.cells import Table
from bihemi.files.clock import clock_rate
from bihemi.files.edf import ANNOTATION_LABELS, is_edf, read_edf_header, record_runs
from bihemi.files.tables import is_parquet, iter_text_table, parquet_errors, scan_parquet
from bihemi.files.text import first_bytes

log = logging.getLogger(__name__)

MAX_DAYS = 30
MAX_SFREQ = 20_000
MAX_CHANNELS = 1_024
MICROVOLTS_PER = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6}
_IN_MEMORY_BYTES = 64 * 2**20


class Segment(NamedTuple):
    """Samples `start` to `stop`, recorded without a pause from `start_seconds` on."""

    start_seconds: float
    start: int
    stop: int


@dataclass(frozen=True)
class Source:
    """An open recording. `read(start, stop)` gives (n_chans, n_times) in microvolts, NaN where a sample is missing."""

    path: Path
    names: list[str]
    sfreq: float
    segments: list[Segment]
    read: Callable[[int, int], np.ndarray]
    annotations: list[tuple[float, str]] = field(default_factory=list)  # (seconds from the start, text)

    @property
    def n_times(self) -> int:
        return self.segments[-1].stop


# Given every channel name in a file, returns the positions to read, or raises if the file is of no use.
Choose = Callable[[list[str]], list[int]]


def microvolts_per(unit: str) -> float | None:
    """The factor from `unit` to microvolts, for the ways in which recorders spell a voltage."""
    key = unit.strip()
    for micro in ("\xc2\xb5", "\xce\xbc", "\x83\xca", "\xb5", "\u03bc"):  # UTF-8 and Shift JIS, read as Latin-1
        key = key.replace(micro, "u")
    key = key.lower().replace("micro", "u").replace("milli", "m").replace("nano", "n")
    return MICROVOLTS_PER.get(key.replace("volts", "v").replace("volt", "v"))


def _check_size(path: Path, n_chans: int, n_times: int, sfreq: float) -> None:
    if not 0 < sfreq <= MAX_SFREQ:
        raise BihemiError(f"{path}: a rate of {sfreq:g} Hz is outside 0 to {MAX_SFREQ:,} Hz; check or lower the rate")
    if n_chans > MAX_CHANNELS:
        raise BihemiError(f"{path}: {n_chans:,} channels is over the limit of {MAX_CHANNELS:,}; export fewer")
    if n_times / sfreq > MAX_DAYS * 86_400:
        raise BihemiError(f"{path}: it is longer than the limit of {MAX_DAYS} days; split it")


class _Spool:
    """Decoded samples of a table, kept in memory while they are few and in a temporary file after that."""

    def __init__(self, file: IO[bytes], n_chans: int) -> None:
        self.file, self.n_chans = file, n_chans
        self.edges = [0]  # the first sample of each block; inside a block, one channel follows another

    def append(self, channels: Iterator[np.ndarray], n_times: int, scale: float) -> None:
        for channel in channels:
            with np.errstate(over="ignore"):
                self.file.write((channel * scale).astype(np.float32).tobytes())
        self.edges.append(self.edges[-1] + n_times)

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self.n_chans, stop - start), np.float32)
        for block in range(np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop)):
            first, end = self.edges[block : block + 2]
            low, high = max(start, first), min(stop, end)
            for channel in range(self.n_chans):
                self.file.seek(4 * (first * self.n_chans + channel * (end - first) + low - first))
                out[channel, low - start : high - start] = np.frombuffer(self.file.read(4 * (high - low)), np.float32)
        return out


def _parquet_source(path: Path, choose: Choose, sfreq: float, scale: float, stack: ExitStack) -> Source:
    with parquet_errors(path):
        scan = scan_parquet(path)
        schema = scan.collect_schema()
        all_names = schema.names()
        picks = choose(all_names)
        names = [all_names[pick] for pick in picks]

        def columns(positions: list[int], most_rows: int) -> np.ndarray:
            # Dropping the other columns afterwards is quicker than a projection, when they are few.
            few = len(all_names) < 2 * len(positions)
            cells = (scan if few else scan.select(pl.nth(positions))).head(most_rows).collect()
            table = Table(path, cells.columns, cells, np.arange(1, len(cells) + 1))
            out = np.empty((len(positions), len(cells)), np.float32)
            with np.errstate(over="ignore"):
                for row, index in zip(out, positions if few else range(len(positions)), strict=True):
                    series = cells.to_series(index)
                    row[:] = series.to_numpy() if series.dtype.is_float() else table.numbers(index)
            return out

        room = _IN_MEMORY_BYTES // (4 * len(picks))
        if path.stat().st_size < _IN_MEMORY_BYTES and (samples := columns(picks, room)).shape[1] < room:
            _check_size(path, len(all_names), samples.shape[1], sfreq)
            samples *= scale
            return Source(path, names, sfreq, [Segment(0.0, 0, samples.shape[1])], lambda a, b: samples[:, a:b])
        n_times = scan.select(pl.len()).collect().item()
        _check_size(path, len(all_names), n_times, sfreq)
        # One column at a time, since a single row group may hold the whole file.
        spool = _Spool(stack.enter_context(tempfile.TemporaryFile()), len(picks))
        spool.append((columns([pick], n_times)[0] for pick in picks), n_times, scale)
    return Source(path, names, sfreq, [Segment(0.0, 0, n_times)], spool.read)


def _text_source(
    path: Path, choose: Choose, is_channel: Callable[[str], bool], sfreq: float, scale: float, stack: ExitStack
) -> Source:
    chunks = iter_text_table(path, is_channel, keep_empty=True)
    all_names = next(chunks).names
    picks = choose(all_names)
    spool = _Spool(stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)), len(picks))
    n_times = 0  # up to the last row that is not empty: spreadsheets append empty rows
    for chunk in chunks:
        if not n_times and (rate := clock_rate(chunk)) and abs(rate / sfreq - 1) > 0.02:
            raise BihemiError(f"{path}: its time column runs at {rate:g} Hz, not {sfreq:g}; give --sfreq {rate:g}")
        if len(filled := np.flatnonzero(chunk.filled())):
            n_times = spool.edges[-1] + int(filled[-1]) + 1
        spool.append((chunk.numbers(pick) for pick in picks), len(chunk), scale)
        _check_size(path, len(all_names), spool.edges[-1], sfreq)
    return Source(path, [all_names[pick] for pick in picks], sfreq, [Segment(0.0, 0, n_times)], spool.read)


@contextmanager
def _mne_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # MNE's readers raise many types on a damaged file
        raise BihemiError(f"{path}: MNE cannot read it ({one_line(error)}); export the file again") from error


def _mne_source(
    path: Path, raw: Any, names: list[str], picks: list[int], gains: Any, segments: list[Segment]
) -> Source:
    def read(start: int, stop: int) -> np.ndarray:
        with _mne_errors(path):
            return (raw.get_data(picks, start, stop, verbose="error") * np.c_[gains]).astype(np.float32)

    notes = raw.annotations
    annotations = [
        (float(t - raw.first_time), str(text)) for t, text in zip(notes.onset, notes.description, strict=True)
    ]
    return Source(path, names, float(raw.info["sfreq"]), segments, read, annotations)


def _edf_source(path: Path, choose: Choose, scale: float, stack: ExitStack) -> Source:
    import mne

    header = read_edf_header(path)
    signals = [index for index, label in enumerate(header.labels) if label not in ANNOTATION_LABELS]
    if not signals:
        raise BihemiError(f"{path}: it holds annotations only and no signals; give the recording that it belongs to")
    chosen = [signals[pick] for pick in choose([header.labels[index] for index in signals])]
    names = [header.labels[index] for index in chosen]
    if not header.n_records or not header.record_seconds:
        raise BihemiError(f"{path}: it holds no samples; export the file again")
    per_record = max(header.samples_per_record[index] for index in chosen)
    _check_size(path, len(signals), per_record * header.n_records, per_record / header.record_seconds)
    if bad := [header.labels[index] for index in chosen if not header.calibrated[index]]:
        raise BihemiError(f"{path}: its header gives {listing(bad)} an empty range; export the file again")
    if unknown := {header.units[index] for index in chosen if microvolts_per(header.units[index]) is None}:
        log.warning("%s: unknown unit %s, taken as %g microvolts", path, listing(map(repr, unknown)), scale)
    # MNE converts these spellings to volts and leaves the numbers of any other unit as they are.
    volts = {"uV": 1e-6, "\xb5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
    gains = [(microvolts_per(unit) or scale) / volts.get(unit, 1) for unit in (header.units[i] for i in chosen)]

    suffix, reader = (".bdf", mne.io.read_raw_bdf) if header.sample_bytes == 3 else (".edf", mne.io.read_raw_edf)
    named = path
    if path.suffix.lower() != suffix:  # MNE goes by the extension
        named = Path(stack.enter_context(tempfile.TemporaryDirectory())) / f"recording{suffix}"
        try:
            named.symlink_to(path.resolve())
        except OSError:
            shutil.copyfile(path, named)
    with _mne_errors(path):
        raw = reader(named, include=list(set(names)), stim_channel=None, encoding="latin1", verbose="error")
    kept = [index for index in signals if header.labels[index] in names]
    if len(raw.ch_names) != len(kept):
        raise BihemiError(f"{path}: MNE reads other channels than its header lists; export the file again")
    per_record = int(raw.n_times) // header.n_records
    segments = [Segment(start, first * per_record, end * per_record) for start, first, end in record_runs(path, header)]
    return _mne_source(path, raw, names, [kept.index(index) for index in chosen], gains, segments)


def _other_mne_source(path: Path, choose: Choose) -> Source:
    import mne

    with _mne_errors(path):
        raw = mne.io.read_raw(path, verbose="error")
    eeg = [index for index, kind in enumerate(raw.get_channel_types()) if kind == "eeg"]
    picks = [eeg[pick] for pick in choose([raw.ch_names[index] for index in eeg])]
    _check_size(path, len(raw.ch_names), raw.n_times, raw.info["sfreq"])
    names = [raw.ch_names[pick] for pick in picks]
    return _mne_source(path, raw, names, picks, [1e6] * len(picks), [Segment(0.0, 0, int(raw.n_times))])


# Formats that only their extension tells apart.
MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set", ".gdf", ".cnt", ".mff", ".nxe", ".lay", ".cdt", ".mefd")


def is_table(path: Path) -> bool:
    """Whether a recording is parquet or text, and so does not state its own rate and unit."""
    return not path.name.lower().endswith(MNE_SUFFIXES) and not is_edf(first_bytes(path))


@contextmanager
def open_source(
    path: Path, choose: Choose, is_channel: Callable[[str], bool], *, sfreq: float, unit: str = "uV"
) -> Iterator[Source]:
    """Open parquet, text, EDF or BDF, told by content, or another of MNE's formats, told by extension.

    `is_channel` recognises a header cell of a text file. `sfreq` and `unit` are for files that do not state theirs.
    """
    scale = microvolts_per(unit)
    if scale is None:
        raise BihemiError(f"{unit!r} is not a unit of voltage; use nV, uV, mV or V")
    if not math.isfinite(sfreq) or sfreq <= 0:
        raise BihemiError(f"{sfreq:g} is not a sampling rate; give it in Hz, above 0")
    with ExitStack() as stack:
        if path.name.lower().endswith(MNE_SUFFIXES):
            source = _other_mne_source(path, choose)
        elif is_edf(first_bytes(path)):
            source = _edf_source(path, choose, scale, stack)
        elif is_parquet(path):
            source = _parquet_source(path, choose, sfreq, scale, stack)
        else:
            source = _text_source(path, choose, is_channel, sfreq, scale, stack)
        if not source.n_times:
            raise BihemiError(f"{path}: it holds no samples; export the file again")
        yield source


def find_recordings(folder: Path) -> list[Path]:
    """The files under `folder` whose extension is that of a recording, in order; hidden ones are passed over."""
    if not folder.is_dir():
        raise BihemiError(f"{folder}: no such folder; check the path")
    suffixes = (".edf", ".bdf", ".rec", ".parquet", ".csv", ".tsv", ".txt", ".gz", *MNE_SUFFIXES)
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.name.lower().endswith(suffixes) and not any(part[0] == "." for part in path.relative_to(folder).parts)
    ]
    if not files:
        raise BihemiError(f"{folder}: it holds no recording (EDF, BDF, parquet, CSV or another of MNE's formats)")
    return files
