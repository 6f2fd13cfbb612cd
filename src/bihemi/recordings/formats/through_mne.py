"""The formats that are left to MNE."""

import io
import re
import warnings
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel, Kind, microvolts_per, other_kind
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import clock_time, companion
from bihemi.recordings.limits import check_whole
from bihemi.recordings.pauses import Note
from bihemi.storage.links import link

_KINDS: dict[str, Kind] = {"eeg": "eeg", "misc": "unsure"}
# MNE's conventions for the names of its FIF files.
_RAW_NAME = re.compile(r".*(raw|_eeg|_meg|_ieeg)\.fif(\.gz)?")
_DERIVED_NAME = re.compile(r".*[-_](epo|ave|ica|eve|annot|cov|proj|trans|fwd|inv|src|bem|sol|info)(-\d+)?\.fif(\.gz)?")


@contextmanager
def mne_errors(path: Path) -> Iterator[None]:
    """Keep MNE quiet, and turn what it raises into a `BihemiError` about `path`.

    Some of its readers print, and what they print or raise may quote a patient's field.
    """
    import mne

    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            yield
    except FileNotFoundError as error:
        cause = error.filename or " ".join(str(error).split())
        raise BihemiError(f"{path}: a file that belongs to it is missing ({cause}); put it beside this one") from error
    except ImportError as error:
        raise missing_package(path, error.name or str(error)) from error
    except Exception as error:  # MNE's readers raise many types on a damaged file
        cause = re.sub(r"""(?<!\w)b?(['"]).*\1""", "...", str(error).strip().partition("\n")[0])[:200]
        cause = cause if cause.strip(".") else type(error).__name__
        raise BihemiError(f"{path}: MNE cannot read it ({cause}); is it a whole, continuous recording?") from error


def open_raw(path: Path, named: Path, **options: Any) -> Any:
    """MNE's `Raw` of the file `named`, which may be a link or a rewritten header. Errors name the user's `path`."""
    import mne

    with mne_errors(path):
        return mne.io.read_raw(named, **options)


def contents_of_raw(path: Path, raw: Any, unit: str) -> FileContents:
    """The contents of an `mne.io.Raw`, as far as its samples can be read.

    `unit` is that of the numbers in the file. MNE has turned them into volts, unless `unit` is empty for unknown. That
    is undone here, so that a user's `--unit` means the same for every format.
    """
    kinds, n_times = raw.get_channel_types(), int(raw.n_times)
    factors = np.array([1.0 if kind == "stim" else 1e6 / (microvolts_per(unit) or 1e6) for kind in kinds])

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        with mne_errors(path):
            return raw.get_data(picks, start, stop) * factors[picks, None]

    def is_lost(sample: int) -> bool:
        try:
            read([0], sample, sample + 1)
        except BihemiError:
            return True
        return False

    if n_times and is_lost(n_times - 1):
        read([0], 0, 1)  # if not even this can be read, its error tells why
        check_whole(path, n_times, held := bisect_left(range(n_times), True, key=is_lost), "samples")
        n_times = held
    channels = [
        Channel(
            name,
            unit,
            _KINDS.get(kind, other_kind(kind) or "other") if info["cal"] * info["range"] else "dead",
            name in raw.info["bads"],
        )
        for name, kind, info in zip(raw.ch_names, kinds, raw.info["chs"], strict=True)
    ]
    notes = notes_of(raw.annotations, raw.first_time)
    start_time = clock_time(date.timestamp() + raw.first_time) if (date := raw.info["meas_date"]) else None
    rates = [float(raw.info["sfreq"])] * len(channels)
    return FileContents(channels, rates, n_times, read, notes=notes, start_time=start_time)


def notes_of(annotations: Any, origin: float) -> list[Note]:
    """MNE's annotations, timed from `origin`, the seconds of the first sample."""
    parts = zip(annotations.onset, annotations.duration, annotations.description, strict=True)
    return [Note(float(onset - origin), float(duration), str(text)) for onset, duration, text in parts]


def missing_package(path: Path, package: str) -> BihemiError:
    """The error for a format whose optional package is not installed."""
    return BihemiError(f"{path}: reading this format needs the package {package}; run `pip install {package}`")


def read_with_mne(path: Path, scratch: Path, unit: str = "uV", **options: Any) -> FileContents:
    """Read a format that needs no care of its own. `unit` is as for `contents_of_raw`; `options` go to MNE."""
    return contents_of_raw(path, open_raw(path, path, **options), unit)


def read_fif(path: Path, scratch: Path) -> FileContents:
    """Read FIF, which may be gzipped or split into several files."""
    # MNE refuses a suffix in capitals.
    named = path if path.name.endswith((".fif", ".fif.gz")) else link(path, scratch / path.name.lower())
    raw = open_raw(path, named)
    return replace(contents_of_raw(path, raw, "V"), named_files=raw.filenames[1:])


def is_derived_fif(path: Path) -> bool:
    """Tell whether a file is one that MNE derives from a recording, such as epochs, an average, an ICA or events."""
    name = path.name.lower()
    if not name.endswith((".fif", ".fif.gz")) or _RAW_NAME.fullmatch(name):
        return False
    import mne

    try:
        with mne_errors(path):
            content = mne.what(path)
    except BihemiError:  # it is left to the reader, which reports the damage
        return False
    if _DERIVED_NAME.fullmatch(name):
        return content != "raw"
    return content in ("epochs", "evoked", "ica")


def read_curry(path: Path, scratch: Path) -> FileContents:
    """Read Curry. The other half of a pair of files is looked for first, so that an error can name it."""
    if path.suffix.lower() == ".cdt":
        companion(path, "", (".cdt.dpa", ".cdt.dpo"), "header")
    elif path.suffix.lower() == ".dap":
        companion(path, "", (".dat",))
    return read_with_mne(path, scratch)
