"""Cache the recordings to pretrain on: the competition's, or those of any folder that `classify` could read."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing, condition
from bihemi.dsp.offsets import without_offsets
from bihemi.errors import BihemiError, WriteError
from bihemi.hms.data import cache
from bihemi.hms.data.electrodes import is_electrode
from bihemi.hms.data.labels import has_table, read_train
from bihemi.hms.data.prepare import prepare
from bihemi.hms.data.standard_form import BLOCK_SECONDS, open_in_standard_form
from bihemi.hms.inputs.electrodes import pack
from bihemi.progress import with_progress
from bihemi.recordings.folders import files_of, find_recordings
from bihemi.storage.arrays import write_array
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json
from bihemi.training.parallel import run_jobs

log = logging.getLogger(__name__)

_READER_VERSION = 4  # raised when a recording may read differently, so that no cached misreading is used
_FEW_FILES = 24  # for fewer, workers would take longer to start than to work


@dataclass(frozen=True)
class Piece:
    """A piece is a cached stretch of one recording."""

    path: Path
    n_frames: int
    recording: str  # the name of the recording's file
    patient: int | None  # known for the competition's EEGs only


def competition_pieces(settings: Settings, stream: Preprocessing) -> list[Piece]:
    """Return a piece for each of the competition's training EEGs, which is cached first if need be."""
    prepare(settings, [stream], context=False, with_test=False)
    labels = read_train(settings.raw_data_dir)
    patients = dict(labels["eeg_id", "patient_id"].iter_rows())
    entries = cache.entries_for(settings.raw_data_dir, settings.clean_data_dir, "train", labels["eeg_id"], stream)
    pieces = []
    for eeg_id, entry in entries.items():
        n_frames = cache.cached_length(entry) or 0
        pieces.append(Piece(entry.path, n_frames, entry.raw_file.name, patients[eeg_id]))
    return pieces


def folder_pieces(
    settings: Settings, folder: Path, stream: Preprocessing, sfreq: float | None, unit: str | None
) -> list[Piece]:
    """Return the recordings under `folder` in pieces of up to ten minutes, which are cached first if need be.

    A file that is no usable recording, such as a table of notes, is named in a warning and left out.
    `sfreq` and `unit` are what --sfreq and --unit gave.
    """
    files = find_recordings(folder, is_electrode)
    patients = _patients(settings)
    cache_dir = cache.stream_folder(settings.clean_data_dir / "unlabelled", stream)
    cache.clear_if_code_changed(cache_dir, stream)
    cache_file = partial(_cache_recording, cache_dir, stream, sfreq, unit)
    workers = 1 if len(files) < _FEW_FILES else 0  # 0 uses every core
    results = dict(with_progress(run_jobs(cache_file, files, workers=workers), "read", len(files)))

    pieces = []
    for path in files:
        result = results[path]
        if isinstance(result, WriteError):
            raise result
        if isinstance(result, BihemiError):
            log.warning("left out: %s", result)
            continue
        name = path.relative_to(folder).as_posix()
        pieces += [Piece(block, n_frames, name, patients.get(path.stem)) for block, n_frames in result]
    return pieces


def _patients(settings: Settings) -> dict[str, int]:
    """Return the patient of each EEG in train.csv, if there is that table, by the stem of the EEG's file."""
    if not has_table(settings.raw_data_dir, "train"):
        return {}
    labels = read_train(settings.raw_data_dir)
    return {str(eeg_id): patient for eeg_id, patient in labels["eeg_id", "patient_id"].iter_rows()}


def _cache_recording(
    cache_dir: Path, stream: Preprocessing, sfreq: float | None, unit: str | None, path: Path
) -> list[tuple[Path, int]]:
    """Cache a recording unless that is done, and return the file and the number of frames of each of its blocks.

    Blocks keep memory bounded. Their index is written last, and marks the recording as done.
    """
    key = fingerprint([str(path.resolve()), sfreq, unit, _READER_VERSION], 16)
    index_path = cache_dir / f"{key}.json"
    index = read_json(index_path) if index_path.exists() else {}
    # An index without `marked` lists blocks from which the bad stretches were not left out.
    is_current = "marked" in index and index["stamp"] == _stamp(path, index["named_files"])
    if not is_current:
        index = _write_blocks(cache_dir, key, stream, sfreq, unit, path)
        write_json(index_path, index)
    return [(cache_dir / name, n_frames) for name, n_frames in index["frames"].items()]


def _write_blocks(
    cache_dir: Path, key: str, stream: Preprocessing, sfreq: float | None, unit: str | None, path: Path
) -> dict[str, Any]:
    """Condition a recording block by block into files whose names begin with `key`, and return their index."""
    frames: dict[str, int] = {}  # how many each block has, by its file's name
    with open_in_standard_form(path, sfreq, unit) as recording:
        named_files = [str(file.absolute()) for file in recording.named_files]
        stamp = _stamp(path, named_files)
        # An encoder knows its data by the blocks' names, so they must change when the samples do, and only then.
        stem = f"{key}-{stamp}"
        if recording.has_bad_marks:
            stem += "-marked"
        block_samples = BLOCK_SECONDS * SFREQ
        for _, first, end in recording.segments:
            for start in range(first, end - SAMPLES_PER_FRAME + 1, block_samples):
                microvolts = recording.read(start, min(end, start + block_samples))
                signal, quality = condition(without_offsets(microvolts), stream)
                name = f"{stem}.{len(frames)}.npy"
                write_array(cache_dir / name, pack(signal, quality))
                frames[name] = quality.shape[1]
    return {"stamp": stamp, "named_files": named_files, "frames": frames, "marked": recording.has_bad_marks}


def _stamp(path: Path, named_files: list[str]) -> str:
    """Return a fingerprint that changes when one of the recording's files does, those that its header names too."""
    files = files_of(path, map(Path, named_files))
    return fingerprint([file_stamp(file) for file in files])
