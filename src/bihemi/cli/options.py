"""Options and printing that several commands share."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Option

SettingsFile = Annotated[Path | None, Option("--settings", metavar="FILE", help="Default: ./SETTINGS.json.")]
Overrides = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a recipe key. Repeatable.")]
Device = Annotated[str, Option("--device", help="auto, cpu, cuda or cuda:N.")]
Jobs = Annotated[int | None, Option("--jobs", min=1, help="How many jobs run at once.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], digits: int = 4) -> None:
    """Text to the left, numbers to the right, a dash for None."""

    def show(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.{digits}f}"
        return "-" if value is None else text if (text := str(value)).isprintable() else repr(text)

    lines = [list(header), *([show(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    is_text = [any(isinstance(row[index], str) for row in rows) for index in range(len(header))]
    for line in lines:
        cells = zip(line, widths, is_text, strict=True)
        print("  ".join(cell.ljust(width) if text else cell.rjust(width) for cell, width, text in cells).rstrip())


def next_step(text: str) -> None:
    print(f"Next: {text}", file=sys.stderr)
