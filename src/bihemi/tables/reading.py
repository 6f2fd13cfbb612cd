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
from bihemi.storage.text import first_bytes, is_gzip, open_text
from bihemi.tables.cells import Table, column_key

log = logging.getLogger(__name__)

MAX_TABLE_ROWS = 20_000_000  # for tables held whole; recordings are streamed
_MAX_LINE_CHARACTERS = 1_000_000  # a row of the most channels that are read takes a fiftieth of this
_CHUNK_CHARACTERS = 8_000_000  # this bounds the memory, and changes no result
_LINES_ABOVE_HEADER = 100  # recorders write some dozens of lines about the session there
_SEPARATORS = (",", ";", "\t", "|", " ")
_UNIT_SEPARATOR = "\x1f"  # this ASCII control character divides cells once their quotes are gone
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_parquet(path: Path) -> bool:
    """Return whether a file is parquet, judging by its content and not by its name."""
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
    """Return a lazy view of one parquet file. Collect it inside `parquet_errors`."""
    # Brackets in a folder's name are no pattern, and parallel work is done per file, not per column.
    return pl.scan_parquet(path, glob=False, hive_partitioning=False, parallel="none")


def parquet_head(path: Path, scan: pl.LazyFrame, n_rows: int) -> Table:
    """Return the first `n_rows` of a scan of `path` as a table."""
    cells = scan.head(n_rows).collect()
    return Table(path, cells.columns, cells, np.arange(1, len(cells) + 1))


def write_parquet(path: Path, frame: pl.DataFrame, metadata: dict[str, str] | None = None) -> None:
    """Write a table whole, or not at all."""
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata=metadata, compression="snappy", statistics=False)
    write_bytes(path, buffer.getvalue())


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return the rows as CSV, in which a text that a spreadsheet would run as a formula is marked as text."""

    def marked(cell: object) -> object:
        looks_like_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS)
        return f"'{cell}" if looks_like_formula else cell

    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in itertools.chain([header], rows):
        writer.writerow([marked(cell) for cell in row])
    return out.getvalue()


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _find_header(path: Path, lines: list[str], is_column: Callable[[str], bool]) -> tuple[int, str]:
    """Return the index of the line, and the separator, that give the most known column names.

    A title above the header gives none. Of equally good lines, the first wins.
    """
    filled = [index for index, line in enumerate(lines) if line.strip()]
    if not filled:
        raise BihemiError(f"{path}: the file is blank; export it again")

    def merit(candidate: tuple[int, str]) -> tuple[float, int, int]:
        index, separator = candidate
        cells = _split(lines[index], separator)
        known = sum(is_column(cell.strip()) for cell in cells)
        if separator == " ":  # a last resort: titles and padded cells contain spaces too
            has_other_separator = re.search(r"[,;|\t]", lines[index])
            score = 0 if has_other_separator else known - 0.5
            return score, -index, 0
        return known, -index, len(cells)

    return max(itertools.product(filled, _SEPARATORS), key=merit)


def _check_line_lengths(path: Path, lines: list[str], first_line: int) -> None:
    if max(map(len, lines)) > _MAX_LINE_CHARACTERS:
        line = first_line + next(index for index, text in enumerate(lines) if len(text) > _MAX_LINE_CHARACTERS)
        raise BihemiError(
            f"{path}, line {line}: over {_MAX_LINE_CHARACTERS:,} characters, the limit for a line; is this a table?"
        )


def _line_chunks(file: TextIO, start: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Yield the lines `start` and the rest of the file in chunks, each with whether its last line has a line break.

    A chunk never ends inside a quoted cell, unless its quote is a stray one.
    """
    text = "".join(start) + file.read(_CHUNK_CHARACTERS)
    while text:
        text += file.readline(_MAX_LINE_CHARACTERS + 1)
        for _ in range(20):  # a cell of more lines than this is taken for a stray quote
            if text.count('"') % 2 == 0:
                break
            text += file.readline(_MAX_LINE_CHARACTERS + 1)
        text = text.rstrip("\x1a\0")
        yield text.removesuffix("\n").split("\n"), text.endswith("\n")
        text = file.read(_CHUNK_CHARACTERS)


def _records(path: Path, lines: list[str], first_line: int, separator: str) -> tuple[pl.Series, np.ndarray, str]:
    """Return one string for each row, the rows' line numbers, and the character that now divides their cells."""
    records = pl.Series(lines, dtype=pl.String)
    if separator == " ":
        records = records.str.strip_chars().str.replace_all(" +", " ")
    if not records.str.contains('"', literal=True).any():
        return records, first_line + np.arange(len(lines)), separator
    reader = csv.reader((line + "\n" for line in records), delimiter=separator, skipinitialspace=True)
    unquoted = []
    line_numbers = []
    line_number = first_line
    for cells in reader:
        record = _UNIT_SEPARATOR.join(cells)
        has_other_rows_inside = record.count("\n") > 1 and record.count(separator) > 2 * len(cells)
        is_open_at_the_end = reader.line_num == len(lines) and record.endswith("\n")
        if has_other_rows_inside or is_open_at_the_end:
            raise BihemiError(f"{path}, line {line_number}: a quotation mark is never closed; close or delete it")
        unquoted.append(record)
        line_numbers.append(line_number)
        line_number = first_line + reader.line_num
    return pl.Series(unquoted, dtype=pl.String), np.array(line_numbers), _UNIT_SEPARATOR


def _is_torn(lines: list[str], separator: str, n_columns: int) -> bool:
    """Return whether a recorder stopped in the middle of the last line, which then has too few cells."""
    n_cells = len(_split(lines[-1], separator))
    expected = n_columns
    if len(lines) > 1:
        expected = min(expected, len(_split(lines[-2], separator)))
    return 0 < n_cells < expected and not lines[-1].startswith("# ")


