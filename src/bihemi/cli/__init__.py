"""The `bihemi` command, which only reads arguments and prints.

Commands import their work when they run, so that --help stays quick. A command's docstring is its --help.
"""

import io
import sys

import typer

from bihemi.cli import adopt, analysis, classify, demo, erp, evaluate, grasp, import_recordings, kaggle, pipeline
from bihemi.errors import BihemiError, one_line
from bihemi.log import forget_warnings, log_to_stderr

app = typer.Typer(
    help="EEG classification for Kaggle's HMS competition. New here? Run `bihemi demo --quick`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    adopt.adopt,
    pipeline.prepare,
    pipeline.train,
    analysis.blend,
    pipeline.predict,
    analysis.report,
    analysis.ablate,
    evaluate.evaluate,
    pipeline.doctor,
    demo.simulate,
    pipeline.import_weights,
    pipeline.pretrain,
    classify.classify,
    import_recordings.import_recordings,
    erp.erp,
    grasp.grasp,
):
    app.command()(command)
app.add_typer(kaggle.app, name="kaggle")


def main(arguments: list[str] | None = None) -> None:
    """Run a command, by default that of `sys.argv`. What the user can fix ends in a message, with no traceback."""
    log_to_stderr()
    forget_warnings()
    if isinstance(sys.stdout, io.TextIOWrapper):  # an accent in a path must not crash a console that lacks it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="bihemi")
    except BihemiError as error:
        sys.exit("\n".join(f"error: {line}" for line in str(error).splitlines()))
    except MemoryError as error:
        sys.exit(f"error: {str(error) or 'bihemi has run out of memory'}; close other programs, and try again")
    except OSError as error:
        sys.exit(f"error: {error.filename or 'bihemi'}: {one_line(error)}; check the path, permissions and free space")
