import io
import itertools
import logging

import pytest

from bihemi import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def ticking(monkeypatch, caplog):
    """Each look at the clock finds it a second later. Gives what returns the lines that were logged."""
    monkeypatch.setattr(progress, "monotonic", itertools.count().__next__)
    caplog.set_level(logging.INFO, "bihemi")
    return lambda: caplog.messages


def test_without_a_terminal_hours_of_work_leave_few_plain_lines(ticking, capsys):
    assert list(progress.with_progress(range(10_000), "prepare", 10_000)) == list(range(10_000))
    assert ticking()[0] == "prepare: under 1%"
    assert "prepare: 1%, about 2.8 hours left" in ticking()
    assert ticking()[-1].startswith("prepare: 9") and 30 < len(ticking()) < 50
    assert "\r" not in capsys.readouterr().err


def test_short_work_leaves_no_line(ticking):
    assert list(progress.with_progress("abc", "prepare", 3)) == ["a", "b", "c"]
    assert ticking() == []


@pytest.mark.parametrize(("total", "at_once", "drawn"), [(1, True, True), (1, False, False), (30, False, True)])
def test_a_terminal_gets_a_bar_and_no_lines(ticking, monkeypatch, total, at_once, drawn):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    list(progress.with_progress(range(total), "prepare", total, at_once=at_once))
    assert ("\rprepare: " in terminal.getvalue()) == drawn
    assert ticking() == []


def test_another_programs_bars_become_lines_or_pass_to_a_terminal(ticking, monkeypatch):
    relay = progress.relayed_bars("download")
    for percent in [*range(15), *range(15)]:
        relay("Downloading train.csv")
        relay(f"{percent:3}%|##  | 1.2G/18G")
    assert ticking() == ["download: 9%, about 2 min left"] * 2
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    relay(" 50%|##  |")
    assert terminal.getvalue() == " 50%|##  |\r"