def _column_names(header: str, body: list[str], separator: str) -> list[str]:
    """Return a name for each column, from the header line and the first lines below it."""
    names = [cell.strip() for cell in _split(header, separator)]
    while names and not names[-1]:
        names.pop()
    # R's write.table numbers its rows in a column that the header leaves out.
    if body and body[0].startswith(f'"1"{separator}') and len(_split(body[0], separator)) == len(names) + 1:
        names.insert(0, "")
    return names


def _parse_lines(
    path: Path, names: list[str], separator: str, lines: list[str], first_line: int, keep_empty: bool
) -> Table:
    """Split lines into cells, leaving out blank lines and comments. A row with too many cells is an error."""
    records, line_numbers, divider = _records(path, lines, first_line, separator)
    is_row = records.str.contains(rf"[^\s{re.escape(divider)}]")
    if keep_empty and divider != " ":
        is_row = is_row | records.str.contains(divider, literal=True)
    is_row = is_row & ~records.str.starts_with("# ")  # a comment; without the space it may be a cell's #N/A
    # One more column than the header has takes whatever follows the last cell.
    cells = records.filter(is_row).str.splitn(divider, len(names) + 1).struct.unnest()
    table = Table(path, names, cells[:, :-1], line_numbers[is_row.to_numpy()], separator)

    has_surplus = cells[:, -1].str.strip_chars(f" \t{divider}").fill_null("") != ""
    problem = f"more cells than the header's {len(names)}; quote cells that contain {separator!r}"
    table.refuse(has_surplus.to_numpy(), problem)
    if separator == " ":  # an empty cell leaves no trace between spaces, and would shift the later ones
        problem = f"fewer cells than the header's {len(names)}; write nan for empty cells, or separate by commas"
        table.refuse(cells[:, -2].is_null().to_numpy(), problem)
    return table


def _text_chunks(path: Path, file: TextIO, is_column: Callable[[str], bool], keep_empty: bool) -> Iterator[Table]:
    start = [file.readline(_MAX_LINE_CHARACTERS + 1) for _ in range(_LINES_ABOVE_HEADER)]
    _check_line_lengths(path, [line.removesuffix("\n") for line in start], 1)
    uncommented = [line.removeprefix("# ") for line in start]  # NumPy writes its header as a comment
    header, separator = _find_header(path, uncommented, is_column)
    body = start[header + 1 :]
    names = _column_names(uncommented[header], body, separator)
    no_cells = pl.DataFrame(schema={f"field_{index}": pl.String for index in range(len(names))})
    yield Table(path, names, no_cells, np.zeros(0, int), separator)

    first_line = header + 2  # the line after the header, counted from 1
    for lines, has_line_break in _line_chunks(file, body):
        _check_line_lengths(path, lines, first_line)
        if keep_empty and not has_line_break and _is_torn(lines, separator, len(names)):
            log.warning("%s: its end is torn off; left out line %d", path, first_line + len(lines) - 1)
            lines.pop()
        yield _parse_lines(path, names, separator, lines, first_line, keep_empty)
        first_line += len(lines)


def iter_text_table(path: Path, is_column: Callable[[str], bool], *, keep_empty: bool = False) -> Iterator[Table]:
    """Yield a text table in chunks of bounded size, the first of which has the header and no rows.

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
    """Return whether a text file has more lines than a table may have rows.

    A line takes at least one byte, so a small file is not read. The size of a gzipped one does not tell.
    """
    if path.stat().st_size <= MAX_TABLE_ROWS and not is_gzip(path):
        return False
    n_lines = 0
    with open_text(path) as file:
        while n_lines <= MAX_TABLE_ROWS:
            text = file.read(_CHUNK_CHARACTERS)
            if not text:
                return False
            n_lines += text.count("\n")
    return True


def _read_parquet_table(path: Path, required: Sequence[str]) -> Table:
    with parquet_errors(path):
        scan = scan_parquet(path)
        _check_row_count(path, scan.select(pl.len()).collect().item())
        table = parquet_head(path, scan, MAX_TABLE_ROWS)
    table.require(required)
    return table


def _read_text_table(
    path: Path, required: Sequence[str], is_column: Callable[[str], bool] | None, keep_empty: bool
) -> Table:
    required_keys = {column_key(name) for name in required}

    def is_known(name: str) -> bool:
        return is_column(name) if is_column else column_key(name) in required_keys

    def read_chunks() -> Iterator[Table]:
        for chunk in iter_text_table(path, is_known, keep_empty=keep_empty):
            chunk.require(required)
            yield chunk

    if _has_too_many_lines(path):  # then its rows are counted before any is kept, which would take gigabytes
        n_rows = 0
        for chunk in read_chunks():
            n_rows += len(chunk)
            _check_row_count(path, n_rows)
    chunks = list(read_chunks())
    cells = pl.concat([chunk.cells for chunk in chunks])
    lines = np.concatenate([chunk.lines for chunk in chunks])
    return replace(chunks[0], cells=cells, lines=lines)


def read_table(
    path: Path, required: Sequence[str], *, is_column: Callable[[str], bool] | None = None, keep_empty: bool = False
) -> Table:
    """Read a whole table, in parquet or text. One without rows is an error.

    Args:
        path: The file.
        required: The columns that it must have.
        is_column: Recognises a cell of a text file's header. By default the required names mark the header.
        keep_empty: Whether a text file's rows of empty cells are kept, as a recording's missing samples must be.
    """
    if is_parquet(path):
        table = _read_parquet_table(path, required)
    else:
        table = _read_text_table(path, required, is_column, keep_empty)
    if not len(table):
        raise BihemiError(f"{path}: the table has a header but no rows; export it again")
    return table
