"""Options and printing that several commands share."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Option

from bihemi.delivery.laptop.command import Arguments, command_line
from bihemi.errors import BihemiError

_hints = logging.getLogger(__name__)

SettingsFile = Annotated[
    Path | None,
    Option("--settings", metavar="FILE", help="The project's folders and recipes. Default: ./SETTINGS.json."),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key of the recipe, as in batch_size=16. Repeatable."),
]
Device = Annotated[str, Option("--device", help="auto, cpu, cuda or cuda:N.")]
Jobs = Annotated[int | None, Option("--jobs", min=1, help="How many jobs run at once.")]
Recipes = Annotated[
    list[str] | None,
    Option("--recipe", metavar="R", help="A model with its training, by name or as a TOML file. Repeatable."),
]
Epochs = Annotated[int | None, Option("--epochs", min=1, help="How many epochs. Default: the recipe's.")]
Folds = Annotated[
    str | None, Option("--folds", metavar="0,1", help="Which validation folds. Default: all, usually 0 to 4.")
]
Seeds = Annotated[
    str | None, Option("--seeds", metavar="0,1", help="The random seeds to train with. Default: the recipe's.")
]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")]
Rate = Annotated[
    float | None,
    Option("--sfreq", metavar="HZ", help="The sampling rate of tables. Default: by their time column, or 200."),
]
Unit = Annotated[
    str | None, Option("--unit", help="nV, uV, mV or V, whatever the file says. Default: the file's, or uV.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def numbers(option: str, text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*\d{1,9}(\s*,\s*\d{1,9})*\s*", text):
        raise BihemiError(f"{option} {text}: expected whole numbers with commas between them, such as 0,1")
    return tuple(map(int, text.split(",")))


def with_epochs(overrides: list[str] | None, epochs: int | None, key: str = "epochs") -> list[str]:
    return [*(overrides or []), *([f"{key}={epochs}"] if epochs else [])]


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


def print_kaggle_commands(commands: dict[str, Arguments]) -> None:
    """For a dry run: as a shell script, with a comment on those that are repeated or optional."""
    notes = {
        "quota": "the run is held to what is left",
        "create": "the first time",
        "version": "every later time",
        "dataset status": "until the new version is ready",
        "kernel status": "until complete",
        "logs": "meanwhile",
    }
    for name, arguments in commands.items():
        print(command_line(arguments) + (f"  # {notes[name]}" if name in notes else ""))


def next_step(text: str) -> None:
    _hints.info("Next: %s", text)


@contextmanager
def without_next_steps() -> Iterator[None]:
    """For a command that runs the next steps itself."""
    _hints.disabled = True
    try:
        yield
    finally:
        _hints.disabled = False
