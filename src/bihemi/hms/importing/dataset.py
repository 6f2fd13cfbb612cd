"""Write the data set. Its files are made in a hidden folder, and take their places only once all are there."""

import filecmp
import hashlib
import logging
import shutil
import statistics
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import SFREQ
from bihemi.errors import BihemiError, WriteError, counted
from bihemi.hms.data.held_warnings import held_warnings
from bihemi.hms.data.labels import CLASSES, EEG_OFFSET, ROW_KEYS, SPECTROGRAM_OFFSET, VOTE_COLUMNS
from bihemi.hms.data.own_recordings import MARKER, is_own_recordings
from bihemi.hms.data.standard_form import open_in_standard_form
from bihemi.hms.importing.annotations import read_annotations
from bihemi.hms.importing.excerpts import Cut, Excerpt, cut_excerpt, plan_excerpts, spread_out
from bihemi.hms.importing.labels import SKIP, Vocabulary, labelled_spans, one_vote
from bihemi.hms.importing.sources import Source, find_sources, stable_id
from bihemi.progress import with_progress
from bihemi.recordings.copies import copied_rows, outlines
from bihemi.recordings.recording import OpenRecording
from bihemi.recordings.repeats import merged, merged_error
from bihemi.storage.atomic import locked, write_json, write_text
from bihemi.storage.settings import DEFAULT_FILE
from bihemi.tables.reading import csv_text, write_parquet

log = logging.getLogger(__name__)

WINDOWS_FILE = "windows.csv"
_MOST_EXCERPTS = 30  # of one class in one recording, unless the user gives a number
_OUTLINE_SECONDS = 15
_SETTINGS = {"RAW_DATA_DIR": ".", "RECIPES": ["eeg1d-small", "canvas2d-small"]}
_FOLDERS = {"train_eegs": "eeg_id", "train_spectrograms": "spectrogram_id"}
_TRAIN_COLUMNS = (*ROW_KEYS, EEG_OFFSET, "spectrogram_id", SPECTROGRAM_OFFSET, "patient_id", *VOTE_COLUMNS)
_WINDOWS_COLUMNS = (*ROW_KEYS, "patient_id", "patient", "file", "onset", "label")


@dataclass(frozen=True)
class Options:
    """These are the user's choices for an import, as `bihemi import-recordings --help` describes them."""

    table: Path | None = None
    mappings: Sequence[str] = ()
    unmarked: str = SKIP  # or a class
    most_minutes: int | None = None
    keep_going: bool = False
    sfreq: float | None = None
    unit: str | None = None


