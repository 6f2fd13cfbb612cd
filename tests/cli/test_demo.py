"""What the two demos set out to do. test_installed.py runs the steps themselves."""

from pathlib import Path

import pytest

from bihemi.cli import demo
from tests.helpers import errors


@pytest.fixture
def runs(monkeypatch, tmp_path):
    seen = []

    def note(plan, settings, eegs, epochs):
        seen.append((Path(settings.raw_data_dir).resolve(), tuple(settings.recipes), plan.folds, eegs))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "_run_steps", note)
    monkeypatch.setattr(demo, "_print_scores", lambda settings: None)
    return seen


def test_each_demo_has_its_own_folder_data_and_models(cli, runs, tmp_path):
    cli("demo")
    cli("demo", "--quick")
    assert runs == [
        (tmp_path / "outputs/demo/data", ("squeezeformer-small", "spec2d-small", "eeg1d-small"), (0, 1), 1000),
        (tmp_path / "outputs/demo-quick/data", ("eeg1d-quick.toml", "mixnet-quick.toml"), (0,), 240),
    ]


@pytest.mark.parametrize(("first", "second"), [([], ["--quick"]), (["--quick"], [])])
def test_neither_demo_writes_into_the_others_folder(cli, runs, first, second):
    for _ in range(2):
        cli("demo", *first, "--folder", "mine")
    (line,) = errors(cli("demo", *second, "--folder", "mine", ok=False))
    assert "another --folder" in line
    assert len(runs) == 2
