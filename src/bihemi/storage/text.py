"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import gzip
import io
import json
import logging
import re
import tomllib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from bihemi.errors import BihemiError, listing, one_line

log = logging.getLogger(__name__)

MAX_CONFIG_CHARACTERS = 50_000_000  # far above any real one; it stops a wrong path from filling the memory
_TELLING_BYTES = 2048  # of a file's start, by which a failed download is known
_LFS_POINTER = re.compile(r"\s*version https?://(git-lfs|hawser)\.github\.com/")
# A page may begin with a declaration or comments. A storage server answers with an XML <Error>.
_WEB_PAGE = re.compile(
    r"(?>\s+|<\?xml.*?>|<!--.*?-->)*<(!doctype\s+html|html|head|body|title|meta|script|error)[\s>]",
    re.IGNORECASE | re.DOTALL,
)


class FailedDownloadError(BihemiError):
    """What was fetched in place of a file is a Git LFS pointer or a web page."""


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bihemi-windows-1252", _as_windows_1252)


def _refuse_failed_download(path: Path, head: bytes) -> None:
    text = head.decode(_unicode_encoding(head) or "utf-8-sig", "replace")
    if _LFS_POINTER.match(text):
        raise FailedDownloadError(
            f"{path}: it is a Git LFS pointer, and the file itself was never downloaded; "
            "run `git lfs pull` in its repository, or download it again"
        )
    if _WEB_PAGE.match(text):
        raise FailedDownloadError(
            f"{path}: it is a web page (HTML), as a failed download leaves; "
            "download it again by its direct link, or export the data in another format"
        )


def first_bytes(path: Path, count: int = 8) -> bytes:
    """Return the start of a file, by which its format is told; the extension is never trusted.

    A file that is missing, unreadable or empty is an error, and so is a failed download.
    """
    try:
        with path.open("rb") as file:
            head = file.read(max(count, _TELLING_BYTES))
    except FileNotFoundError:
        raise BihemiError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise BihemiError(f"{path}: cannot read it ({one_line(error)}); check the path and its permissions") from error
    if not head:
        raise BihemiError(f"{path}: the file is empty; copy or export it again")
    _refuse_failed_download(path, head[:_TELLING_BYTES])
    return head[:count]


def _unicode_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by a byte-order mark or by the zeros beside Latin letters, or else return None."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    many_on_one_side = max(even_zeros, odd_zeros) > len(head) // 3
    few_on_the_other = min(even_zeros, odd_zeros) <= len(head) // 20
    if many_on_one_side and few_on_the_other:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def is_text(head: bytes) -> bool:
    """Return whether a file that starts with these bytes is text. It may have one control character, but no NUL."""
    if _unicode_encoding(head):
        return True
    control_characters = re.findall(rb"[\x01-\x08\x0e-\x19]", head)
    return b"\0" not in head and len(control_characters) < 2


def _encoding(path: Path, head: bytes) -> str:
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BihemiError(f"{path}: this is a workbook or a zip archive; unpack it or save it as CSV")
    if b"\0" in head and not is_text(head):
        raise BihemiError(f"{path}: this is neither text nor a format that bihemi reads; check the path, or convert it")
    encoding = _unicode_encoding(head)
    return "utf-8-sig" if encoding is None else encoding


def is_gzip(path: Path) -> bool:
    """Return whether a file is gzipped, judging by its content and not by its name."""
    return first_bytes(path).startswith(b"\x1f\x8b")


@contextmanager
def open_unpacked(path: Path) -> Iterator[BinaryIO]:
    """Open the bytes of a file that may be gzipped. Damage that shows while they are read becomes a `BihemiError`."""
    opener: Any = gzip.open if is_gzip(path) else open
    try:
        with opener(path, "rb") as binary:
            if opener is gzip.open:  # a server may have packed its page
                _refuse_failed_download(path, binary.peek(_TELLING_BYTES)[:_TELLING_BYTES])
            yield binary
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise BihemiError(f"{path}: the file is damaged or cut short ({one_line(error)}); copy it again") from error


@contextmanager
def open_text(path: Path, *, padded: bool = False) -> Iterator[TextIO]:
    """Open text that may be gzipped, in any Unicode encoding or Windows-1252, with any line ending.

    A recorder's header may be `padded` with NULs, which in any other file mean that it is not text.
    """
    with open_unpacked(path) as binary:
        encoding = _encoding(path, binary.read(8 if padded else 512))
        binary.seek(0)
        errors = "bihemi-windows-1252" if encoding == "utf-8-sig" else "strict"
        with io.TextIOWrapper(binary, encoding, errors, newline=None) as text:
            yield text


def read_text(path: Path) -> str:
    """Return the whole text of a configuration file, in whichever encoding it was saved."""
    with open_text(path) as file:
        text = file.read(MAX_CONFIG_CHARACTERS + 1)
        encoding = file.encoding
    if len(text) > MAX_CONFIG_CHARACTERS:
        raise BihemiError(f"{path}: too large for a configuration file; check the path")
    if encoding == "utf-8-sig" and not text.isascii() and "\ufffd" in path.read_bytes().decode(errors="replace"):
        log.warning("%s: not Unicode, so read as Windows-1252; if its letters come out wrong, save it as UTF-8", path)
    return text.rstrip("\x1a")  # DOS tools end a file with Ctrl-Z


def parse_json_object(path: Path, text: str) -> dict[str, Any]:
    """Return the JSON object in `text`, which was read from `path`. A key with two different values is an error."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged = dict(pairs)
        # NaN differs even from itself, so identity is tested first.
        twice = [key for key, value in pairs if merged[key] is not value and merged[key] != value]
        if twice:
            raise BihemiError(f"{path}: {listing(twice)} is given twice with different values; keep one")
        return merged

    try:
        content = json.loads(text, object_pairs_hook=without_conflicts)
    except json.JSONDecodeError as error:
        raise BihemiError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}); correct that line") from None
    if not isinstance(content, dict):
        raise BihemiError(f"{path}: expected a JSON object in braces; correct the file")
    return content


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    return parse_json_object(path, read_text(path))


def _with_slashes_in_paths(toml: str) -> str:
    """Turn the backslashes of Windows paths into slashes, since in double quotes TOML would read them as escapes."""

    def with_slashes(line: re.Match[str]) -> str:
        key, quoted_path = line.groups()
        return key + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", quoted_path)

    return re.sub(r'(?m)^(\s*(?:extends|weights|recipe)\s*=\s*)("[^"\n]*")', with_slashes, toml)


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, such as a recipe."""
    text = _with_slashes_in_paths(read_text(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise BihemiError(f"{path}: not valid TOML ({error}); correct that line") from None


def check_format_version(path: Path, found: object, newest: int) -> None:
    """Refuse a stored file that a later release wrote, rather than misread it."""
    if not isinstance(found, int) or found < 1:
        raise BihemiError(f"{path}: it has no format version, so bihemi did not write it; check the path")
    if found > newest:
        raise BihemiError(f"{path}: format version {found} is newer than this release's {newest}; upgrade bihemi")
