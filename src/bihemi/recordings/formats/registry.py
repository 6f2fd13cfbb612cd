"""The one table of formats. Opening a file, searching a folder and the error for an unknown format all read it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bihemi.errors import BihemiError
from bihemi.recordings.formats.ant import read_ant
from bihemi.recordings.formats.bci2000 import read_bci2000
from bihemi.recordings.formats.brainvision import read_brainvision
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.edf import is_edf, read_edf
from bihemi.recordings.formats.eeglab import HDF5_SIGNATURE, read_eeglab
from bihemi.recordings.formats.fieldtrip import read_fieldtrip
from bihemi.recordings.formats.foreign import foreign_format
from bihemi.recordings.formats.gdf import is_gdf, read_gdf
from bihemi.recordings.formats.headers import companion, sibling
from bihemi.recordings.formats.interleaved import read_nicolet, read_persyst
from bihemi.recordings.formats.neuroscan import read_neuroscan
from bihemi.recordings.formats.nihon_kohden import NK_SIGNATURES, read_nihon_kohden
from bihemi.recordings.formats.through_mne import read_curry, read_fif, read_with_mne
from bihemi.storage.text import is_text, open_unpacked


class Format(NamedTuple):
    """How to tell a format, and how to read it."""

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, Path], FileContents] | None = read_with_mne  # None for a table
    by_content: Callable[[bytes, str], bool] | None = None  # tells it by its first bytes and name, not by suffix
    signatures: tuple[bytes, ...] = ()  # where formats share a suffix, how this one's files start
    parts: tuple[str, ...] = ()  # the suffixes of the other files of one recording, which a user may name instead
    package: str = ""  # the optional package that it needs
    native: bool = False  # whether compiled code parses it, which a damaged file can crash
    is_folder: bool = False
    sought: bool = True  # whether folders are searched for it; not if its suffix usually means something else

    def matches(self, name: str, head: bytes) -> bool:
        """Whether a file of this name, in small letters, and with these first bytes has this format."""
        if self.by_content:
            return self.by_content(head, name)
        return name.endswith(self.suffixes) and head.startswith(self.signatures or b"")


PARQUET = Format("parquet", (".parquet",), None, lambda head, _: head.startswith(b"PAR1"))
TEXT = Format("CSV", (".csv", ".tsv", ".txt", ".gz"), None, lambda head, _: False)  # what is text and nothing else
_EEGLAB = Format("EEGLAB", (".set",), read_eeglab, parts=(".fdt",), native=True)
# The first row that matches a file is its format.
FORMATS = (
    PARQUET,
    TEXT,
    Format("GDF", (".gdf",), read_gdf, is_gdf),
    Format("EDF, BDF", (".edf", ".bdf", ".rec"), read_edf, is_edf),
    Format("Persyst", (".lay",), read_persyst, parts=(".dat",)),
    Format("BrainVision", (".vhdr", ".ahdr"), read_brainvision, parts=(".eeg", ".dat", ".vmrk", ".amrk")),
    Format("Nicolet", (".head",), read_nicolet, parts=(".data",)),
    _EEGLAB._replace(signatures=(HDF5_SIGNATURE,), package="pymatreader"),
    _EEGLAB,
    Format("Nihon Kohden", (".eeg",), read_nihon_kohden, signatures=NK_SIGNATURES, parts=(".21e", ".pnt", ".log")),
    Format("FIF", (".fif", ".fif.gz"), read_fif),
    Format("ANT", (".cnt",), read_ant, None, (b"RIFF", b"RF64"), (".seg", ".evt", ".trg"), "antio", native=True),
    Format("Neuroscan", (".cnt",), read_neuroscan),
    Format("BCI2000", (".dat",), read_bci2000, signatures=(b"BCI2000V", b"HeaderLen")),
    Format("Curry", (".cdt",), read_curry, parts=(".cdt.dpa", ".cdt.dpo", ".cdt.cef"), package="curryreader"),
    Format("Curry", (".dap",), read_curry, parts=(".dat", ".rs3", ".cef"), package="curryreader"),
    Format("Curry", (".cdt.dpa", ".rs3", ".cef"), read_curry, package="curryreader", sought=False),
    Format("FieldTrip", (".mat",), read_fieldtrip, package="pymatreader", native=True, sought=False),
    Format("EGI MFF", (".mff",), package="mffpy", is_folder=True),
    Format("MEF", (".mefd",), package="pymef", native=True, is_folder=True),
    Format("NEDF", (".nedf",), package="defusedxml"),
    Format("eXimia", (".nxe",), partial(read_with_mne, unit="")),
    Format("Blackrock", (".ns3",)),
    Format("CTF", (".ds",), is_folder=True),
    Format("KIT", (".sqd", ".con")),
    Format("SNIRF", (".snirf",), package="h5py", native=True, sought=False),
    Format("FIL", (".bin",), by_content=lambda head, name: name.endswith(".bin") and not is_text(head), sought=False),
)
FORMAT_NAMES = ", ".join(dict.fromkeys(form.name for form in FORMATS))


def identify(path: Path) -> tuple[Format, Path]:
    """A recording's format, and the file to open it by. That is its header, if `path` is another of its parts.

    Raises:
        BihemiError: The file cannot be read, its header is missing, or its format is foreign or unknown.
    """
    name, suffix = path.name.lower(), path.suffix.lower()
    for form in FORMATS:
        if form.is_folder and path.is_dir() and suffix in form.suffixes:
            return form, path
    if path.is_dir():
        raise BihemiError(f"{path}: it is a folder; give one of the recordings in it, or give it to `bihemi classify`")
    with open_unpacked(path) as file:
        head = file.read(256)
    for form in FORMATS:
        if form.matches(name, head):
            return form, path
    headers = tuple(header for form in FORMATS if suffix in form.parts for header in form.suffixes)
    is_table = is_text(head) and not suffix.endswith("mrk")  # people give tables all the other parts' suffixes too
    has_header = any(sibling(path, path.stem + header) for header in headers)
    if not has_header and (foreign := foreign_format(path, head)):
        raise foreign.error(path)
    if has_header or (headers and not is_table):
        return identify(companion(path, "", headers, "header"))
    if not is_table:
        raise BihemiError(f"{path}: its format is unknown; export it as EDF, or as another of these: {FORMAT_NAMES}")
    return TEXT, path
