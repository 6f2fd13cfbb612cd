"""Published weights from Kaggle: through the real command against a stand-in, and with replies that go wrong."""

import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from bihemi.delivery.laptop import command
from bihemi.delivery.laptop.command import Reply
from bihemi.delivery.names import SUMMARY_FILE
from tests.delivery import loopback
from tests.gpu.cards import card_variables, needs_fake_cards
from tests.helpers import errors
from tests.hms.adoption.team import RIGHT, SECOND


@pytest.mark.slow
@needs_fake_cards
def test_adopt_push_and_submit_through_the_real_command_with_the_kernel_on_fake_cards(team, project, tmp_path):
    model = "team/weights/PyTorch/a/1"
    dataset = "team/weights-2024"
    for name in "ab":
        shutil.copytree(team.download / name, tmp_path / name / name)
    raw = shutil.copytree(team.raw, tmp_path / "competition")
    (raw / "test.csv").write_text("\n".join((raw / "test.csv").read_text().splitlines()[:2]))  # as on Kaggle
    settings = project(tmp_path / "raw")
    source = str(team.source(tmp_path))
    commands = [["kaggle", "download", "--small"], ["adopt", source, "vipeegnet", "--dry-run"]]
    commands += [["adopt", source, "--from", "team/weights", "--members=1", "--no-check"], ["adopt", source]]
    plan = {
        "settings": str(settings.file),
        "competition": str(raw),
        "root": str(tmp_path / "kaggle"),
        "published": {model: str(tmp_path / "a"), dataset: str(tmp_path / "b")},
        "notebooks": {"team/solution": [model, f"datasets/{dataset}", "", "other/unrelated"]},
        "kernel": card_variables(),
        "commands": [*commands, ["adopt", source], ["kaggle", "push"], ["kaggle", "submit"]],
    }
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    script = Path(loopback.__file__).with_name("adopting_stand_in.py")
    printed = loopback.run_isolated(script, tmp_path, tmp_path / "plan.json")
    assert re.findall(r"exit code (\d)", printed) == list("0100000"), printed
    assert re.search(rf"{model} +3 +0.00 +Apache 2.0\n{dataset} +2 +0.00 +CC0-1.0", printed)
    assert "hms-vipeegnet is private or gone" in printed and "`bihemi adopt third-place`" in printed
    assert "no validation" in printed and "All its members are here already" in printed and "private 0.35" in printed

    asked = json.loads((tmp_path / "kaggle/asked.json").read_text())
    downloads = [method for method, _ in asked if method.startswith("Download") and method != "DownloadDataFile"]
    assert downloads == ["DownloadModelInstanceVersion"] * 2 + ["DownloadDataset"]
    (created,) = (body for method, body in asked if method == "CreateDataset")
    assert "A <made-up> team. Licence: Apache 2.0." in created["description"]
    summary = json.loads((tmp_path / "kaggle/working" / SUMMARY_FILE).read_text())
    assert (summary["devices"], len(summary["member_seconds"])) == (["cuda:0", "cuda:1"], 5)
    kept = {path.suffix for path in settings.clean_data_dir.rglob("*.*") if path.is_file()}
    assert kept - {".lock"} == {".parquet"}  # the check's EEGs


@pytest.fixture
def adopt_with(team, project, cli, tmp_path, monkeypatch):
    """Return a function that adopts team/weights. Its `download(folder, archive)` acts as the command."""
    settings = project(team.raw)
    archive = Path(shutil.make_archive(tmp_path / "weights", "zip", team.download))
    names = [str(path.relative_to(team.download)) for path in team.download.rglob("*.pth")]

    files = json.dumps([{"name": name, "size": 9} for name in names])

    def run(download, listing=files, ok=False, refusals=()):
        refusals = list(refusals)

        def kaggle(arguments, **options):
            if arguments[1] == "download" and refusals:
                return Reply(arguments, 1, refusals.pop())
            if arguments[1] == "download":
                arguments[-1].mkdir(parents=True, exist_ok=True)
                download(arguments[-1], archive.read_bytes())
            return Reply(arguments, 0, f"A newer version is out [1]\n{listing}" if arguments[1] == "files" else "")

        monkeypatch.setattr(command, "kaggle", kaggle)
        source = team.source(tmp_path, RIGHT + SECOND)
        return cli("adopt", source, "--from=team/weights/2", "--no-check", "--settings", settings.file, ok=ok)

    return run


def test_a_stopped_download_is_kept_and_goes_on(adopt_with):
    def stopped(folder, content):
        (folder / "weights.zip").write_bytes(content[:999])
        (folder / "weights.zip.kaggle-partial").touch()

    def resumed(folder, content):
        with (folder / "weights.zip").open("ab") as file:
            file.write(content[999:])
        (folder / "weights.zip.kaggle-partial").unlink()

    assert "the same command goes on with it" in errors(adopt_with(stopped))[0]
    adopt_with(resumed, ok=True)
    assert "here already" in adopt_with(None, ok=True).out


def test_a_damaged_download_is_deleted_so_that_it_comes_anew(adopt_with):
    (line,) = errors(adopt_with(lambda folder, content: (folder / "weights.zip").write_bytes(content[:999])))
    assert "not a whole zip" in line and not Path(line.removeprefix("error: ").partition(": ")[0]).exists()


def test_an_error_that_exits_with_0_is_an_error(adopt_with):
    (line,) = errors(adopt_with(None, listing="Permission 'datasets.get' was denied"))
    assert "team/weights/2 is private, gone or empty (Permission" in line and "bihemi kaggle train" in line


def test_too_many_requests_are_waited_out_for_ten_minutes_and_then_get_kaggles_advice(adopt_with, monkeypatch):
    waits, advice = [], "You have been rate limited. Please wait a bit."
    monkeypatch.setattr(command, "time", SimpleNamespace(sleep=waits.append))
    (line,) = errors(adopt_with(None, refusals=[f"Slow down\n\n{advice}\n"] * 99))
    assert sum(waits) == 600 and advice in line and "private" not in line

    def whole(folder, content):
        (folder / "weights.zip").write_bytes(content)

    result = adopt_with(whole, refusals=["429 Client Error: Too Many Requests"] * 2, ok=True)
    assert result.err.count("too many requests; waiting") == 2
