"""Arguments and printing. Commands import their work when they run, so that --help stays quick."""

import sys

import typer

from bihemi.cli import erp, grasp
from bihemi.errors import BihemiError, one_line

app = typer.Typer(
    help="EEG classification for Kaggle's HMS competition. New here? Run `bihemi demo`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (erp.erp, grasp.grasp):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    from bihemi.training.grid import log_to_stderr

    log_to_stderr()
    try:
        app(arguments, prog_name="bihemi")
    except BihemiError as error:
        sys.exit("\n".join(f"error: {line}" for line in str(error).splitlines()))
    except OSError as error:
        sys.exit(f"error: {error.filename or 'bihemi'}: {one_line(error)}; check the path, permissions and free space")
