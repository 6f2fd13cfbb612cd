"""The options and the ways of printing that several commands share are defined here."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bihemi.delivery.laptop.command import Arguments, command_line
from bihemi.errors import BihemiError
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.storage.settings import Settings

if TYPE_CHECKING:
    from bihemi.hms.analysis.ablation import Grid

_next_step_log = logging.getLogger(__name__)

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


def parse_numbers(option: str, text: str | None) -> tuple[int, ...] | None:
    """Return the numbers in an option's text, such as "0,1", or None if the option was not given."""
    if text is None:
        return None
    if not re.fullmatch(r"\s*\d{1,9}(\s*,\s*\d{1,9})*\s*", text):
        raise BihemiError(f"{option} {text}: expected whole numbers with commas between them, such as 0,1")
    return tuple(map(int, text.split(",")))


def with_epochs(overrides: list[str] | None, epochs: int | None, key: str = "epochs") -> list[str]:
    """Return the changes that --set gives, followed by the one that --epochs stands for."""
    changes = list(overrides or [])
    if epochs:
        changes.append(f"{key}={epochs}")
    return changes


def printable(value: object) -> str:
    """Return a value as text, quoted and escaped if it holds control characters."""
    text = str(value)
    return text if text.isprintable() else repr(text)


def _cell_text(value: object, digits: int) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.{digits}f}"
    return printable(value)


def changed_grid(
    grid: "Grid",
    recipe: str | None,
    folds: str | None,
    seeds: str | None,
    epochs: int | None,
    overrides: list[str] | None,
) -> "Grid":
    """Return a study's grid with whichever of these options were given."""
    return replace(
        grid,
        recipe=recipe or grid.recipe,
        set=(*grid.set, *with_epochs(overrides, epochs)),
        folds=parse_numbers("--folds", folds) or grid.folds,
        seeds=parse_numbers("--seeds", seeds) or grid.seeds,
    )


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], digits: int = 4) -> None:
    """Print a table with text to the left, numbers to the right, `digits` decimals for a float, and a dash for None."""
    lines = [list(header)]
    for row in rows:
        lines.append([_cell_text(value, digits) for value in row])
    columns = []
    for index, cells in enumerate(zip(*lines, strict=True)):
        width = max(len(cell) for cell in cells)
        holds_text = any(isinstance(row[index], str) for row in rows)
        columns.append([cell.ljust(width) if holds_text else cell.rjust(width) for cell in cells])
    for line in zip(*columns, strict=True):
        print("  ".join(line).rstrip())


def print_kaggle_commands(commands: dict[str, Arguments]) -> None:
    """Print a dry run's commands as a shell script, with a comment on those that are repeated or optional."""
    notes = {
        "quota": "the run is held to what is left",
        "create": "the first time",
        "version": "every later time",
        "dataset status": "until the new version is ready",
        "kernel status": "until complete",
        "logs": "meanwhile",
    }
    for name, arguments in commands.items():
        line = command_line(arguments)
        if name in notes:
            line += f"  # {notes[name]}"
        print(line)


def way_to_use_members(settings: Settings, in_competition: str) -> str:
    """Return the command `in_competition`, or `classify` for the user's own recordings, which have no test set."""
    return settings.command("classify FILE" if is_own_recordings(settings.raw_data_dir) else in_competition)


def log_next_step(text: str) -> None:
    """Tell the user, on stderr, what to do next."""
    _next_step_log.info("Next: %s", text)


@contextmanager
def without_next_steps() -> Iterator[None]:
    """Silence `next_step`, for a command that runs the next steps itself."""
    _next_step_log.disabled = True
    try:
        yield
    finally:
        _next_step_log.disabled = False
