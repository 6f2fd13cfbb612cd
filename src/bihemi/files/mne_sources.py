"""Recordings that MNE reads: EDF, BDF and the vendors' formats."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.errors import BihemiError, listing, one_line
from bihemi.files.edf import ANNOTATION_LABELS, read_edf_header, record_runs
from bihemi.files.source import Choose, Segment, Source, check_size, microvolts_per

log = logging.getLogger(__name__)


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


def edf_source(path: Path, choose: Choose, scale: float, stack: ExitStack) -> Source:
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
    check_size(path, len(signals), per_record * header.n_records, per_record / header.record_seconds)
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


def other_mne_source(path: Path, choose: Choose) -> Source:
    import mne

    with _mne_errors(path):
        raw = mne.io.read_raw(path, verbose="error")
    eeg = [index for index, kind in enumerate(raw.get_channel_types()) if kind == "eeg"]
    picks = [eeg[pick] for pick in choose([raw.ch_names[index] for index in eeg])]
    check_size(path, len(raw.ch_names), raw.n_times, raw.info["sfreq"])
    names = [raw.ch_names[pick] for pick in picks]
    return _mne_source(path, raw, names, picks, [1e6] * len(picks), [Segment(0.0, 0, int(raw.n_times))])
