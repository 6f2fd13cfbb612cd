"""Write docs/commands.md from the commands' own help. Run it as `python docs/write_commands.py`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from bihemi.cli import app

PAGE = Path(__file__).with_name("commands.md")
SHARED_FROM = 3  # an option that this many commands describe in the same words is explained only once

INTRODUCTION = """\
# Commands

<!-- Written by `python docs/write_commands.py`. To change this page, change the help texts in src/bihemi/cli/. -->

`bihemi COMMAND --help` prints the same texts. Results go to stdout, and progress and warnings to stderr.
`prepare_data.py`, `train.py` and `predict.py` are the commands `prepare`, `train` and `predict`.
"""


def commands(group: Any, words: str) -> Iterator[tuple[str, Any]]:
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{words} {name}")
        elif not command.hidden:
            yield f"{words} {name}", command


def is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def spelling(parameter: Any) -> str:
    """As it is typed: `FILE...`, `--json`, `--recipe R`."""
    if is_argument(parameter):
        word = parameter.metavar or parameter.name.upper() + "..." * (parameter.nargs == -1)
        return word if parameter.required or word.startswith("[") else f"[{word}]"
    if parameter.is_flag:
        return " / ".join([*parameter.opts, *parameter.secondary_opts])
    return f"{parameter.opts[0]} {parameter.metavar or parameter.name.rpartition('_')[2].upper()}"


def entry(parameter: Any) -> str:
    default = parameter.default.as_posix() if isinstance(parameter.default, Path) else parameter.default
    has_default = isinstance(default, str | int | float) and not isinstance(default, bool)
    text = " ".join(filter(None, [parameter.help, f"Default: {default}." if has_default else ""]))
    return f"- `{spelling(parameter)}`: {text}" if text else ""


def page() -> str:
    every = dict(commands(typer.main.get_command(app), "bihemi"))
    uses = Counter(entry(each) for command in every.values() for each in command.params if not is_argument(each))
    shared = sorted(text for text, count in uses.items() if text and count >= SHARED_FROM)
    blocks = [INTRODUCTION.strip(), "## Shared options", "\n".join(shared)]
    for words, command in every.items():
        parameters = [each for each in command.params if not each.hidden]
        usage = " ".join([words, *(spelling(each) for each in parameters if is_argument(each))])
        common = ", ".join(f"`{each.opts[0]}`" for each in parameters if entry(each) in shared)
        own = [entry(each) for each in parameters if entry(each) not in ("", *shared)]
        blocks += [f"## {words}", (f"`{usage}`: " if usage != words else "") + " ".join(command.help.split())]
        blocks.append("\n".join([*own, *([f"- Shared: {common}."] if common else [])]))
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
