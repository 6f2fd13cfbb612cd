"""Turn a table's cells into numbers, or say which line holds what cannot be one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.errors import BihemiError, listing

MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"]


def column_key(name: str) -> str:
    """Return a header cell without the differences that people do not mean: case, padding, spaces for underscores."""
    return "_".join(name.strip("\ufeff\u200b").lower().replace("_", " ").split())


@dataclass(frozen=True)
class Table:
    """A table holds rows of a file, with their line numbers. Columns are found by name, in any case or padding."""

    path: Path
    names: list[str]
    cells: pl.DataFrame  # one column per name; for a text file strings, and null where a row ended early
    lines: np.ndarray  # each row's line in a text file, or its row in a parquet file, from 1
    separator: str | None = None  # None for parquet

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """Return the file and the line of a row, to begin a message with."""
        unit = "line" if self.separator else "row"
        return f"{self.path}, {unit} {self.lines[row]}"

    def has(self, name: str) -> bool:
        """Return whether there is a column of that name."""
        return column_key(name) in map(column_key, self.names)

    def require(self, names: Sequence[str]) -> None:
        """Raise unless there is a column of each name."""
        missing = [name for name in names if not self.has(name)]
        if missing:
            raise BihemiError(
                f"{self.path}: no column {listing(missing)} (found {listing(self.names, 24)}); add or rename it"
            )

    def refuse(self, bad: np.ndarray | np.bool_, problem: str, values: pl.Series | None = None) -> None:
        """Raise for the first row where `bad` holds. `problem` may show that row's value with {value}."""
        if bad.any():
            row = int(bad.argmax())
            others = int(bad.sum()) - 1
            value = "" if values is None else repr(values[row])[:60]
            more = f" ({others} more like it)" if others else ""
            raise BihemiError(f"{self.where(row)}: {problem.replace('{value}', value)}{more}")

    def _position(self, name: str) -> int:
        """Return the position of the column of this name. Several may have it, if their cells are the same."""
        self.require([name])
        first, *repeats = [index for index, own in enumerate(self.names) if column_key(own) == column_key(name)]
        if any(not self.cells[:, first].equals(self.cells[:, repeat]) for repeat in repeats):
            raise BihemiError(f"{self.path}: two different columns are named {name}; keep one")
        return first

    def _column(self, column: str | int) -> tuple[str, pl.Series]:
        """Return a column's name as messages may show it, and its cells."""
        position = self._position(column) if isinstance(column, str) else column
        name = listing([self.names[position]])
        series = self.cells.to_series(position)
        if self.separator and series.has_nulls():
            self.refuse(series.is_null().to_numpy(), f"the row ends before column {name}; complete or delete it")
        return name, series

    def only(self, rows: np.ndarray) -> "Table":
        """Return a table of the rows of that mask. They keep their line numbers."""
        return replace(self, cells=self.cells.filter(rows), lines=self.lines[rows])

    def filled(self) -> np.ndarray:
        """Return a mask of the rows that have anything in them."""
        anything = pl.any_horizontal(pl.all().cast(pl.String).str.strip_chars() != "")
        return self.cells.select(anything.fill_null(False)).to_series().to_numpy()

    def texts(self, column: str | int) -> pl.Series:
        """Return a column, given by name or position, as text without padding."""
        _, series = self._column(column)
        return series.cast(pl.String).str.strip_chars()

    def numbers(self, column: str | int) -> np.ndarray:
        """Return a column, given by name or position, as float64 with NaN for empty cells."""
        name, series = self._column(column)
        if series.dtype.is_numeric() or series.dtype in (pl.Null, pl.Boolean):
            return series.cast(pl.Float64).to_numpy()
        if series.dtype != pl.String:
            raise BihemiError(f"{self.path}: column {name} holds {series.dtype}, not numbers; export it again")
        values = series.cast(pl.Float64, strict=False)
        if values.has_nulls():
            text = self._plain_numbers(name, series)
            values = text.cast(pl.Float64, strict=False)
            bad = values.is_null() & ~text.fill_null("").str.to_lowercase().is_in(MISSING)
            self.refuse(bad.to_numpy(), f"{name} is {{value}}, which is not a number; correct it", series)
        return values.to_numpy()

    def _plain_numbers(self, name: str, series: pl.Series) -> pl.Series:
        """Rewrite numbers as polars reads them. A comma that could mark either decimals or thousands is an error."""
        text = series.str.strip_chars().str.replace("\u2212", "-")
        text = text.str.replace(r"^'|^=\"(.*)\"$", "$1")  # spreadsheets mark a number as text by '12 or ="12"
        has_comma = text.str.contains(",", literal=True).fill_null(False)
        may_be_thousands = text.str.contains(r"^-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$").fill_null(False)
        decimal_comma_is_unlikely = text.str.contains(".", literal=True).any() or self.separator == ","
        if decimal_comma_is_unlikely and may_be_thousands.sum() == has_comma.sum():
            problem = f"{name} is {{value}}, whose comma may mark decimals or thousands; save plain numbers"
            self.refuse(has_comma.to_numpy(), problem, series)
        return text.str.replace(",", ".", literal=True)

    def finite_numbers(self, column: str) -> np.ndarray:
        """Return a column as float64. An empty or infinite cell is an error."""
        values = self.numbers(column)
        self.refuse(~np.isfinite(values), f"{column} is empty or not finite; fill it in or delete the row")
        return values

    def ids(self, column: str) -> np.ndarray:
        """Return a column of whole numbers as int64. `123.0` is fine; an id that lost digits to rounding is not."""
        name, series = self._column(column)
        if series.dtype.is_integer() and not series.has_nulls():
            return series.cast(pl.Int64).to_numpy()
        values = self.finite_numbers(column)
        # Above these, a float of that width cannot hold every whole number.
        largest_exact = 2**24 if series.dtype == pl.Float32 else 2**53
        rounded = np.abs(values) > largest_exact
        if series.dtype == pl.String:
            decimals = series.str.extract(r"[.,](\d*)[eE]").str.len_chars().fill_null(0)
            exponent = series.str.extract(r"[eE]\+?(\d{1,3})").cast(pl.Int64).fill_null(0)
            rounded = rounded | (exponent > decimals).to_numpy()
        problem = f"{name} is {{value}}, an id that was rounded, as spreadsheets do; export again with all its digits"
        self.refuse(rounded, problem, series)
        self.refuse(values != np.round(values), f"{name} is {{value}}, not a whole number; correct it", series)
        return values.astype(np.int64)

    def without_duplicates(self, frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
        """Return `frame`, which has one row for each of this table's, without its exact repeats.

        Two rows that have the same `keys` and differ elsewhere are an error.
        """
        distinct = frame.with_row_index("_row").unique(frame.columns, keep="first", maintain_order=True)
        distinct = distinct.with_columns(_first=pl.col("_row").first().over(keys))
        conflicts = distinct.filter(pl.col("_row") != pl.col("_first"))
        if len(conflicts):
            row = conflicts.row(0, named=True)
            key = ", ".join(f"{name} {row[name]}" for name in keys)
            raise BihemiError(
                f"{self.where(row['_row'])}: {key} repeats line {self.lines[row['_first']]} with other values; keep one"
            )
        return distinct.drop("_row", "_first")
