"""Formats that are not read, so that an error can name each and say how to convert it."""

from pathlib import Path
from typing import NamedTuple

from bihemi.errors import BihemiError
from bihemi.recordings.formats.headers import sibling
from bihemi.storage.text import is_text

_EXPORT = "export it as EDF from the recorder's software"
_FROM_ARRAY = "give its samples to bihemi.Recording.from_array, or save them as CSV with a column per electrode"


class Foreign(NamedTuple):
    """How to tell a format that is not read, and what to do with it."""

    name: str
    suffixes: tuple[str, ...]
    remedy: str = _EXPORT
    signatures: tuple[bytes, ...] = ()  # how its files start, whatever their names
    is_recording: bool = True  # whether such a file in a folder is likely to be EEG, and so worth a warning

    def error(self, path: Path) -> BihemiError:
        """The error for a file in this format."""
        return BihemiError(f"{path}: this is {self.name}, which bihemi does not read; {self.remedy}")


def _array(name: str, suffixes: tuple[str, ...], loader: str, *signatures: bytes) -> Foreign:
    return Foreign(name, suffixes, f"load it with {loader} and {_FROM_ARRAY}", signatures, is_recording=False)


_WFDB = Foreign("PhysioNet's WFDB format", (".hea",), "convert it to EDF with mit2edf, or wfdb_to_edf of Python's wfdb")
_NATUS = Foreign("the format of Natus (XLTEK)", (".erd", ".etc", ".ent", ".stc", ".snc"))
MATLAB = _array("a MATLAB file without FieldTrip's raw data", (), "scipy.io.loadmat", b"MATLAB ")
# Such a file seldom holds FieldTrip's raw data, so a search of a folder names it without opening it.
MATLAB_IN_A_FOLDER = Foreign(
    "a MATLAB file (.mat) in a folder",
    (".mat",),
    f"{MATLAB.remedy} (FieldTrip's raw data is read if you name the file itself)",
    is_recording=False,
)
ARCHIVE = Foreign(
    "an archive", (".zip", ".7z", ".rar", ".tar", ".tgz"), "unpack it", (b"PK\x03\x04",), is_recording=False
)
_FOREIGN = (
    _WFDB,
    _NATUS,
    Foreign("Micromed's format", (".trc", ".vwr"), signatures=(b"* MICROMED",)),
    Foreign("Nicolet's .e format", (".e",)),
    Foreign("Cadwell's format", (".ezdata", ".flex", ".arc")),
    Foreign("the format of Compumedics", (".sdy", ".rda")),
    Foreign("the format of Spike2", (".smr", ".smrx")),
    Foreign("Neuralynx's format", (".ncs",), signatures=(b"######## Neuralynx",)),
    Foreign("Biopac's format", (".acq",)),
    Foreign("Blackrock's format", (".ns1", ".ns2", ".ns4", ".ns5", ".ns6")),
    Foreign("OpenViBE's format", (".ov",), "convert it to EDF with openvibe-convert"),
    Foreign("DICOM", (".dcm",), is_recording=False),
    Foreign("Neuroscan's format for epochs", (".avg",), "give the continuous .cnt file", (b"Version 3.0",)),
    Foreign("EGI's simple binary format", (".raw", ".egi"), "open it with mne.io.read_raw_egi and save it as FIF"),
    Foreign("XDF", (".xdf", ".xdfz"), f"load it with pyxdf and {_FROM_ARRAY}", (b"XDF:",)),
    Foreign("NWB", (".nwb",), f"load it with pynwb and {_FROM_ARRAY}"),
    MATLAB,
    _array("a NumPy file", (".npy", ".npz"), "numpy.load", b"\x93NUMPY"),
    _array("an HDF5 file", (".h5", ".hdf5", ".hdf"), "h5py", b"\x89HDF"),
    _array("an Arrow (Feather) file", (".feather", ".arrow"), "polars.read_ipc", b"ARROW1"),
    _array("a Python pickle", (".pkl", ".pickle", ".pt"), "the program that wrote it"),
    Foreign("a workbook", (".xlsx", ".xls", ".ods"), "save it as CSV", is_recording=False),
    ARCHIVE,
)
FOREIGN_SUFFIXES = {suffix: form for form in _FOREIGN for suffix in form.suffixes}


def foreign_format(path: Path, head: bytes) -> Foreign | None:
    """The format, if it is known, of a file that starts with `head` and that no reader takes."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    # These two keep some of their files under suffixes that other formats use too.
    for form, suffixes in ((_WFDB, (".hea", ".dat", ".mat")), (_NATUS, (".eeg",))):
        if suffix in suffixes and sibling(path, path.stem + form.suffixes[0]):
            return form
    if suffix in FOREIGN_SUFFIXES and not is_text(head):  # text is a table, whatever its name
        return FOREIGN_SUFFIXES[suffix]
    return next((form for form in _FOREIGN if head.startswith(form.signatures)), None)
