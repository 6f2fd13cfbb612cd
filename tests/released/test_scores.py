"""A score that an earlier release kept only in pushed.json must outlive the push that replaces that file."""

import json
import shutil

from bihemi.delivery.laptop.scores import record_path, scores_path, submission_rows
from tests.delivery.test_commands import fake  # noqa: F401


def test_the_score_in_an_earlier_pushed_json_is_kept(reference, fake, trained, cli, monkeypatch):  # noqa: F811
    settings = trained()
    settings.submission_dir.mkdir()
    shutil.copyfile(reference / "stored_995d55a/pushed.json", record_path(settings))
    monkeypatch.setattr("bihemi.cli.kaggle._rehearse", lambda *arguments: None)

    (old,) = submission_rows(settings)
    assert (old["version"], old["date"], old["public"], old["private"]) == (7, "2026-12-24 19:19", 0.3111, 0.3555)
    assert "3448052af884" in old["contents"] and not scores_path(settings).exists()

    cli("kaggle", "push", "--recipe", "eeg1d-small", "--settings", settings.file)
    assert submission_rows(settings) == [old]
    cli("kaggle", "submit", "--settings", settings.file)
    first, second = json.loads(cli("kaggle", "scores", "--json", "--settings", settings.file).out)
    assert first == old and second["public"] == 0.31


def test_a_record_of_format_1_opens(project):
    settings = project()
    entry = {
        "kernel": "someone/bihemi-inference",
        "version": 2,
        "reference": "57",
        "submitted_at": 0.0,
        "bundle": "3448052af884",
        "contents": "eeg1d-3fa2c1 (5 members, weight 1.00)",
        "validation": {"kl": 0.1, "of": "the blend, cross-validated"},
        "published": {"name": "eeg1d", "validation": 0.2, "public": 0.3, "private": 0.4, "is_whole": True},
        "simulated": False,
        "public": 0.5,
        "private": 0.6,
        "error": None,
    }
    settings.submission_dir.mkdir(parents=True)
    scores_path(settings).write_text(json.dumps({"format_version": 1, "submissions": [entry]}))
    (row,) = submission_rows(settings)
    keys = ("validation", "published_validation", "published_public", "published_private", "public", "private")
    assert [row[key] for key in keys] == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    assert (row["date"], row["contents"]) == ("1970-01-01 00:00", entry["contents"])
