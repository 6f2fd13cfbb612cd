"""Find recordings, and open one in whichever format it has."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bihemi.errors import BihemiError
from bihemi.files.edf import is_edf
from bihemi.files.mne_sources import edf_source, other_mne_source
from bihemi.files.source import Choose, Source, microvolts_per
from bihemi.files.table_sources import parquet_source, text_source
from bihemi.files.tables import is_parquet
from bihemi.files.text import first_bytes

# Formats that only their extension tells apart.
MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set", ".gdf", ".cnt", ".mff", ".nxe", ".lay", ".cdt", ".mefd")


def is_table(path: Path) -> bool:
    """Whether a recording is parquet or text, and so does not state its own rate and unit."""
    return not path.name.lower().endswith(MNE_SUFFIXES) and not is_edf(first_bytes(path))


@contextmanager
def open_source(
    path: Path, choose: Choose, is_channel: Callable[[str], bool], *, sfreq: float, unit: str = "uV"
) -> Iterator[Source]:
    """Open parquet, text, EDF or BDF, told by content, or another of MNE's formats, told by extension.

    `is_channel` recognises a header cell of a text file. `sfreq` and `unit` are for files that do not state theirs.
    """
    scale = microvolts_per(unit)
    if scale is None:
        raise BihemiError(f"{unit!r} is not a unit of voltage; use nV, uV, mV or V")
    if not math.isfinite(sfreq) or sfreq <= 0:
        raise BihemiError(f"{sfreq:g} is not a sampling rate; give it in Hz, above 0")
    with ExitStack() as stack:
        if path.name.lower().endswith(MNE_SUFFIXES):
            source = other_mne_source(path, choose)
        elif is_edf(first_bytes(path)):
            source = edf_source(path, choose, scale, stack)
        elif is_parquet(path):
            source = parquet_source(path, choose, sfreq, scale, stack)
        else:
            source = text_source(path, choose, is_channel, sfreq, scale, stack)
        if not source.n_times:
            raise BihemiError(f"{path}: it holds no samples; export the file again")
        yield source


def find_recordings(folder: Path) -> list[Path]:
    """The files under `folder` whose extension is that of a recording, in order; hidden ones are passed over."""
    if not folder.is_dir():
        raise BihemiError(f"{folder}: no such folder; check the path")
    suffixes = (".edf", ".bdf", ".rec", ".parquet", ".csv", ".tsv", ".txt", ".gz", *MNE_SUFFIXES)
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.name.lower().endswith(suffixes) and not any(part[0] == "." for part in path.relative_to(folder).parts)
    ]
    if not files:
        raise BihemiError(f"{folder}: it holds no recording (EDF, BDF, parquet, CSV or another of MNE's formats)")
    return files
