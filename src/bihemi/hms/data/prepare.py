"""Fill the cache, in parallel, and check every label row against it."""

import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES, WINDOW_SECONDS, Preprocessing
from bihemi.errors import BihemiError, JobError, listing
from bihemi.hms.data import cache
from bihemi.hms.data.held_warnings import held_warnings
from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET, find_table, has_table, read_test, read_train
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.hms.inputs import kind_of
from bihemi.hms.inputs.context import CONTEXT_BINS, CONTEXT_ROWS
from bihemi.progress import with_progress
from bihemi.recordings.repeats import merged
from bihemi.storage.settings import Settings
from bihemi.training.allocator import keep_freed_memory
from bihemi.training.parallel import run_jobs

log = logging.getLogger(__name__)

_CHUNK = 16  # files in one job, so that handing it to a worker costs little beside the work
_FEW = 48  # for fewer files than this, starting workers takes longer than the work
_ABANDONED_SECONDS = 3600  # a temporary file of this age belongs to no run that is still going
_BYTES_PER_CONTEXT_ROW = 4 * CONTEXT_BINS * 2  # four chains of float16


@dataclass(frozen=True)
class Need:
    """A need is a cache entry, with how far the label rows reach into it."""

    entry: cache.Entry
    length: int  # in frames of an EEG, or rows of a spectrogram
    offset_seconds: float  # of the last window

    @property
    def n_bytes(self) -> int:
        """Return the room on disk that an entry of this length takes."""
        stream = self.entry.preprocessing
        bytes_each = kind_of(stream.stream).bytes_per_frame(stream) if stream else _BYTES_PER_CONTEXT_ROW
        return self.length * bytes_each + 4096  # a file takes whole blocks of the disk


