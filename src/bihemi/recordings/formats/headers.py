"""Headers as recorders write them, and the files that they point to."""

import logging
import math
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from bihemi.errors import BihemiError
from bihemi.storage.text import first_bytes, open_text

log = logging.getLogger(__name__)

_MOST_CHARACTERS = 200_000_000  # room for millions of markers


def field_text(field: bytes) -> str:
    """A fixed-width field. C programs end theirs with a NUL, and may leave rubbish after it."""
    field = field.lstrip(b"\0 ").partition(b"\0")[0]
    try:
        return field.decode().strip()
    except UnicodeError:
        return field.decode("latin-1").strip()


def number(text: str) -> float:
    """The finite number in `text`, which may have a decimal comma. NaN if there is none."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def clock_seconds(date: str, form: str) -> float | None:
    """The seconds since 1970 of a date that is written as `form` says. None for a date that cannot be."""
    try:
        return datetime.strptime(date.strip(), form).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def clock_time(seconds: float | None) -> datetime | None:
    """The date and time that `clock_seconds` stands for. None if there is none, or it is beyond the calendar."""
    try:
        return None if seconds is None else datetime(1970, 1, 1) + timedelta(seconds=seconds)
    except (OverflowError, ValueError):
        return None


class Sections:
    """A text header of `[section]` and `key=value` lines. Names are found whatever their case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines: dict[str, list[str]] = {"": []}
        lines = self._lines[""]
        with open_text(path, padded=True) as file:
            for line in map(str.strip, file.read(_MOST_CHARACTERS).replace("\0", "").split("\n")):
                if title := re.fullmatch(r"\[(.*)\]", line):
                    lines = self._lines.setdefault(title[1].strip().lower(), [])
                elif line and line[0] != ";":
                    lines.append(line)

    def lines(self, section: str) -> list[str]:
        """A section's lines, without comments. Those above the first title belong to the empty name."""
        return self._lines.get(section.lower(), [])

    def pairs(self, section: str) -> list[tuple[str, str]]:
        """A section's keys and values, in the file's order."""
        parts = (line.partition("=") for line in self.lines(section))
        return [(key.strip(), value.strip()) for key, equals, value in parts if equals]

    def text(self, section: str, key: str, default: str = "") -> str:
        """A key's first value, or `default` if it is absent or empty."""
        return next((value for name, value in self.pairs(section) if name.lower() == key.lower()), "") or default

    def number(self, section: str, key: str, default: str = "", *, least: float = -math.inf) -> float:
        """A key's value, which must be a number of at least `least`."""
        if not (value := number(self.text(section, key, default))) >= least:
            raise self.damaged(f"has no usable {key}")
        return value

    def damaged(self, problem: str) -> BihemiError:
        """The error for this header; `problem` goes on from the words `its header`."""
        return BihemiError(f"{self.path}: its header {problem}; export the file again")


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name beside `path`, in any case, as Windows would find it."""
    if (path.parent / name).is_file():
        return path.parent / name
    return next((file for file in path.parent.iterdir() if file.name.lower() == name.lower() and file.is_file()), None)


def find_companion(header: Path, named: str, suffixes: tuple[str, ...]) -> Path | None:
    """The file that belongs to a header, or None.

    The header gives it as `named`, which may be a path on another computer or a name from before it was renamed. So
    the header's own name is tried too, with each of `suffixes`.
    """
    name = re.split(r"[\\/:]", named.strip('" '))[-1].replace("$b", header.stem)
    own = (sibling(header, header.stem + suffix) for suffix in (Path(name).suffix, *suffixes) if suffix)
    stated, renamed = name and sibling(header, name), next((file for file in own if file and file != header), None)
    if stated and renamed and not stated.samefile(renamed):  # a set was copied under a new name, or two were swapped
        log.warning("%s: it names %s, which was read, although %s lies beside it too", header, name, renamed.name)
    below = header.parent / named.replace("\\", "/")
    return stated or (below if named and below.is_file() else renamed)


def companion(header: Path, named: str, suffixes: tuple[str, ...], what: str = "data") -> Path:
    """As `find_companion`, but it is an error, about the `what` file, if there is none."""
    if found := find_companion(header, named, suffixes):
        first_bytes(found)  # says so if it is empty or cannot be read
        return found
    names = dict.fromkeys(filter(None, [re.split(r"[\\/:]", named)[-1], *(header.stem + end for end in suffixes)]))
    raise BihemiError(f"{header}: its {what} file is missing; put {' or '.join(names)} in {header.absolute().parent}")
