"""Recordings saved as parquet or as text."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from bihemi.errors import BihemiError
from bihemi.files.cells import Table
from bihemi.files.clock import clock_rate
from bihemi.files.source import Choose, Segment, Source, check_size
from bihemi.files.tables import iter_text_table, parquet_errors, scan_parquet

_IN_MEMORY_BYTES = 64 * 2**20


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


def parquet_source(path: Path, choose: Choose, sfreq: float, scale: float, stack: ExitStack) -> Source:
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
            check_size(path, len(all_names), samples.shape[1], sfreq)
            samples *= scale
            return Source(path, names, sfreq, [Segment(0.0, 0, samples.shape[1])], lambda a, b: samples[:, a:b])
        n_times = scan.select(pl.len()).collect().item()
        check_size(path, len(all_names), n_times, sfreq)
        # One column at a time, since a single row group may hold the whole file.
        spool = _Spool(stack.enter_context(tempfile.TemporaryFile()), len(picks))
        spool.append((columns([pick], n_times)[0] for pick in picks), n_times, scale)
    return Source(path, names, sfreq, [Segment(0.0, 0, n_times)], spool.read)


def text_source(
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
        check_size(path, len(all_names), spool.edges[-1], sfreq)
    return Source(path, [all_names[pick] for pick in picks], sfreq, [Segment(0.0, 0, n_times)], spool.read)
