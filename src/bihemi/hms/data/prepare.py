"""Fill the cache, in parallel, and check every label row against it."""

import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES, WINDOW_SECONDS, Preprocessing
from bihemi.errors import BihemiError, JobError, listing
from bihemi.hms.data import cache
from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET, find_table, has_table, read_test, read_train
from bihemi.hms.inputs import kind_of
from bihemi.hms.inputs.context import CONTEXT_BINS, CONTEXT_ROWS
from bihemi.progress import with_progress
from bihemi.storage.settings import Settings
from bihemi.training.allocator import keep_freed_memory
from bihemi.training.parallel import run_jobs

_CHUNK = 16  # files in one job, so that handing it to a worker costs little beside the work
_FEW = 48  # for fewer files than this, starting workers takes longer than the work
_ABANDONED_SECONDS = 3600  # a temporary file of this age belongs to no run that is still going


@dataclass(frozen=True)
class Need:
    """A cache entry, and the frames or rows that the label rows reach in it."""

    entry: cache.Entry
    length: int
    offset_seconds: float

    @property
    def n_bytes(self) -> int:
        stream = self.entry.preprocessing
        each = kind_of(stream.stream).bytes_per_frame(stream) if stream else 4 * CONTEXT_BINS * 2  # 4 chains, float16
        return self.length * each + 4096  # a file takes whole blocks of the disk


def needs_of(settings: Settings, split: str, rows: pl.DataFrame, stream: Preprocessing | None) -> list[Need]:
    key, offset = ("eeg_id", EEG_OFFSET) if stream else ("spectrogram_id", SPECTROGRAM_OFFSET)
    last = rows.group_by(key, maintain_order=True).agg(pl.col(offset).max())
    entries = cache.entries_for(settings.raw_data_dir, settings.clean_data_dir, split, last[key], stream)
    return [
        Need(entries[number], round(t * FRAME_RATE) + WINDOW_FRAMES if stream else int(t // 2) + CONTEXT_ROWS, t)
        for number, t in last.iter_rows()
    ]


def estimate_bytes(needs: Sequence[Need]) -> int:
    """A competition file ends with its last window, so the labels give its size. One wrong offset must not."""
    longest = 24 * 3600 * FRAME_RATE
    return sum(need.n_bytes for need in needs if need.length < longest and need.entry.source.exists())


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def _build_all(by_source: dict[Path, list[cache.Entry]]) -> dict[Path, str]:
    keep_freed_memory()
    problems = {}
    for source, entries in by_source.items():
        try:
            cache.build(*entries)
        except BihemiError as error:
            problems[source] = str(error)
    return problems


def _sweep(folders: set[Path]) -> None:
    """Delete what killed runs left half written. A live run renames its files within moments."""
    for leftover in (path for folder in folders for path in folder.glob(".*.tmp")):
        try:
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                leftover.unlink()
        except FileNotFoundError:
            continue


def _build(needs: list[Need], clean_dir: Path, workers: int, scheduler: str | None) -> dict[Path, str]:
    entries = [need.entry for need in needs]
    cache.remove_stale(entries)
    _sweep({entry.path.parent for entry in entries})
    needed, free = estimate_bytes(needs), free_bytes(clean_dir)
    if needed > free:
        raise BihemiError(
            f"{clean_dir}: the cache needs {needed / 1e9:.2f} GB more and the disk has {free / 1e9:.2f} GB free; "
            "free some space, or point CLEAN_DATA_DIR at another disk"
        )
    problems: dict[Path, str] = {}
    by_source: dict[Path, list[cache.Entry]] = {}
    for entry in entries:
        by_source.setdefault(entry.source, []).append(entry)
    files = list(by_source.items())
    chunks = [dict(files[start : start + _CHUNK]) for start in range(0, len(files), _CHUNK)]
    jobs = run_jobs(_build_all, chunks, workers=workers or int(len(files) < _FEW), scheduler=scheduler)
    for chunk, result in with_progress(jobs, "prepare", len(chunks)):
        if isinstance(result, BihemiError):
            problem = f"{listing(chunk, 3)}: {result.cause}" if isinstance(result, JobError) else str(result)
            result = {next(iter(chunk)): problem}
        problems |= result
    return problems


def _too_short(need: Need, length: int, table: Path) -> str:
    column, window, seconds = (
        (EEG_OFFSET, WINDOW_SECONDS, length / FRAME_RATE)
        if need.entry.preprocessing
        else (SPECTROGRAM_OFFSET, 2 * CONTEXT_ROWS, 2 * length)
    )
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

    Every bad file is listed in one error at the end; the good ones stay cached.
    """
    raw_dir, kinds = settings.raw_data_dir, [*dict.fromkeys(streams), *([None] if context else [])]
    labels = read_train(raw_dir)
    needs = labelled = [need for kind in kinds for need in needs_of(settings, "train", labels, kind)]
    if with_test and has_table(raw_dir, "test"):
        rows = read_test(raw_dir)
        needs = labelled + [need for kind in kinds for need in needs_of(settings, "test", rows, kind)]
    for folder, kind in {need.entry.path.parent: need.entry.preprocessing for need in needs}.items():
        cache.clear_if_code_changed(folder, kind)
    lengths = {need: cache.cached_length(need.entry) for need in needs}
    missing = [need for need in needs if lengths[need] is None]
    problems = _build(missing, settings.clean_data_dir, workers, scheduler) if missing else {}
    for need in labelled:
        length = lengths[need] or cache.cached_length(need.entry)
        if length is not None and length < need.length:
            problems.setdefault(need.entry.source, _too_short(need, length, find_table(raw_dir, "train")))
    if problems:
        raise BihemiError("\n".join(problems[source] for source in sorted(problems)))
    return len(missing), len(needs)
