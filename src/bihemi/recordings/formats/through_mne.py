"""The formats that are left to MNE."""

import importlib.util
import io
import logging
import re
import shutil
import warnings
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel, microvolts_per
from bihemi.recordings.formats.headers import clock_seconds, companion, sibling
from bihemi.recordings.pauses import Note, pauses_between
from bihemi.recordings.source import check_whole
from bihemi.recordings.stored import Stored
from bihemi.storage.text import first_bytes

log = logging.getLogger(__name__)

_CURRY = (".cdt", ".cdt.dpa", ".cdt.cef", ".dap", ".rs3", ".cef")
_PACKAGES = {".mff": "mffpy", ".mefd": "pymef", ".mat": "pymatreader", ".nedf": "defusedxml", ".snirf": "h5py"}
_PACKAGES |= dict.fromkeys(_CURRY, "curryreader")
_UNITS = {".fif": "V", ".fif.gz": "V", ".mat": "V", ".dat": "", ".nxe": ""}  # the others hold microvolts
_KINDS: dict[str, Literal["eeg", "unsure"]] = {"eeg": "eeg", "misc": "unsure"}


@contextmanager
def _mne_errors(path: Path) -> Iterator[None]:
    """Some of MNE's readers print, and what they print or raise may quote a patient's field."""
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            yield
    except FileNotFoundError as error:
        cause = error.filename or " ".join(str(error).split())
        raise BihemiError(f"{path}: a file that belongs to it is missing ({cause}); put it beside this one") from error
    except ImportError as error:
        raise _no_package(path, error.name or str(error)) from error
    except Exception as error:  # MNE's readers raise many types on a damaged file
        cause = re.sub(r"""(?<!\w)b?(['"]).*\1""", "...", str(error).strip().partition("\n")[0])[:200]
        cause = cause if cause.strip(".") else type(error).__name__
        raise BihemiError(f"{path}: MNE cannot read it ({cause}); is it a whole, continuous recording?") from error


def _no_package(path: Path, package: str) -> BihemiError:
    return BihemiError(f"{path}: reading this format needs the package {package}; run `pip install {package}`")


def linked(file: Path, name: Path) -> Path:
    """`file` under the name that MNE expects."""
    try:
        name.symlink_to(file.resolve())
    except OSError:
        shutil.copyfile(file, name)
    return name


def open_raw(path: Path, named: Path, **options: Any) -> Any:
    import mne

    with _mne_errors(path):
        if named.suffix.lower() == ".mat":  # `read_raw` passes it arguments that it does not take
            with mne.use_log_level("error"):
                return mne.io.read_raw_fieldtrip(named, None)
        return mne.io.read_raw(named, verbose="error", **options)


def stored_raw(path: Path, raw: Any, unit: str) -> Stored:
    """`unit` is that of the numbers in the file, which MNE has turned into volts unless it is unknown."""
    kinds, n_times = raw.get_channel_types(), int(raw.n_times)
    factors = np.array([1.0 if kind == "stim" else 1e6 / (microvolts_per(unit) or 1e6) for kind in kinds])

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        with _mne_errors(path):
            return raw.get_data(picks, start, stop, verbose="error") * factors[picks, None]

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
        Channel(name, unit, _KINDS.get(kind, "other") if info["cal"] * info["range"] else "dead")
        for name, kind, info in zip(raw.ch_names, kinds, raw.info["chs"], strict=True)
    ]
    notes = _notes(raw.annotations, raw.first_time)
    return Stored(channels, [float(raw.info["sfreq"])] * len(channels), n_times, read, notes=notes)


def _notes(annotations: Any, origin: float) -> list[Note]:
    parts = zip(annotations.onset, annotations.duration, annotations.description, strict=True)
    return [Note(float(onset - origin), float(duration), str(text)) for onset, duration, text in parts]