def needs_of(settings: Settings, split: str, rows: pl.DataFrame, stream: Preprocessing | None) -> list[Need]:
    """Return the need for each EEG of these label rows in this stream, or with no `stream` for each spectrogram."""
    id_column = "eeg_id" if stream else "spectrogram_id"
    offset_column = EEG_OFFSET if stream else SPECTROGRAM_OFFSET
    last_offsets = rows.group_by(id_column, maintain_order=True).agg(pl.col(offset_column).max())
    entries = cache.entries_for(settings.raw_data_dir, settings.clean_data_dir, split, last_offsets[id_column], stream)
    needs = []
    for number, seconds in last_offsets.iter_rows():
        length = round(seconds * FRAME_RATE) + WINDOW_FRAMES if stream else int(seconds // 2) + CONTEXT_ROWS
        needs.append(Need(entries[number], length, seconds))
    return needs


def estimate_bytes(needs: Sequence[Need]) -> int:
    """Return the room on disk that these entries will take.

    A competition file ends with its last window, so the labels give its size. Absent files are left out, and so are
    lengths of a day or more, which come from a wrong offset.
    """
    longest = 24 * 3600 * FRAME_RATE
    return sum(need.n_bytes for need in needs if need.length < longest and need.entry.raw_file.exists())


def free_bytes(folder: Path) -> int:
    """Return the free room on the disk of this folder, which need not exist yet."""
    existing = next(path for path in [folder, *folder.parents] if path.exists())
    return shutil.disk_usage(existing).free


def _build_chunk(entries_by_file: dict[Path, list[cache.Entry]]) -> tuple[dict[Path, str], list[str]]:
    """Build the entries of some raw files, as one job. Return each failed file's problem, and the warnings."""
    keep_freed_memory()
    problems = {}
    with held_warnings() as warnings:
        for raw_file, entries in entries_by_file.items():
            try:
                cache.build(*entries, check_scale=True)
            except BihemiError as error:
                problems[raw_file] = str(error)
    return problems, warnings


def _remove_abandoned(folder: Path) -> None:
    """Delete what killed runs left half written. A live run renames its files within moments."""
    for leftover in folder.glob(".*.tmp"):
        try:
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                leftover.unlink()
        except FileNotFoundError:
            continue


def _make_room(needs: list[Need], clean_dir: Path) -> None:
    """Delete stale and abandoned files, and raise if the disk then has too little room for these entries."""
    entries = [need.entry for need in needs]
    cache.remove_stale(entries)
    for folder in {entry.path.parent for entry in entries}:
        _remove_abandoned(folder)
    needed = estimate_bytes(needs)
    free = free_bytes(clean_dir)
    if needed > free:
        raise BihemiError(
            f"{clean_dir}: the cache needs {needed / 1e9:.2f} GB more and the disk has {free / 1e9:.2f} GB free; "
            "free some space, or point CLEAN_DATA_DIR at another disk"
        )


def _build(needs: list[Need], workers: int, scheduler: str | None) -> dict[Path, str]:
    """Build these entries in parallel, give one warning of each kind, and return each failed file's problem."""
    entries_by_file: dict[Path, list[cache.Entry]] = {}
    for need in needs:
        entries_by_file.setdefault(need.entry.raw_file, []).append(need.entry)
    files = list(entries_by_file.items())
    chunks = [dict(files[start : start + _CHUNK]) for start in range(0, len(files), _CHUNK)]
    if not workers and len(files) < _FEW:
        workers = 1
    jobs = run_jobs(_build_chunk, chunks, workers=workers, scheduler=scheduler)

    problems = {}
    warnings = []
    for chunk, result in with_progress(jobs, "prepare", len(chunks)):
        first_file = next(iter(chunk))  # the failure of a whole job is listed under it
        if isinstance(result, JobError):
            problems[first_file] = f"{listing(chunk, 3)}: {result.cause}"
        elif isinstance(result, BihemiError):
            problems[first_file] = str(result)
        else:
            chunk_problems, chunk_warnings = result
            problems |= chunk_problems
            warnings += chunk_warnings
    for message in merged(sorted(warnings)):
        log.warning("%s", message)
    return problems


def _absent_files(needs: list[Need], raw_dir: Path) -> dict[Path, str]:
    """Return the problem of each raw file that is not there, as when only a part of the data was copied."""
    absent = {need.entry.raw_file for need in needs if not need.entry.raw_file.exists()}
    remedies = {}
    for folder in {file.parent for file in absent}:
        split = folder.name.partition("_")[0]
        if is_own_recordings(raw_dir):
            remedies[folder] = "run `bihemi import-recordings` again"
        elif (folder / folder.name).is_dir():
            remedies[folder] = f"move the files up from {folder / folder.name}"
        else:
            remedies[folder] = f"copy the missing files, or keep in {split}.csv only the rows whose files you have"
    return {file: f"{file}: no such file; {remedies[file.parent]}" for file in absent}


def _too_short(need: Need, length: int, table: Path) -> str:
    """Return the message for an entry of this `length`, which ends before its last window does."""
    if need.entry.preprocessing:
        column = EEG_OFFSET
        window = WINDOW_SECONDS
        seconds = length / FRAME_RATE
    else:
        column = SPECTROGRAM_OFFSET
        window = 2 * CONTEXT_ROWS
        seconds = 2 * length
    return (
        f"{need.entry}: it is {seconds:g} s long, so the {window} s window at {column} {need.offset_seconds:g} "
        f"runs past its end; correct that row of {table.name}, or copy the file again"
    )


def prepare(
    settings: Settings,
    streams: Sequence[Preprocessing],
    *,
    context: bool = True,
    with_test: bool = True,
    workers: int = 0,
    scheduler: str | None = None,
) -> tuple[int, int]:
    """Cache what is missing or stale, and return how many entries were built and how many there are.

    One error at the end has a line for each kind of fault, with a count of its files. The good ones stay cached.
    """
    raw_dir = settings.raw_data_dir
    wanted = cache.streams_to_cache(streams, context)

    def needs_in_all_streams(split: str, rows: pl.DataFrame) -> list[Need]:
        found = []
        for stream in wanted:
            found += needs_of(settings, split, rows, stream)
        return found

    train_needs = needs_in_all_streams("train", read_train(raw_dir))
    needs = list(train_needs)
    if with_test and has_table(raw_dir, "test"):
        needs += needs_in_all_streams("test", read_test(raw_dir))
    stream_by_folder = {need.entry.path.parent: need.entry.preprocessing for need in needs}
    for folder, stream in stream_by_folder.items():
        cache.clear_if_code_changed(folder, stream)

    lengths = {need: cache.cached_length(need.entry) for need in needs}
    missing = [need for need in needs if lengths[need] is None]
    problems = _absent_files(missing, raw_dir)
    buildable = [need for need in missing if need.entry.raw_file not in problems]
    if buildable:
        _make_room(buildable, settings.clean_data_dir)
        problems |= _build(buildable, workers, scheduler)

    for need in train_needs:
        length = lengths[need]
        if length is None:  # it has only now been built, or has failed
            length = cache.cached_length(need.entry)
        if length is not None and length < need.length:
            problems.setdefault(need.entry.raw_file, _too_short(need, length, find_table(raw_dir, "train")))
    if problems:
        raise BihemiError("\n".join(merged(problems[raw_file] for raw_file in sorted(problems))))
    return len(missing), len(needs)
