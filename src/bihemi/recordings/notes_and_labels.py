"""Tell the notes and tables of labels that lie beside recordings from tables of samples.

A file that shows any sign of samples, or cannot be read, counts as a recording, so that its damage is reported.
"""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from bihemi.errors import BihemiError
from bihemi.recordings.bids import is_bids
from bihemi.recordings.formats.headers import number
from bihemi.recordings.formats.registry import PARQUET, TEXT, identify
from bihemi.storage.text import open_text
from bihemi.tables.reading import is_parquet, parquet_errors, scan_parquet

_CHARACTERS, _PARQUET_ROWS = 100_000, 500  # how much of a file is looked at
_MANY_ELECTRODES = 8  # notes name a few in one line, and a header most of the 19
_MANY_NUMBERS = 14  # different ones in a row: a montage has as many, and a row of labels fewer
# Times, codes and shares are seldom negative, and a row of them has under four fractions above 1.
_MANY_MEASURED = 100  # different numbers of those two sorts, in all


def _rough_rows(path: Path) -> Iterator[list[str]]:
    """The cells of the first rows. The table reader would refuse prose, so lines are simply split."""
    if is_parquet(path):
        with parquet_errors(path):
            scan = scan_parquet(path)
            yield scan.collect_schema().names()
            yield from (list(map(str, row)) for row in scan.head(_PARQUET_ROWS).collect().rows())
        return
    with open_text(path) as file:
        text = file.read(_CHARACTERS)
    if not text.strip():
        raise BihemiError(f"{path}: its content is lost")
    for line in text.splitlines():
        if line.strip() and not re.match(r"[^,;|\t]*: ", line):  # as in "Channels: Fp1, F3, C3"
            separator = next((each for each in ";\t|," if each in line), None)
            yield [cell.strip(" \"'#") for cell in line.split(separator)]


def _may_hold_samples(path: Path, is_electrode: Callable[[str], bool]) -> bool:
    under_electrodes, measured = False, set[float]()
    for index, cells in enumerate(_rough_rows(path)):
        numbers = [value for value in map(number, cells) if math.isfinite(value)]
        fractions = [value for value in numbers if value > 1 and value % 1]
        measured.update([value for value in numbers if value < 0], fractions if len(fractions) >= 4 else [])
        if len(measured) > _MANY_MEASURED or (index and len(set(numbers)) >= _MANY_NUMBERS):
            return True
        if under_electrodes and 2 * len(numbers) > len(cells):
            return True
        n_electrodes = 0 if numbers else sum(map(is_electrode, cells))
        if n_electrodes >= _MANY_ELECTRODES:
            return True
        under_electrodes = n_electrodes > 0
    return False


def is_notes_or_labels(path: Path, is_electrode: Callable[[str], bool]) -> bool:
    """Whether a file is sound text or parquet, with neither a header of electrodes nor rows of samples."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if is_bids(path) or suffix not in TEXT.suffixes + PARQUET.suffixes:
        return False
    try:
        return identify(path)[0] in (TEXT, PARQUET) and not _may_hold_samples(path, is_electrode)
    except BihemiError:
        return False