def _nihon_kohden(path: Path, scratch: Path) -> Stored:
    """MNE finds the companions in capitals only. The patient's file is not linked: an odd date in it would stop MNE."""
    for suffix in (".21E", ".LOG"):
        if file := sibling(path, path.stem + suffix):
            linked(file, scratch / f"recording{suffix}")
        elif suffix == ".21E":
            log.warning("%s: %s.21E is missing, so its channels get the recorder's usual names", path, path.stem)
    stored = stored_raw(path, open_raw(path, linked(path, scratch / "recording.EEG")), "uV")
    return replace(stored, pauses=pauses_between(_block_starts(path, stored.rates[0]), stored.rates[0], 1.0))


def _block_starts(path: Path, sfreq: float) -> Iterator[tuple[int, float | None]]:
    """MNE marks where a Nihon Kohden recording resumed, but not when."""
    with path.open("rb") as file:

        def at(offset: int, size: int) -> bytes:
            file.seek(offset)
            return file.read(size)

        control, sample = int.from_bytes(at(146, 4), "little"), 0
        for index in range(at(control + 17, 1)[0]):
            block = int.from_bytes(at(control + 18 + 20 * index, 4), "little")
            yield sample, clock_seconds(at(block + 20, 6).hex(), "%y%m%d%H%M%S")
            sample += int(int.from_bytes(at(block + 28, 4), "little") * sfreq // 10)


def _eeglab(path: Path, scratch: Path) -> Stored:
    import mne

    named = linked(path, scratch / "recording.set")
    # MNE falls back on the samples that are named like the header.
    if samples := _eeglab_samples(path):
        linked(companion(path, samples, (".fdt",)), scratch / "recording.fdt")
    stored = stored_raw(path, open_raw(path, named), "uV")
    with _mne_errors(path), mne.use_log_level("error"):
        notes = _notes(mne.read_annotations(named), 0)  # the recording's own are cropped, a pause's length with them
    return replace(stored, notes=[note._replace(text=re.sub(r"^-99(\.0)?$", "boundary", note.text)) for note in notes])


def _eeglab_samples(path: Path) -> str:
    """The name of the file with a data set's samples, unless it holds them itself."""
    from scipy.io import loadmat, whosmat

    with _mne_errors(path):
        if _is_hdf5(path):
            content = importlib.import_module("pymatreader").read_mat(path, variable_names=["EEG", "data"])
        else:
            names = [name for name, _, kind in whosmat(path) if (name, kind) in (("EEG", "struct"), ("data", "char"))]
            content = loadmat(path, variable_names=names, simplify_cells=True) if names else {}
        data = content.get("EEG", content).get("data")
    return data if isinstance(data, str) else ""


def _is_hdf5(path: Path) -> bool:
    return first_bytes(path, 10) == b"MATLAB 7.3"


def read_through_mne(path: Path, suffix: str, scratch: Path) -> Stored:
    package, named, options = _PACKAGES.get(suffix), path, dict[str, Any]()
    head = b"" if path.is_dir() else first_bytes(path, 10)
    if suffix == ".cnt" and head.startswith((b"RIFF", b"RF64")):
        package = "antio"
    elif suffix == ".set" and _is_hdf5(path):
        package = "pymatreader"
    elif suffix == ".dat":  # BCI2000's, since Curry's is opened by its header
        options["preload"] = True
    if package and not importlib.util.find_spec(package):
        raise _no_package(path, package)
    if suffix == ".set":
        return _eeglab(path, scratch)
    if suffix == ".cdt":
        companion(path, "", (".cdt.dpa", ".cdt.dpo"), "header")
    elif suffix == ".dap":
        companion(path, "", (".dat",))
    if suffix == ".eeg":
        return _nihon_kohden(path, scratch)
    if not path.name.endswith(suffix) and suffix.startswith(".fif"):  # its reader refuses capitals
        named = linked(path, scratch / f"recording{suffix}")
    return stored_raw(path, open_raw(path, named, **options), _UNITS.get(suffix, "uV"))
