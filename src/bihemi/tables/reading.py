"""The one table reader: parquet, or delimited text as people and spreadsheets save it."""

import csv
import io
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, one_line
from bihemi.storage.atomic import write_bytes
from bihemi.storage.text import first_bytes, open_text
from bihemi.tables.cells import Table, column_key

log = logging.getLogger(__name__)

MAX_TABLE_ROWS = 20_000_000  # for tables held whole; recordings are streamed
_MAX_LINE_CHARACTERS = 1_000_000  # a row of the most channels that are read takes a fiftieth of this
_CHUNK_CHARACTERS = 8_000_000  # this bounds the memory, and changes no result
_LINES_ABOVE_HEADER = 100  # recorders write some dozens of lines about the session there
_SEPARATORS = (",", ";", "\t", "|", " ")
_JOINT = "\x1f"  # ASCII's unit separator, which divides cells once their quotes are gone


def is_parquet(path: Path) -> bool:
    """By its content, whatever its name."""
    return first_bytes(path).startswith(b"PAR1")


@contextmanager
def parquet_errors(path: Path) -> Iterator[None]:
    """Turn what polars raises on a damaged file into a `BihemiError` about `path`."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise BihemiError(
            f"{path}: the parquet file is truncated or damaged ({one_line(error)}); download or copy it again"
        ) from error


def scan_parquet(path: Path) -> pl.LazyFrame:
    """A lazy view of one parquet file. Collect it inside `parquet_errors`."""
    # Brackets in a folder's name are no pattern, and parallel work is done per file, not per column.
    return pl.scan_parquet(path, glob=False, hive_partitioning=False, parallel="none")


def parquet_head(path: Path, scan: pl.LazyFrame, n_rows: int) -> Table:
    """The first `n_rows` of a scan of `path`."""
    cells = scan.head(n_rows).collect()
    return Table(path, cells.columns, cells, np.arange(1, len(cells) + 1))


def write_parquet(path: Path, frame: pl.DataFrame, metadata: dict[str, str] | None = None) -> None:
    """Write a table whole, or not at all."""
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata=metadata, compression="snappy", statistics=False)
    write_bytes(path, buffer.getvalue())


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """CSV in which a text that a spreadsheet would run as a formula is marked as text."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        for row in itertools.chain([header], rows)
    )
    return out.getvalue()


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _find_header(path: Path, lines: list[str], is_column: Callable[[str], bool]) -> tuple[int, str]:
    """The line and separator that give the most known column names; a title above the header gives none."""
    filled = [index for index, line in enumerate(lines) if line.strip()]
    if not filled:
        raise BihemiError(f"{path}: the file is blank; export it again")

    def merit(candidate: tuple[int, str]) -> tuple[float, int, int]:
        index, separator = candidate
        cells = _split(lines[index], separator)
        known = sum(is_column(cell.strip()) for cell in cells)
        if separator == " ":  # a last resort: titles and padded cells contain spaces too
            return (0 if re.search(r"[,;|\t]", lines[index]) else known - 0.5), -index, 0
        return known, -index, len(cells)

    return max(itertools.product(filled, _SEPARATORS), key=merit)


def _check_line_lengths(path: Path, lines: list[str], first_line: int) -> None:
    if max(map(len, lines)) > _MAX_LINE_CHARACTERS:
        line = first_line + next(index for index, text in enumerate(lines) if len(text) > _MAX_LINE_CHARACTERS)
        raise BihemiError(
            f"{path}, line {line}: over {_MAX_LINE_CHARACTERS:,} characters, the limit for a line; is this a table?"
        )


