"""Where checkpoints lie: a folder or an archive, which may first have to be downloaded.

An archive is never unpacked. Each wanted file is copied to one name of our own, so no name in it can lead elsewhere.
"""

import gzip
import os
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from bihemi.errors import BihemiError, one_line
from bihemi.storage.atomic import atomic

UNKNOWN_LICENCE = "not known; see the team's page"


class DamagedArchive(BihemiError):
    """Another download may mend it."""


@dataclass(frozen=True)
class Place:
    name: str  # its path, or its handle on Kaggle
    files: dict[str, int]  # their bytes, by their paths within it
    folder: str  # what it is called as a folder, which a pattern of files may include
    licence: str = UNKNOWN_LICENCE
    download: Callable[[], Path] | None = None  # gives an archive, which is deleted once it has been used

    def matching(self, pattern: str) -> list[str]:
        """The files whose paths end as the pattern says, in order. macOS adds hidden twins, which are not wanted."""
        paths = {name: PurePosixPath(self.folder, name.replace("\\", "/")) for name in sorted(self.files)}
        return [name for name, path in paths.items() if path.match(pattern) and not path.name.startswith(".")]


def _folder_files(folder: Path) -> dict[str, int]:
    found: dict[str, int] = {}
    for parent, folders, names in os.walk(folder, followlinks=True):
        here = Path(parent).resolve()
        folders[:] = [name for name in folders if not here.is_relative_to((here / name).resolve())]  # a loop of links
        paths = (Path(parent, name) for name in names)
        found |= {path.relative_to(folder).as_posix(): path.stat().st_size for path in paths if path.is_file()}
    return found


@contextmanager
def _reading(archive: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        cause = f"it is not a whole zip or tar archive ({one_line(error)})"
        raise DamagedArchive(f"{archive}: {cause}; download it again") from error


def _entries(archive: Path) -> Iterator[tuple[str, int, Callable[[], IO[bytes] | None]]]:
    """Each ordinary file's name, its bytes, and what opens it."""
    with archive.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    if is_zip:
        with zipfile.ZipFile(archive) as packed:
            for item in (item for item in packed.infolist() if not item.is_dir()):
                yield item.filename, item.file_size, lambda item=item: packed.open(item)  # type: ignore[misc]
        return
    with tarfile.open(archive) as tar:
        for entry in (entry for entry in tar if entry.isfile()):
            yield entry.name, entry.size, lambda entry=entry: tar.extractfile(entry)  # type: ignore[misc]


def files_in(path: Path) -> dict[str, int]:
    """The bytes of each file of a folder or an archive, by its path within that."""
    if path.is_dir():
        return _folder_files(path)
    with _reading(path):
        return {name: n_bytes for name, n_bytes, _ in _entries(path)}


def local_place(path: Path) -> Place:
    folder = path.absolute() if path.is_dir() else path.absolute().parent
    return Place(str(path.absolute()), files_in(path), folder.as_posix())


def each_file(path: Path, names: Collection[str], scratch: Path) -> Iterator[tuple[str, Path]]:
    """These files of a folder or an archive, one at a time. An archive's come in its order, copied to `scratch`."""
    if path.is_dir():
        yield from ((name, path / name) for name in names)
        return
    left = set(names)
    try:
        with _reading(path):
            for name, _, open_entry in _entries(path):
                if name in left and (entry := open_entry()):
                    with atomic(scratch, durable=False) as copy, _reading(path), entry, copy.open("wb") as out:
                        shutil.copyfileobj(entry, out)
                    yield name, scratch
                    left.remove(name)
                if not left:
                    return
    finally:
        scratch.unlink(missing_ok=True)
