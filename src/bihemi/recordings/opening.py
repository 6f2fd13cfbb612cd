"""Find recordings, and open one in whichever format it has."""

import gzip
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bihemi.errors import BihemiError, one_line
from bihemi.recordings.bids import is_sidecar
from bihemi.recordings.channels import Request
from bihemi.recordings.formats.brainvision import read_brainvision
from bihemi.recordings.formats.edf import is_edf, read_edf
from bihemi.recordings.formats.gdf import is_gdf, read_gdf
from bihemi.recordings.formats.headers import companion, sibling
from bihemi.recordings.formats.interleaved import read_nicolet, read_persyst
from bihemi.recordings.formats.through_mne import read_through_mne
from bihemi.recordings.source import Source
from bihemi.recordings.stored import Stored, source_of
from bihemi.recordings.table_sources import parquet_source, text_source
from bihemi.storage.text import first_bytes

_GZIP = b"\x1f\x8b"
_BY_CONTENT = (".edf", ".bdf", ".rec", ".gdf", ".parquet", ".csv", ".tsv", ".txt", ".gz")
_FOLDERS = (".mff", ".mefd", ".ds")
# Formats that only their extension tells apart: those that a folder is searched for, and those that must be named.
_SOUGHT = (*".fif.gz .fif .vhdr .ahdr .set .cnt .nxe .lay .head .cdt .dap .nedf .ns3 .sqd .con".split(), *_FOLDERS)  # noqa: SIM905
_NAMED = (".cdt.dpa", ".cdt.cef", ".rs3", ".cef", ".mat", ".snirf")
# A user may name these instead of the header that belongs to them.
_HEADERS_OF = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".dat": (".lay", ".vhdr", ".dap"),
    ".data": (".head",),
    ".fdt": (".set",),
    ".21e": (".eeg",),
    ".pnt": (".eeg",),
}
_SIGNATURES = {".eeg": (b"EEG-", b"QI-403A", b"DAE-2100"), ".dat": (b"BCI2000V", b"HeaderLen")}


def _unpacked_head(path: Path) -> bytes:
    head = first_bytes(path, 256)
    if head.startswith(_GZIP):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:  # whoever reads it reports the damage
            return file.read(256)
    return head


def _identify(path: Path) -> tuple[str, Path]:
    """A format, as its usual extension or as "" for text, and the file to open it by."""
    suffix = next((each for each in (*_NAMED, *_SOUGHT) if path.name.lower().endswith(each)), path.suffix.lower())
    if suffix in _FOLDERS and path.is_dir():
        return suffix, path
    head = _unpacked_head(path)
    if head.startswith(b"PAR1"):
        return ".parquet", path
    if is_gdf(head) or is_edf(head, path.name):
        return ".gdf" if is_gdf(head) else ".edf", path
    if suffix in (*_NAMED, *_SOUGHT) or head.startswith(_SIGNATURES.get(suffix, ())):
        return suffix, path
    for header in _HEADERS_OF.get(suffix, ()):
        if found := sibling(path, path.stem + header):
            return header, found
    is_text = head.startswith((b"\xff\xfe", b"\xfe\xff")) or not re.search(rb"[\x01-\x08\x0e-\x19]|\0\0", head)
    if suffix in _HEADERS_OF and (suffix.endswith("mrk") or not is_text):
        companion(path, "", _HEADERS_OF[suffix], "header")
    return suffix if suffix == ".bin" and not is_text else "", path


def is_table(path: Path) -> bool:
    return _identify(path)[0] in ("", ".parquet")


def _unpacked(path: Path, scratch: Path) -> Path:
    if not first_bytes(path).startswith(_GZIP):
        return path
    try:
        with gzip.open(path) as packed, (scratch / "recording").open("wb") as file:
            shutil.copyfileobj(packed, file)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise BihemiError(f"{path}: the file is damaged or cut short ({one_line(error)}); copy it again") from error
    return scratch / "recording"


def _stored(kind: str, path: Path, scratch: Path) -> Stored:
    match kind:
        case ".edf":
            return read_edf(path, _unpacked(path, scratch))
        case ".gdf":
            return read_gdf(path, _unpacked(path, scratch))
        case ".vhdr" | ".ahdr":
            return read_brainvision(path, scratch)
        case ".lay":
            return read_persyst(path)
        case ".head":
            return read_nicolet(path)
    return read_through_mne(path, kind, scratch)


@contextmanager
def open_source(
    path: Path,
    choose: Callable[[list[str]], list[int]],
    is_channel: Callable[[str], bool],
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    default_sfreq: float | None = None,
) -> Iterator[Source]:
    """Open parquet, text, EDF, BDF or GDF, told by content, or another of MNE's formats, told by extension.

    `Request` describes the arguments.
    """
    request = Request(choose, is_channel, sfreq, unit, default_sfreq)
    kind, file = _identify(path)
    with ExitStack() as stack:
        if kind == ".parquet":
            source = parquet_source(path, request, stack)
        elif not kind:
            source = text_source(path, request, stack)
        else:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            source = source_of(path, _stored(kind, file, scratch), request)
        if not source.n_times:
            raise BihemiError(f"{path}: it holds no samples; export the file again")
        yield source


def _is_recording(path: Path) -> bool:
    name = path.name.lower()
    if path.is_dir():
        return name.endswith(_FOLDERS)
    if part := re.fullmatch(r"(.*)-\d+(\.fif(?:\.gz)?)|(.*_split-)(?!0*1_)\d+(_.*\.fif)", path.name):
        # MNE reads on into the later parts of a split FIF file by itself.
        return not path.with_name(part[1] + part[2] if part[1] else f"{part[3]}01{part[4]}").exists()
    if name.endswith(tuple(_SIGNATURES)) and path.is_file() and path.stat().st_size:
        return first_bytes(path, 16).startswith(_SIGNATURES.get(path.suffix.lower(), ()))
    return name.endswith((*_BY_CONTENT, *_SOUGHT)) and not is_sidecar(path)


def _recordings_under(folder: Path) -> Iterator[Path]:
    study = (folder / "dataset_description.json").exists()  # in BIDS, the other folders hold copies and code
    for path in sorted(folder.iterdir()):
        if path.name[0] == "." or (study and not path.name.startswith("sub-")):
            continue
        if _is_recording(path):
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _recordings_under(path)


def find_recordings(folder: Path) -> list[Path]:
    """The recordings under `folder`, in order and each once; hidden files and BIDS's tables are passed over."""
    if not folder.is_dir():
        raise BihemiError(f"{folder}: no such folder; check the path")
    files = [folder] if _is_recording(folder) else list(_recordings_under(folder))
    if not files:
        raise BihemiError(f"{folder}: it holds no recording (EDF, BDF, parquet, CSV or another of MNE's formats)")
    return files
