"""Keep what `classify` has worked out, under a name that changes with anything that could change the answer."""

import io
import logging
import zipfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError, WriteError
from bihemi.recordings.folders import files_of
from bihemi.storage.atomic import write_bytes
from bihemi.storage.fingerprint import checksum, file_stamp, fingerprint

log = logging.getLogger(__name__)

FOLDER = "classified"  # in CLEAN_DATA_DIR
_MOST_IN_MEMORY = 100  # sets, each of at most 1 MB for a day of EEG
_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = ("mne", "numba", "numpy", "scipy", "timm", "torch")

Arrays = dict[str, np.ndarray]


@cache
def code_fingerprint() -> str:
    """Return a hash of the package's source and of its libraries' versions.

    The probes that notice changed code under a member do not pass through the readers or the blend, so here any edit
    counts. A false alarm costs only time.
    """
    sources = sorted(_PACKAGE.rglob("*.py"))
    checksums = [checksum(source) for source in sources if source.is_file()]
    return fingerprint([checksums, [version(name) for name in _LIBRARIES]], 16)


def recording_stamps(path: Path, named_files: list[Path]) -> list[str]:
    """Return the real path of a recording, and a stamp of each file that its reading depends on."""
    try:
        stamps = [file_stamp(file) for file in files_of(path, named_files)]
    except (BihemiError, OSError):  # it is no recording, and opening it will say why
        stamps = []
    return [str(path.resolve()), *stamps]


class SavedWork:
    """Sets of arrays, each under a key that JSON can hold. They are kept in a folder, or without one in memory.

    A set that cannot be read counts as absent, and one that cannot be written costs only a warning.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._in_memory: dict[str, bytes] = {}
        self._code = code_fingerprint()
        self._has_warned = False

    def _name(self, key: object) -> str:
        return f"{fingerprint([self._code, key], 32)}.npz"

    def load(self, key: object) -> Arrays:
        """Return the arrays that were saved under this key, or none."""
        name = self._name(key)
        try:
            content = (self._folder / name).read_bytes() if self._folder else self._in_memory[name]
            with np.lib.npyio.NpzFile(io.BytesIO(content)) as archive:  # which checks each array's checksum
                return dict(archive)
        except (KeyError, OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return {}

    def save(self, key: object, arrays: Arrays) -> None:
        """Save the arrays in place of any that have this key."""
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        if self._folder is None:
            self._in_memory[self._name(key)] = buffer.getvalue()
            if len(self._in_memory) > _MOST_IN_MEMORY:
                oldest = next(iter(self._in_memory))
                del self._in_memory[oldest]
            return
        try:
            write_bytes(self._folder / self._name(key), buffer.getvalue())
        except (WriteError, OSError) as error:
            if not self._has_warned:
                log.warning("this run goes on, but is not saved for later ones, since %s", error)
            self._has_warned = True
