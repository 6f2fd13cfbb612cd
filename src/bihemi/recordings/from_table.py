"""From a table, in parquet or text, to an `OpenRecording`. Each column is a channel, and each row a sample."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel, Request, microvolts_per, unit_in_name
from bihemi.recordings.limits import MAX_SFREQ, check_size
from bihemi.recordings.pauses import divide, on_the_clock
from bihemi.recordings.recording import OpenRecording, Read, Segment, by_segment
from bihemi.recordings.time_column.detection import find_time_column
from bihemi.recordings.time_column.names import may_hold_time, stated_unit
from bihemi.recordings.time_column.row_layout import ROWS_AT_ONCE, RowLayout, TimeColumn
from bihemi.tables.cells import Table
from bihemi.tables.reading import iter_text_table, parquet_errors, parquet_head, scan_parquet

_IN_MEMORY_BYTES = 64 * 2**20  # over an hour of 19 electrodes at 200 Hz; a longer table waits on disk


class _Spool:
    """Decoded samples of a table, kept in memory while they are few and in a temporary file after that."""

    def __init__(self, file: IO[bytes], n_chans: int) -> None:
        self.file, self.n_chans = file, n_chans
        self.edges = [0]  # the first sample of each block; inside a block, one channel follows another

    def append(self, channels: Iterator[np.ndarray], n_times: int) -> None:
        for channel in channels:
            with np.errstate(over="ignore"):
                self.file.write(channel.astype(np.float32).tobytes())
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


def _layout(path: Path, request: Request, clock: TimeColumn | None, n_rows: int) -> RowLayout:
    if clock:
        return clock.layout(request.sfreq)
    if (sfreq := request.sfreq or request.default_sfreq) is None:
        raise BihemiError(f"{path}: it has no time column that tells its sampling rate; give --sfreq")
    return RowLayout(sfreq, [(0, 0, n_rows)], [])


def _assembled(path: Path, all_names: list[str], picks: list[int], layout: RowLayout, read_rows: Read) -> OpenRecording:
    check_size(path, len(all_names), layout.n_times, layout.sfreq)
    runs = [Segment(0.0, sample, sample + end - first) for sample, first, end in layout.runs]
    lost_before = {sample: sample - first for sample, first, _ in layout.runs}

    def piece(run: Segment, start: int, stop: int) -> np.ndarray:
        return read_rows(start - lost_before[run.start], stop - lost_before[run.start])

    read = by_segment(runs, len(picks), piece) if len(runs) > 1 else read_rows
    segments = divide(path, layout.n_times, layout.sfreq, layout.pauses)
    names = [all_names[pick] for pick in picks]
    recording = OpenRecording(path, names, layout.sfreq, segments, read, start_time=layout.start_time)
    return replace(recording, file_seconds=recording.spans[-1][1])


def _parquet_clock(
    path: Path, scan: pl.LazyFrame, schema: pl.Schema, request: Request, stack: ExitStack, spare_first: bool
) -> TimeColumn | None:
    positions = [
        index
        for index, (name, dtype) in enumerate(schema.items())
        if may_hold_time(name) or not dtype.is_numeric() or (spare_first and index == 0)
    ]
    if not positions:
        return None
    scan = scan.select(pl.nth(positions))
    table = parquet_head(path, scan, ROWS_AT_ONCE)
    if clock := find_time_column(table, request.sfreq, stack, spare_first):
        while len(cells := scan.slice(clock.n_rows, 4 * ROWS_AT_ONCE).collect()):
            clock.append(*map(cells.to_series, clock.columns))
    return clock


def from_parquet(path: Path, request: Request, stack: ExitStack) -> OpenRecording:
    """Open a parquet file. Any temporary file that it needs is closed with `stack`."""
    with parquet_errors(path):
        scan = scan_parquet(path)
        schema = scan.collect_schema()
        names = schema.names()
        picks, gains = request.pick(path, [Channel(name, unit_in_name(name)) for name in names])
        clock = _parquet_clock(path, scan, schema, request, stack, 0 not in picks)

        def columns(rows: slice, most_rows: int) -> np.ndarray:
            # Dropping the other columns afterwards is quicker than a projection, when they are few.
            positions = picks[rows]
            few = len(names) < 2 * len(positions)
            table = parquet_head(path, scan if few else scan.select(pl.nth(positions)), most_rows)
            out = np.empty((len(positions), len(table)), np.float32)
            with np.errstate(over="ignore"):
                for row, index in zip(out, positions if few else range(len(positions)), strict=True):
                    series = table.cells.to_series(index)
                    row[:] = series.to_numpy() if series.dtype.is_float() else table.numbers(index)
                out *= gains[rows]
            return out

        room = _IN_MEMORY_BYTES // (4 * len(picks))
        if path.stat().st_size < _IN_MEMORY_BYTES and (samples := columns(slice(None), room)).shape[1] < room:
            layout = _layout(path, request, clock, samples.shape[1])
            return _assembled(path, names, picks, layout, lambda start, stop: samples[:, start:stop])
        n_rows = scan.select(pl.len()).collect().item()
        spool = _Spool(stack.enter_context(tempfile.TemporaryFile()), len(picks))
        recording = _assembled(path, names, picks, _layout(path, request, clock, n_rows), spool.read)
        # One column at a time, since a single row group may hold the whole file.
        spool.append((columns(slice(row, row + 1), n_rows)[0] for row in range(len(picks))), n_rows)
    return recording


def _rows(table: Table, kept: np.ndarray) -> Table:
    return table if kept.all() else replace(table, cells=table.cells.filter(kept), lines=table.lines[kept])


def _with_units(table: Table) -> Table:
    """Some exports give the units in a row under the names."""
    cells = [str(cell or "").strip(" '[]()") for cell in table.cells.row(0)] if len(table) else []
    if any(cell.lstrip("+-.")[:1].isdigit() for cell in cells) or not any(
        microvolts_per(cell) or stated_unit(cell) for cell in cells
    ):
        return table
    names = [f"{name} ({unit})" if unit else name for name, unit in zip(table.names, cells, strict=True)]
    return replace(_rows(table, np.arange(len(table)) > 0), names=names)


def from_chunks(
    chunks: Iterable[Table], request: Request, stack: ExitStack, marker: int | None = None
) -> OpenRecording:
    """A table in one chunk or more. Each new value in the column `marker` becomes an annotation."""
    chunks = iter(chunks)
    first = next(chunks)
    path, names, first = first.path, first.names, _with_units(first)
    channels = [Channel(name, unit_in_name(full)) for name, full in zip(names, first.names, strict=True)]
    picks, gains = request.pick(path, channels)
    clock = find_time_column(_rows(first, first.filled()), request.sfreq, stack, 0 not in picks)
    spool = _Spool(stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)), len(picks))
    marks: list[tuple[int, str]] = []
    n_rows = 0  # up to the last row that is not empty: spreadsheets append empty rows
    for chunk in itertools.chain([first], chunks):
        filled, offset = chunk.filled(), spool.edges[-1]
        if clock:  # a missing sample would still have its time
            chunk = _rows(chunk, filled)
            clock.append(*map(chunk.cells.to_series, clock.columns))
        elif filled.any():
            n_rows = offset + int(np.flatnonzero(filled)[-1]) + 1
        if marker is not None:
            codes = chunk.texts(marker).fill_null("")
            held = codes == codes.shift(1, fill_value=marks[-1][1] if marks else "")  # that is one stimulus
            marks += [(offset + row, codes[row]) for row in (~held).arg_true()]
        spool.append((chunk.numbers(pick) * gain for pick, gain in zip(picks, gains, strict=True)), len(chunk))
        check_size(path, len(names), spool.edges[-1], MAX_SFREQ if clock else _layout(path, request, None, 0).sfreq)
    layout = _layout(path, request, clock, n_rows)
    recording = _assembled(path, names, picks, layout, spool.read)
    events = [(layout.sample_of(row) / layout.sfreq, code) for row, code in marks]
    return replace(recording, annotations=on_the_clock(events, recording.segments, layout.sfreq))


def from_text(path: Path, request: Request, stack: ExitStack) -> OpenRecording:
    """Open a text table. Any temporary file that it needs is closed with `stack`."""
    chunks = iter_text_table(path, request.is_channel, keep_empty=True)
    header = next(chunks)
    return from_chunks(itertools.chain([next(chunks, header)], chunks), request, stack)
