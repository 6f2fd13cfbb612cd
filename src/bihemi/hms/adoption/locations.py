"""Where checkpoints lie: a folder or an archive, which may first have to be downloaded.

An archive is never unpacked. Each wanted file is copied to one name of our own, so no name in it can lead elsewhere.
"""

import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from bihemi.errors import BihemiError, listing, one_line
from bihemi.storage.atomic import atomic
from bihemi.storage.links import files_under
from bihemi.storage.text import FailedDownloadError, first_bytes
from bihemi.storage.unpickling import KERAS_WEIGHTS, TORCH_PICKLE, weights_format

UNKNOWN_LICENCE = "not known; see the team's page"
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar")
_TORCH_ENDS = ("", ".pth", ".pt", ".ckpt")
_KERAS_ENDS = (".weights.h5", ".keras")
# What people and their tools leave beside checkpoints: notes, code, pictures, and the archive that Kaggle sent.
_NO_CHECKPOINT = re.compile(
    r"readme|licen[cs]e|notice|notes?|[^.]*\.(tgz|tar\.gz)|.*\.(txt|md|rst|rtf|docx?|pdf|html?|url|json|ya?ml|toml|ini"
    r"|db|csv|xlsx?|log|py|ipynb|sh|png|jpe?g|md5|sha256|complete|kaggle-partial)~?",
    re.IGNORECASE,
)
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_DEFLATE64 = 9  # the method that Windows uses for large files
_ZIP_PASSWORD_FLAG = 1
_BYTES_AT_ONCE = 2**20


class DamagedArchiveError(BihemiError):
    """An archive is damaged or cut short, so another download may mend it."""


def _stands_for(path: PurePosixPath) -> list[PurePosixPath]:
    """Return the paths that a checkpoint may have had before it was zipped, unpacked or saved as a `.keras` file."""
    if path.name == TORCH_PICKLE:  # unpacking makes one folder or two
        return [
            folder.with_name(folder.name + end) for folder in path.parents[:2] if folder.name for end in _TORCH_ENDS
        ]
    if path.name == KERAS_WEIGHTS and path.parent.name:
        return [path.parent.with_name(path.parent.name.removesuffix(".keras") + end) for end in _KERAS_ENDS]
    if path.suffix == ".keras":
        return [path.with_suffix(".weights.h5")]
    if path.suffix.lower() in _ARCHIVE_SUFFIXES:
        return [path.with_name(path.stem.removesuffix(".tar"))]
    return []


def _matches(path: PurePosixPath, pattern: str) -> bool:
    """Return whether the path, or one that it stands for, ends as the pattern says. " or " joins several patterns.

    A pattern that ends in a slash names a folder, and takes each file in it that may be a checkpoint.
    """
    if " or " in pattern:
        return any(_matches(path, each) for each in pattern.split(" or "))
    forms = [path, *_stands_for(path)]
    if pattern.endswith("/"):
        return any(form.parent.match(pattern) for form in forms) and not _NO_CHECKPOINT.fullmatch(path.name)
    return any(form.match(pattern) for form in forms)


@dataclass(frozen=True)
class CheckpointLocation:
    """A folder or an archive that may hold checkpoints. It has either a `path` here or a `download`."""

    name: str  # what its members remember: its handle on Kaggle, or only the last part of its path
    files: dict[str, int]  # the bytes of each file, by its path within the location
    folder: str  # what the location is called as a folder, which a pattern of files may include
    licence: str = UNKNOWN_LICENCE
    path: Path | None = None
    download: Callable[[], Path] | None = None  # fetches an archive, and returns its path

    def __str__(self) -> str:
        return str(self.path or self.name)

    def matching(self, pattern: str) -> list[str]:
        """Return, in order, the files whose paths end as the pattern says.

        A checkpoint in another form counts too, so that it is read or named. Beside its original it is passed over.
        """
        paths = {name: PurePosixPath(self.folder, name.replace("\\", "/")) for name in sorted(self.files)}
        plain = {path for path in paths.values() if _matches(path, pattern) and not _stands_for(path)}
        originals = plain | {path.with_suffix("") for path in plain}
        matches = []
        for name, path in paths.items():
            # macOS leaves a hidden twin beside a file, and Windows a note of where it was downloaded from.
            is_added_by_system = path.name.startswith(".") or path.name.endswith("Zone.Identifier")
            if is_added_by_system or originals.intersection(_stands_for(path)):
                continue
            if _matches(path, pattern):
                matches.append(name)
        return matches

    @property
    def archives(self) -> list[str]:
        """The names of the further archives that it holds. They are not searched."""
        return [name for name in self.matching("*") if name.lower().endswith(_ARCHIVE_SUFFIXES)]


def _is_one_checkpoint(path: Path) -> bool:
    try:
        form = weights_format(path)
        if form in ("torch", "keras"):
            files_in(path)  # an archive that is cut after a checkpoint looks like one, and this raises for it
        return form != "archive"
    except BihemiError:  # it is a folder, or listing its files will say what is wrong
        return False


