"""The record of submissions, and `bihemi kaggle scores`, against a fake `kaggle` executable."""

import json
import shutil

import pytest

from bihemi.delivery.laptop import submit
from bihemi.delivery.laptop.bundle import make_bundle, standing_recipes
from bihemi.delivery.laptop.scores import Submission
from bihemi.hms.analysis.published import PublishedScores
from tests.delivery.test_commands import BROKEN, EXPIRED, PUSHED, dataset, fake, run  # noqa: F401
from tests.helpers import errors

# ruff: noqa: F811
NEXT_PUSH = {
    "datasets status": [dataset("ready", 1), dataset("ready", 2)],
    "kernels push": [[PUSHED.replace("7", "8"), 0]],
}


def scored(reference, public):
    """Return the replies for a submission that gets this public score."""
    return {
        "competitions submit": [[f"Submission ref: {reference}\nSubmission scored. Public score: {public}", 0]],
        "competitions submission": [[f"Status:  COMPLETE\nPublic Score:  {public}\nPrivate Score:  0.5", 0]],
    }


def interrupted(reference):
    """Return the replies for a submission whose wait ends before its score comes."""
    return {
        "competitions submit": [[f"Submission ref: {reference}\n{EXPIRED[0]}", 1]],
        "competitions submission": [EXPIRED],
    }


def listed(run, *keys):
    return [tuple(row[key] for key in keys) for row in json.loads(run("scores", "--json").out)]


def test_every_kind_of_submission_is_a_row_and_outlives_the_next_push(fake, run):
    assert listed(run) == [] and "no submission" in run("scores").out
    run("push", "--recipe", "eeg1d-small")
    last_line = run("submit").out.splitlines()[-1]
    assert last_line.split()[0] == "7" and "0.3100" in last_line and "eeg1d-small" in last_line
    fake.replies(scored(56, 0.32))
    run("submit", "--again")
    fake.replies({"competitions submit": [["Submission ref: 57\nIt failed to score.\n  Error: Timeout", 1]]})
    run("submit", "--version", 3, ok=False)
    fake.replies(scored(58, 0.33))
    assert "public 0.32" in run("submit").out  # the version pushed by hand has not displaced the checked one
    fake.replies(NEXT_PUSH | scored(58, 0.33))
    run("push")
    run("submit")
    assert "public 0.32" in run("submit", "--version", 7).out
    assert fake.names().count("competitions submit") == 4

    calls = fake.names()
    assert listed(run, "version", "status", "public", "private") == [
        (7, "scored", 0.31, 0.35),
        (7, "scored", 0.32, 0.5),
        (3, "failed", None, None),
        (8, "scored", 0.33, 0.5),
    ]
    table = run("scores").out
    assert "pushed by hand" in table and "simulated data" in table and "Timeout" in table
    assert fake.names() == calls  # nothing was left to ask


def test_late_scores_are_filled_in_when_kaggle_answers(fake, run, monkeypatch):
    for version in (3, 4, 5):
        fake.replies(interrupted(50 + version))
        run("submit", "--version", version, ok=False)
    fake.replies({"competitions submissions": [BROKEN], "competitions submission": [BROKEN]})
    assert "could not be filled in" in run("scores").err
    with monkeypatch.context() as patch:
        patch.setattr("bihemi.delivery.laptop.command.find_executable", lambda: None)
        assert listed(run, "status") == [("pending",)] * 3

    latest = json.dumps([{"ref": 55, "publicScore": "0.3", "privateScore": "0.4"}, {"ref": 54, "publicScore": ""}])
    details = [["Status: ERROR\nError: Too slow\nPublic Score:", 0], *scored(53, 0.6)["competitions submission"]]
    fake.replies(
        {"competitions submissions": [[f"Warning: outdated\n{latest}", 0]], "competitions submission": details}
    )
    run("scores")
    fake.replies({"competitions submissions": [BROKEN], "competitions submission": [BROKEN]})
    assert listed(run, "status", "public", "private") == [
        ("scored", 0.6, 0.5),
        ("failed", None, None),
        ("scored", 0.3, 0.4),
    ]


def test_a_waiting_submit_leaves_a_newer_pushs_record_alone(fake, run, monkeypatch, tmp_path):
    run("push", "--recipe", "eeg1d-small")
    result = submit._result

    def after_another_push(*arguments):
        fake.replies(NEXT_PUSH)
        run("push", "--recipe", "eeg1d-small", "--hours", 8)
        return result(*arguments)

    monkeypatch.setattr(submit, "_result", after_another_push)
    run("submit")
    record = json.loads(next(tmp_path.rglob("pushed.json")).read_text())
    assert record["version"] == 8 and "scores" not in record
    assert listed(run, "version", "public") == [(7, 0.31)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 2, "submissions": []}', "upgrade bihemi"),
        ('{"format_version": 1, "submissions": [{"version": 1}]}', "damaged"),
        ('{"format_version": 1, "subm', "not valid JSON"),
    ],
)
def test_a_record_that_cannot_be_read_is_never_overwritten(fake, run, tmp_path, text, message):
    run("submit", "--version", 3)
    path = next(tmp_path.rglob("scores.json"))
    path.write_text(text)
    for words in (["scores"], ["submit", "--again"], ["push", "--recipe", "eeg1d-small"]):
        (line,) = errors(run(*words, ok=False))
        assert "scores.json" in line and message in line
    assert path.read_text() == text
    assert fake.names()[2:] == ["quota --format"]


def test_published_scores_are_recorded_with_the_bundle_but_never_for_simulated_data(trained, monkeypatch):
    published = PublishedScores("eeg1d", 0.24, 0.27, 0.32, is_whole=False)
    monkeypatch.setattr("bihemi.delivery.laptop.bundle.published_for_ensemble", lambda *arguments: published)
    settings = trained(copy=True)
    assert standing_recipes(settings) == []
    assert make_bundle(settings, "someone", ["eeg1d-small"], afresh=True).manifest["published"] is None
    assert standing_recipes(settings) == ["eeg1d-small"]

    (settings.raw_data_dir / "SIMULATED.json").unlink()
    manifest = make_bundle(settings, "someone").manifest
    shutil.rmtree(settings.model_dir)
    row = Submission.of_push(settings, manifest | {"kernel": "k", "version": 1, "bundle": "b"}).row()
    assert (row["published_public"], row["published_private"], row["public"]) == (0.27, 0.32, None)
    assert "(2 members, weight 1.00); only part of" in row["contents"]
