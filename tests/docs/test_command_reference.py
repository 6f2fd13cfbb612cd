import runpy

from tests.helpers import ROOT


def test_the_command_reference_says_what_the_commands_do():
    script = runpy.run_path(ROOT / "docs/write_commands.py")
    stored = script["PAGE"].read_text(encoding="utf-8")
    assert stored == script["page"](), "docs/commands.md is out of date; run `python docs/write_commands.py`"
