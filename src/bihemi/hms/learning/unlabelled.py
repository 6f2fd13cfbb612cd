"""Recordings to pretrain on: the competition's cache, or any folder that `classify` could read."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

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


@dataclass(frozen=True)
class Piece:
    """A cached stretch of one recording."""

    path: Path
    n_frames: int
    recording: str
    patient: int | None  # known for the competition's EEGs only


def _patients(settings: Settings) -> dict[str, int]:
    if not has_table(settings.raw_data_dir, "train"):
        return {}
    return {str(eeg): patient for eeg, patient in read_train(settings.raw_data_dir)["eeg_id", "patient_id"].iter_rows()}


def competition_pieces(settings: Settings, stream: Preprocessing) -> list[Piece]:
    """Each of the competition's training EEGs, which is cached first if need be."""
    prepare(settings, [stream], context=False, with_test=False)
    labels = read_train(settings.raw_data_dir)
    ids, patients = labels["eeg_id"], dict(labels["eeg_id", "patient_id"].iter_rows())
    entries = cache.entries_for(settings.raw_data_dir, settings.clean_data_dir, "train", ids, stream)
    return [Piece(e.path, cache.cached_length(e) or 0, e.raw_file.name, patients[eeg]) for eeg, e in entries.items()]


def _stamp(path: Path, named_files: list[str]) -> str:
    return fingerprint([file_stamp(file) for file in files_of(path, map(Path, named_files))])


def _cache_recording(
    folder: Path, stream: Preprocessing, sfreq: float | None, unit: str | None, path: Path
) -> list[tuple[Path, int]]:
    """Blocks keep memory bounded. Their index is written last, and marks the recording as done."""
    index = folder / f"{fingerprint([str(path.resolve()), sfreq, unit, _READER_VERSION], 16)}.json"
    cached = read_json(index) if index.exists() else {}
    # An index without `marked` lists blocks from which the bad stretches were not left out.
    if "marked" not in cached or cached["stamp"] != _stamp(path, cached["named_files"]):
        with open_in_standard_form(path, sfreq, unit) as recording:
            named_files = [str(file.absolute()) for file in recording.named_files]
            stamp, blocks = _stamp(path, named_files), dict[str, int]()
            # An encoder knows its data by the blocks' names, so they must change when the samples do, and only then.
            stem = f"{index.stem}-{stamp}" + ("-marked" if recording.has_bad_marks else "")
            for _, first, end in recording.segments:
                for start in range(first, end - SAMPLES_PER_FRAME + 1, BLOCK_SECONDS * SFREQ):
                    microvolts = recording.read(start, min(end, start + BLOCK_SECONDS * SFREQ))
                    signal, quality = condition(without_offsets(microvolts), stream)
                    name = f"{stem}.{len(blocks)}.npy"
                    write_array(folder / name, pack(signal, quality))
                    blocks[name] = quality.shape[1]
        cached = {"stamp": stamp, "named_files": named_files, "frames": blocks, "marked": recording.has_bad_marks}
        write_json(index, cached)
    return [(folder / name, n_frames) for name, n_frames in cached["frames"].items()]


def folder_pieces(
    settings: Settings, folder: Path, stream: Preprocessing, sfreq: float | None, unit: str | None
) -> list[Piece]:
    """The recordings under `folder`, in pieces of up to ten minutes, which are cached first if need be.

    A file that is no usable recording, such as a table of notes, is named in a warning and left out.
    """
    files, patients, pieces = find_recordings(folder, is_electrode), _patients(settings), []
    cached = cache.stream_folder(settings.clean_data_dir / "unlabelled", stream)
    cache.clear_if_code_changed(cached, stream)
    build = partial(_cache_recording, cached, stream, sfreq, unit)
    # For a few files, workers would take longer to start than to work.
    results = dict(with_progress(run_jobs(build, files, workers=int(len(files) < 24)), "read", len(files)))
    for path in files:
        if isinstance(blocks := results[path], BihemiError):
            if isinstance(blocks, WriteError):
                raise blocks
            log.warning("left out: %s", blocks)
            continue
        name = path.relative_to(folder).as_posix()
        pieces += [Piece(block, frames, name, patients.get(path.stem)) for block, frames in blocks]
    return pieces