def _line_chunks(file: TextIO, start: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Lists of lines, never ending inside a quoted cell unless its quote is a stray one; and whether the last ends."""
    text = "".join(start)
    while text := text + file.read(_CHUNK_CHARACTERS):
        text += file.readline(_MAX_LINE_CHARACTERS + 1)
        for _ in range(20):  # a cell of more lines than this is taken for a stray quote
            if text.count('"') % 2 == 0:
                break
            text += file.readline(_MAX_LINE_CHARACTERS + 1)
        text = text.rstrip("\x1a\0")
        yield text.removesuffix("\n").split("\n"), text.endswith("\n")
        text = ""


def _records(path: Path, lines: list[str], first_line: int, separator: str) -> tuple[pl.Series, np.ndarray, str]:
    """One string per row, its line number, and the character that now divides its cells."""
    records = pl.Series(lines, dtype=pl.String)
    if separator == " ":
        records = records.str.strip_chars().str.replace_all(" +", " ")
    if not records.str.contains('"', literal=True).any():
        return records, first_line + np.arange(len(lines)), separator
    reader = csv.reader((line + "\n" for line in records), delimiter=separator, skipinitialspace=True)
    joined, numbers = [], [first_line]
    for cells in reader:
        joined.append(_JOINT.join(cells))
        numbers.append(first_line + reader.line_num)
        if (joined[-1].count("\n") > 1 and joined[-1].count(separator) > 2 * len(cells)) or (
            reader.line_num == len(lines) and joined[-1].endswith("\n")
        ):
            raise BihemiError(f"{path}, line {numbers[-2]}: a quotation mark is never closed; close or delete it")
    return pl.Series(joined, dtype=pl.String), np.array(numbers[:-1]), _JOINT


def _is_torn(lines: list[str], separator: str, n_columns: int) -> bool:
    """Whether a recorder stopped in the middle of the last line."""
    counts = [len(_split(line, separator)) for line in lines[-2:]]
    return 0 < counts[-1] < min([n_columns, *counts[:-1]]) and not lines[-1].startswith("# ")


def _text_chunks(path: Path, file: TextIO, is_column: Callable[[str], bool], keep_empty: bool) -> Iterator[Table]:
    start = [file.readline(_MAX_LINE_CHARACTERS + 1) for _ in range(_LINES_ABOVE_HEADER)]
    _check_line_lengths(path, [line.removesuffix("\n") for line in start], 1)
    uncommented = [line.removeprefix("# ") for line in start]  # NumPy writes its header as a comment
    header, separator = _find_header(path, uncommented, is_column)
    names = [cell.strip() for cell in _split(uncommented[header], separator)]
    while names and not names[-1]:
        names.pop()
    body = start[header + 1 :]
    # R's write.table numbers its rows in a column that the header leaves out.
    if body and body[0].startswith(f'"1"{separator}') and len(_split(body[0], separator)) == len(names) + 1:
        names.insert(0, "")
    first_line = header + 2
    empty = pl.DataFrame(schema={f"field_{index}": pl.String for index in range(len(names))})
    yield Table(path, names, empty, np.zeros(0, int), separator)
    for lines, ended in _line_chunks(file, body):
        _check_line_lengths(path, lines, first_line)
        if keep_empty and not ended and _is_torn(lines, separator, len(names)):
            log.warning("%s: its end is torn off; left out line %d", path, first_line + len(lines) - 1)
            lines.pop()
        records, numbers, joint = _records(path, lines, first_line, separator)
        first_line += len(lines)
        filled = records.str.contains(rf"[^\s{re.escape(joint)}]")
        if keep_empty and joint != " ":
            filled = filled | records.str.contains(joint, literal=True)
        filled = filled & ~records.str.starts_with("# ")  # a comment; without the space it may be a cell's #N/A
        cells = records.filter(filled).str.splitn(joint, len(names) + 1).struct.unnest()
        table = Table(path, names, cells[:, :-1], numbers[filled.to_numpy()], separator)
        surplus = cells[:, -1].str.strip_chars(f" \t{joint}").fill_null("") != ""
        problem = f"more cells than the header's {len(names)}; quote cells that contain {separator!r}"
        table.refuse(surplus.to_numpy(), problem)
        if separator == " ":  # an empty cell leaves no trace between spaces, and would shift the later ones
            problem = f"fewer cells than the header's {len(names)}; write nan for empty cells, or separate by commas"
            table.refuse(cells[:, -2].is_null().to_numpy(), problem)
        yield table


def iter_text_table(path: Path, is_column: Callable[[str], bool], *, keep_empty: bool = False) -> Iterator[Table]:
    """A text table in chunks of bounded size, the first of which has the header and no rows.

    `is_column` recognises a header cell. Blank lines are dropped. So are rows of empty cells, unless `keep_empty`:
    in a recording they are missing samples, and dropping them would shift time.
    """
    csv.field_size_limit(2**31 - 1)  # Python's own limit on a cell is below ours on a line
    with open_text(path) as file:
        try:
            yield from _text_chunks(path, file, is_column, keep_empty)
        except csv.Error as error:
            raise BihemiError(f"{path}: not a readable table ({one_line(error)}); export it again") from error


def _check_row_count(path: Path, n_rows: int) -> None:
    if n_rows > MAX_TABLE_ROWS:
        raise BihemiError(f"{path}: over {MAX_TABLE_ROWS:,} rows, the limit for a table; check the path")


def _has_too_many_lines(path: Path) -> bool:
    """Counting lines is quick, and a table has no more rows than lines."""
    with open_text(path) as file:
        counts = (text.count("\n") for text in iter(lambda: file.read(_CHUNK_CHARACTERS), ""))
        return any(n_lines > MAX_TABLE_ROWS for n_lines in itertools.accumulate(counts))


def read_table(
    path: Path, required: Sequence[str], *, is_column: Callable[[str], bool] | None = None, keep_empty: bool = False
) -> Table:
    """A whole table, with at least one row and the `required` columns, which (or `is_column`) mark its header."""
    if is_parquet(path):
        with parquet_errors(path):
            scan = scan_parquet(path)
            _check_row_count(path, scan.select(pl.len()).collect().item())
            table = parquet_head(path, scan, MAX_TABLE_ROWS)
        table.require(required)
    else:
        keys = set(map(column_key, required))
        is_known = is_column or (lambda name: column_key(name) in keys)

        def read_chunks() -> Iterator[Table]:
            for chunk in iter_text_table(path, is_known, keep_empty=keep_empty):
                chunk.require(required)
                yield chunk

        if _has_too_many_lines(path):  # then its rows are counted before any is kept, which would take gigabytes
            for n_rows in itertools.accumulate(map(len, read_chunks())):
                _check_row_count(path, n_rows)
        chunks = list(read_chunks())
        cells = pl.concat([chunk.cells for chunk in chunks])
        table = replace(chunks[0], cells=cells, lines=np.concatenate([chunk.lines for chunk in chunks]))
    if not len(table):
        raise BihemiError(f"{path}: the table has a header but no rows; export it again")
    return table