def local_location(path: Path) -> CheckpointLocation:
    """List the files of a folder or an archive on this computer."""
    path = path.absolute()
    folder = path if path.is_dir() else path.parent
    if _is_one_checkpoint(path):
        raise BihemiError(f"{path}: it is one checkpoint; give its team's whole folder, or use `bihemi import-weights`")
    return CheckpointLocation(path.resolve().name, files_in(path), folder.as_posix(), path=path)


class _Entry(NamedTuple):
    """An ordinary file in an archive."""

    name: str
    n_bytes: int
    open: Callable[[], Any]


@contextmanager
def _reading(archive: Path) -> Iterator[None]:
    """Turn what the decompressors raise into one error. Those of gzip and bzip2 raise OSError, without a number."""
    try:
        yield
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise BihemiError(f"{archive}: cannot read it ({one_line(error)}); check its permissions") from error
        cause = f"it is not a whole zip or tar archive ({one_line(error)})"
        raise DamagedArchiveError(f"{archive}: {cause}; download it again") from error


def _zip_entries(archive: Path) -> Iterator[_Entry]:
    remedy = "unpack it with another program, and give the folder with --from"
    with zipfile.ZipFile(archive) as packed:
        items = packed.infolist()
        # A checkpoint is itself a zip file. In an archive that is cut after one, zipfile finds that one's contents.
        if items and min(item.header_offset for item in items) > 0:
            raise zipfile.BadZipFile("it is cut short after one of its files")
        for item in items:
            if item.flag_bits & _ZIP_PASSWORD_FLAG:
                raise BihemiError(f"{archive}: it has a password; {remedy}")
            if item.compress_type not in _ZIP_METHODS:
                method = "Deflate64" if item.compress_type == _DEFLATE64 else f"method {item.compress_type}"
                raise BihemiError(f"{archive}: it is compressed with {method}, which Python cannot read; {remedy}")
            if not item.is_dir():
                yield _Entry(item.filename, item.file_size, partial(packed.open, item))


def _check_end_of_tar(tar: Any) -> None:
    """Raise unless the archive ends in blocks of zeros. tarfile takes a cut or a damaged header for the end."""
    if tar.fileobj.tell() < tar.offset + tarfile.BLOCKSIZE:
        raise tarfile.ReadError("it is cut short between two of its files")
    if any(tar.fileobj.read(tarfile.BLOCKSIZE)):
        raise tarfile.ReadError("the header of one of its files is damaged")
    while tar.fileobj.read(_BYTES_AT_ONCE):  # a compressed archive has its checksum at the very end
        pass


def _tar_entries(archive: Path) -> Iterator[_Entry]:
    with tarfile.open(archive) as tar:
        for item in tar:
            if item.isfile():
                yield _Entry(item.name, item.size, partial(tar.extractfile, item))
        _check_end_of_tar(tar)


def _entries(archive: Path) -> Iterator[_Entry]:
    try:
        is_zip = archive.stat().st_size > 0 and first_bytes(archive, 2) == b"PK"
    except FailedDownloadError as error:
        raise DamagedArchiveError(str(error)) from None
    with _reading(archive):
        yield from _zip_entries(archive) if is_zip else _tar_entries(archive)


def files_in(path: Path) -> dict[str, int]:
    """Return the bytes of each file of a folder or an archive, by its path within that."""
    if path.is_dir():
        return {file.relative_to(path).as_posix(): file.stat().st_size for file in files_under(path) if file.is_file()}
    return {entry.name: entry.n_bytes for entry in _entries(path)}


def _blocks(archive: Path, entry: _Entry) -> Iterator[bytes]:
    """Yield an entry's content. It is read apart from being written, so that damage cannot pass for a full disk."""
    with _reading(archive), entry.open() as file:
        yield from iter(partial(file.read, _BYTES_AT_ONCE), b"")


def each_file(path: Path, names: Collection[str], scratch: Path) -> Iterator[tuple[str, Path]]:
    """Yield the name and a readable path of each of these files of a folder or an archive.

    An archive's files come in its own order. Each is copied to `scratch`, where the next one replaces it.
    """
    if path.is_dir():
        yield from ((name, path / name) for name in names)
        return
    left = set(names)
    try:
        for entry in _entries(path):
            if entry.name in left:
                with atomic(scratch, durable=False) as temporary, temporary.open("wb") as copy:
                    copy.writelines(_blocks(path, entry))
                yield entry.name, scratch
                left.remove(entry.name)
            if not left:
                return
    finally:
        scratch.unlink(missing_ok=True)


def no_checkpoints_cause(locations: Collection[CheckpointLocation], patterns: Collection[str]) -> str:
    """Say why these locations have no file that matches any of the patterns."""
    archives = [name for location in locations for name in location.archives]
    cause = f"no file there is like {listing(patterns, 3)}"
    if archives:
        cause += f", but there are further archives ({listing(archives, 3)}), which must be unpacked first"
    return cause
