"""EEGLAB. MNE reads the samples, once their file has been found."""

import importlib
import re
from dataclasses import replace
from pathlib import Path

from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import companion
from bihemi.recordings.formats.through_mne import contents_of_raw, mne_errors, notes_of, open_raw
from bihemi.storage.links import link
from bihemi.storage.text import first_bytes

HDF5_SIGNATURE = b"MATLAB 7.3"


def read_eeglab(path: Path, scratch: Path) -> FileContents:
    """Read a `.set` file, whose samples are in it or in a `.fdt` file."""
    import mne

    named = link(path, scratch / "recording.set")
    # MNE falls back on the samples that are named like the header.
    files = [companion(path, samples, (".fdt",))] if (samples := _samples_file(path)) else []
    for file in files:
        link(file, scratch / "recording.fdt")
    contents = contents_of_raw(path, open_raw(path, named), "uV")
    with mne_errors(path):
        notes = notes_of(mne.read_annotations(named), 0)  # the Raw's own are cropped, a pause's length with them
    # ERPLAB writes a boundary as the code -99.
    notes = [note._replace(text=re.sub(r"^-99(\.0)?$", "boundary", note.text)) for note in notes]
    return replace(contents, notes=notes, named_files=files)


def _samples_file(path: Path) -> str:
    """The name of the file with a data set's samples, unless it holds them itself."""
    from scipy.io import loadmat, whosmat

    with mne_errors(path):
        if first_bytes(path, 10) == HDF5_SIGNATURE:
            content = importlib.import_module("pymatreader").read_mat(path, variable_names=["EEG", "data"])
        else:
            names = [name for name, _, kind in whosmat(path) if (name, kind) in (("EEG", "struct"), ("data", "char"))]
            content = loadmat(path, variable_names=names, simplify_cells=True) if names else {}
        data = content.get("EEG", content).get("data")
    return data if isinstance(data, str) else ""