def _outlines(recording: OpenRecording) -> np.ndarray:
    """Return the outlines of the seconds at the start and in the middle of a recording, by which a copy is known."""
    n_seconds = recording.n_times // SFREQ
    pieces = []
    for first in (0, max(_OUTLINE_SECONDS, n_seconds // 2)):
        length = min(_OUTLINE_SECONDS, n_seconds - first)
        if length > 0:
            pieces.append(recording.read(first * SFREQ, (first + length) * SFREQ))
    seconds = np.nan_to_num(np.hstack(pieces)).reshape(len(recording.names), -1, SFREQ).swapaxes(0, 1)
    return outlines(seconds[..., :192])  # a length that `outlines` can divide evenly


def _write_excerpt(staging: Path, source: Source, excerpt: Excerpt, cut: Cut) -> pl.DataFrame:
    """Write an excerpt's two files, and return a row for each of its windows."""
    eeg_id = stable_id("eeg", source.patient_id, source.name, excerpt.segment.start, f"{cut.onsets[0]:.3f}")
    # This id follows the samples, so that members which learnt from other samples do not pass for up to date.
    spectrogram_id = stable_id("spectrogram", eeg_id, hashlib.sha256(cut.eeg.to_numpy().tobytes()).hexdigest())
    write_parquet(staging / "train_eegs" / f"{eeg_id}.parquet", cut.eeg)
    write_parquet(staging / "train_spectrograms" / f"{spectrogram_id}.parquet", cut.spectrogram)
    columns = {
        "eeg_id": eeg_id,
        "eeg_sub_id": np.arange(len(cut.onsets)),
        EEG_OFFSET: cut.eeg_offsets,
        "spectrogram_id": spectrogram_id,
        SPECTROGRAM_OFFSET: cut.spectrogram_offsets,
        "patient_id": source.patient_id,
        "patient": source.patient,
        "file": str(source.path.absolute()).encode(errors="backslashreplace").decode(),
        "onset": cut.onsets.round(3),
    }
    return pl.DataFrame(columns | dict(zip(VOTE_COLUMNS, excerpt.votes, strict=True)))


def _write_recording(
    staging: Path, source: Source, recording: OpenRecording, vocabulary: Vocabulary, options: Options
) -> list[pl.DataFrame]:
    """Write a recording's excerpts, and return their rows.

    `rank` counts a class's excerpts in the order in which to keep them, and `available` is how many it has in all.
    """
    labels = source.labels
    if labels is None:
        labels = read_annotations(source.path, vocabulary, options.sfreq, options.unit)
    last_second = recording.spans[-1][1]
    if any(label.votes and label.onset >= last_second for label in labels):
        log.warning(
            "%s: a label starts after its end at %g s; check that times are in seconds", source.path, last_second
        )
    excerpts = plan_excerpts(recording, labelled_spans(labels, one_vote(options.unmarked)))

    tables = []
    for index, name in enumerate(CLASSES):
        of_class = [excerpt for excerpt in excerpts if np.argmax(excerpt.votes) == index]
        rank = 0
        for excerpt in spread_out(of_class):
            cut = cut_excerpt(recording, excerpt)
            if cut is None:
                continue
            rows = _write_excerpt(staging, source, excerpt, cut)
            tables.append(rows.with_columns(label=pl.lit(name), rank=rank, available=len(of_class)))
            rank += 1
            if rank == (options.most_minutes or _MOST_EXCERPTS):
                break
    if not tables:
        log.warning("%s: it has no labelled time with signal; left out", source.path)
    return tables


def _write_recordings(
    staging: Path, sources: Sequence[Source], vocabulary: Vocabulary, options: Options
) -> list[pl.DataFrame]:
    """Write the excerpts of all recordings, and return their rows. One error at the end names the unreadable files."""
    tables = []
    failures = []
    earlier_outlines: dict[Path, np.ndarray] = {}
    for source in with_progress(sources, "import", len(sources)):
        try:
            with open_in_standard_form(source.path, options.sfreq, options.unit) as recording:
                written = _write_recording(staging, source, recording, vocabulary, options)
                if not written:
                    continue
                outline = _outlines(recording)
        except WriteError:
            raise
        except BihemiError as error:
            failures.append(error)
            continue
        tables += written
        original = next((path for path, earlier in earlier_outlines.items() if copied_rows(outline, earlier)), None)
        if original:
            message = "%s: it is the same recording as another (%s), and is there twice; remove one of them"
            log.warning(message, source.path, original)
        earlier_outlines[source.path] = outline
    if failures and not options.keep_going:
        unreadable = counted(len(failures), "recording")
        raise BihemiError(f"{merged_error(failures)}\nnothing was imported; --keep-going leaves out the {unreadable}")
    for failure in failures:
        log.warning("%s (left out)", failure)
    return tables


def _thinned(rows: pl.DataFrame, most_minutes: int | None) -> pl.DataFrame:
    """Keep of each class in a recording at most twice the excerpts that the median recording has of its largest."""
    limit = most_minutes
    if limit is None:
        sizes = rows.group_by("file").agg(pl.col("rank").max() + 1)["rank"]
        limit = min(_MOST_EXCERPTS, 2 * statistics.median_low(sizes.to_list()))
    n_thinned = rows.filter(pl.col("available") > limit)["file"].n_unique()
    if n_thinned:
        log.info(
            "So that long recordings do not outweigh short ones, each class was thinned to %d excerpts of up to a "
            "minute in %s; --most-minutes changes that",
            limit,
            counted(n_thinned, "recording"),
        )
    return rows.filter(pl.col("rank") < limit).sort("file", "onset")


@contextmanager
def _staging_folder(into: Path) -> Iterator[Path]:
    """Yield an empty hidden folder in `into`. If the block fails, an `into` that was made for it goes again."""
    if into.exists() and not is_own_recordings(into):
        is_empty = into.is_dir() and all(path.name.startswith(".") for path in into.iterdir())
        if not is_empty:
            raise BihemiError(f"{into}: it holds something other than imported recordings; give --into a new folder")
    is_new = not into.exists()
    staging = into / ".importing"
    try:
        with locked(into / MARKER):
            shutil.rmtree(staging, ignore_errors=True)  # what a killed import left
            try:
                yield staging
            finally:
                shutil.rmtree(staging, ignore_errors=True)
    finally:
        if is_new and not is_own_recordings(into):
            shutil.rmtree(into, ignore_errors=True)


def _put_in_place(staging: Path, into: Path, rows: pl.DataFrame) -> None:
    """Move the files of `rows` into the data set. One that has not changed stays, so that its cache holds."""
    write_text(staging / WINDOWS_FILE, csv_text(_WINDOWS_COLUMNS, rows.select(_WINDOWS_COLUMNS).iter_rows()))
    write_text(staging / "train.csv", rows.select(_TRAIN_COLUMNS).write_csv())
    write_json(into / MARKER, {"about": "These are a user's own recordings, which bihemi never uploads."})
    if not (into / DEFAULT_FILE).exists():
        write_json(into / DEFAULT_FILE, _SETTINGS)
    names = []
    for folder, column in _FOLDERS.items():
        (into / folder).mkdir(exist_ok=True)
        names += [f"{folder}/{number}.parquet" for number in rows[column].unique()]
    for name in [*names, WINDOWS_FILE, "train.csv"]:
        is_unchanged = (into / name).exists() and filecmp.cmp(staging / name, into / name, shallow=False)
        if not is_unchanged:
            (staging / name).replace(into / name)
    wanted = {into / name for name in names}
    for folder in _FOLDERS:
        for outdated in set((into / folder).glob("*.parquet")) - wanted:
            outdated.unlink()


def import_recordings(folder: Path, into: Path, options: Options) -> pl.DataFrame:
    """Write the labelled recordings under `folder` as a data set in `into`, in place of any that was imported there.

    Returns a row for each window, with the columns of both train.csv and windows.csv.
    """
    if folder.resolve().is_relative_to(into.resolve()):
        raise BihemiError(f"{into}: the recordings lie in it; give --into a new folder")
    vocabulary = Vocabulary(options.mappings)
    sources = find_sources(folder, options.table, vocabulary)
    with _staging_folder(into) as staging:
        try:
            with held_warnings() as warnings:
                tables = _write_recordings(staging, sources, vocabulary, options)
        finally:
            for message in merged(warnings):
                log.warning("%s", message)
            vocabulary.warn_of_unknown()
        if not tables:
            raise BihemiError(
                f"{folder}: no recording has labelled time; give --labels a table, name your labels' classes with "
                "--map, or give all unmarked time a class with --unmarked"
            )
        rows = _thinned(pl.concat(tables, how="vertical_relaxed"), options.most_minutes)
        _put_in_place(staging, into, rows)
    return rows
