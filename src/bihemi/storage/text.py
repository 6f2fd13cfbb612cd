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
from typing import Any, TextIO

from bihemi.errors import BihemiError, listing, one_line

log = logging.getLogger(__name__)

MAX_CONFIG_CHARACTERS = 50_000_000


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bihemi-windows-1252", _as_windows_1252)


def first_bytes(path: Path, count: int = 8) -> bytes:
    """The start of a file, by which its format is told; the extension is never trusted."""
    try:
        with path.open("rb") as file:
            head = file.read(count)
    except FileNotFoundError:
        raise BihemiError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise BihemiError(f"{path}: cannot read it ({one_line(error)}); check the path and its permissions") from error
    if not head:
        raise BihemiError(f"{path}: the file is empty; copy or export it again")
    return head


def _encoding(path: Path, head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BihemiError(f"{path}: this is a workbook or a zip archive; unpack it or save it as CSV")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if not even + odd:
        return "utf-8-sig"
    if max(even, odd) > len(head) // 3 and min(even, odd) < len(head) // 20 + 1:
        return "utf-16-le" if odd > even else "utf-16-be"
    raise BihemiError(f"{path}: this is neither text nor a format that bihemi reads; check the path, or convert it")


@contextmanager
def open_text(path: Path, *, padded: bool = False) -> Iterator[TextIO]:
    """Open text that may be gzipped, in any Unicode encoding or Windows-1252, with any line ending.

    A recorder's header may be `padded` with NULs, which in any other file mean that it is not text.
    """
    opener: Any = gzip.open if first_bytes(path).startswith(b"\x1f\x8b") else open
    try:
        with opener(path, "rb") as binary:
            head = binary.read(512)
            encoding = _encoding(path, head[:8] if padded else head)
            binary.seek(0)
            errors = "bihemi-windows-1252" if encoding == "utf-8-sig" else "strict"
            with io.TextIOWrapper(binary, encoding, errors, newline=None) as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise BihemiError(f"{path}: the file is damaged or cut short ({one_line(error)}); copy it again") from error


def read_text(path: Path) -> str:
    """A whole configuration file."""
    with open_text(path) as file:
        text, encoding = file.read(MAX_CONFIG_CHARACTERS + 1), file.encoding
    if len(text) > MAX_CONFIG_CHARACTERS:
        raise BihemiError(f"{path}: too large for a configuration file; check the path")
    if encoding == "utf-8-sig" and not text.isascii() and "\ufffd" in path.read_bytes().decode(errors="replace"):
        log.warning("%s: not Unicode, so read as Windows-1252; if its letters come out wrong, save it as UTF-8", path)
    return text.rstrip("\x1a")  # DOS tools end a file with Ctrl-Z


def parse_json_object(path: Path, text: str) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged = dict(pairs)
        if twice := [key for key, value in pairs if merged[key] is not value and merged[key] != value]:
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
    return parse_json_object(path, read_text(path))


def read_toml(path: Path) -> dict[str, Any]:
    # A Windows path in double quotes would be read as escapes, so its backslashes become slashes.
    text = re.sub(
        r'(?m)^(\s*(?:extends|weights|recipe)\s*=\s*)("[^"\n]*")',
        lambda match: match[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", match[2]),
        read_text(path),
    )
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
