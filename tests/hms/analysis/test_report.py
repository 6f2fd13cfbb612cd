"""The report describes the ensemble that will be submitted, whatever it consists of."""

import json
import re
import shutil
from dataclasses import replace

import pytest

from bihemi.ensemble.blend import Blend
from bihemi.hms.analysis.report import page
from bihemi.hms.analysis.report.predictions import gather_predictions
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.members.ensemble import adopted_file, set_share, write_blend
from bihemi.hms.members.member import Origin, find_members, member_name, member_path
from bihemi.hms.recipe import load_recipe
from tests.helpers import errors
from tests.released.test_stored import writable_copy


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    """Drawing takes most of a report's time, and test_analysis.py checks the pictures."""
    monkeypatch.setattr(page, "_data_url", lambda figure: "picture")
    monkeypatch.setattr(page, "_window_image", lambda *arguments: None)


def report(settings, **options):
    """Return the page's text, without tags and with single spaces."""
    path = settings.logs_dir / "report.html"
    page.write_report(settings, path, **options)
    return " ".join(re.sub(r"<[^>]*>", " ", path.read_text()).split())


def copy_member(member, settings, group, **changes):
    """Store the member's weights under another group, without an out-of-fold table."""
    path = member_path(settings.model_dir, member_name(group, member.fold, member.seed))
    copy = replace(member, path=path, group=group, folds_fingerprint=None, scores={}, **changes)
    copy.save(member.load())
    return copy


def adopt(settings, member, share=1):
    origin = Origin("third-place", "A <b> team.", "CC0", "download", "a.pth", 1, "0", n_checkpoints=4)
    adopted = copy_member(member, settings, "third-place-a-000000", origin=origin)
    groups = {adopted.group: [adopted.name]}
    write_blend(adopted_file(settings.model_dir, "third-place"), Blend.plain(1, 6), groups, {"share": share})


def one_d(settings):
    return [member for member in find_members(settings.model_dir) if member.recipe.name == "eeg1d-small"]


def test_a_source_has_its_share_and_leaves_the_ensemble_without_a_validation_score(trained, cli):
    settings = trained()
    blend = json.loads(cli("blend", "--json", "--settings", settings.file).out)
    claim = f"whose cross-validated KL is {blend['cv_kl']:.4f}"
    adopt(settings, one_d(settings)[0], share=3)
    text = report(settings)
    assert "third-place (adopted) A &lt;b&gt; team. 1 75.0%" in text
    assert re.search(r"Your own members \d 25.0%", text)
    assert "1 not the whole set - - - 0.276" in text
    assert "no validation score" in text
    assert claim not in text
    assert "ensemble" not in gather_predictions(settings).models

    set_share(settings.model_dir, "third-place", 0)
    text = report(settings)
    assert claim in text
    assert "1 member of third-place-a-000000" in text


def test_adopted_members_alone_need_no_data_and_show_the_submissions(project, trained_once, tmp_path):
    settings = project(tmp_path / "no download")
    adopt(settings, one_d(trained_once)[0])
    row = {"version": 3, "date": "2026-01-02", "contents": "<i>all</i>", "validation": None, "public": 0.2312}
    row |= {"private": 0.2801, "published_public": None, "published_private": 0.276}
    text = report(settings, submissions=[row])
    assert "3 2026-01-02 &lt;i&gt;all&lt;/i&gt; - 0.2312 0.2801 - 0.276" in text
    assert "1 100.0%" in text
    assert "High-vote KL" not in text


def test_chosen_recipes_take_the_place_of_the_saved_blend(trained, cli):
    settings = trained()
    cli("blend", "--settings", settings.file)
    text = report(settings, recipes=["eeg1d-small"])
    assert f"{one_d(settings)[0].group} 2 100.0%" in text
    assert "saved blend" not in text
    assert "2 members of canvas2d-small" in text


def test_members_that_the_saved_blend_leaves_out_are_not_in_its_score(trained):
    settings = trained()
    first = one_d(settings)[0]
    write_blend(settings.model_dir / "blend.json", Blend.plain(1, 6), {first.group: [first.name]}, {})
    models = gather_predictions(settings).models
    assert validation_scores(*models["ensemble"]) == pytest.approx(first.scores)
    assert len(models[first.group].rows) > len(models["ensemble"].rows)


def test_an_imported_member_has_its_share_and_no_score(trained):
    settings = trained()
    copy_member(one_d(settings)[0], settings, "eeg1d-small-000000")
    text = report(settings)
    assert "eeg1d-small-000000 (imported) 1 25.0%" in text
    assert "This ensemble has no validation score" in text


def test_a_published_score_stands_beside_that_of_our_seeds_together(trained):
    settings = trained()
    expected = load_recipe("eeg1d", check_model=False).expected
    members = one_d(settings)
    for member in members:
        replace(member, recipe=replace(member.recipe, expected=expected)).save(member.load())
    ours = validation_scores(*gather_predictions(settings).models[members[0].group])["high_vote_kl"]
    assert f"{ours:.4f} high-vote KL of one seed 0.2477 bilzard; for three seeds together" in report(settings)


def test_a_blend_that_cannot_be_used_is_named_as_the_obstacle(trained, project, cli):
    settings = trained()
    write_blend(settings.model_dir / "blend.json", Blend.plain(1, 6), {"gone": ["gone/fold0-seed0"]}, {})
    text = report(settings)
    assert re.search("Nothing can be submitted yet.*no such member.*High-vote KL", text)
    shutil.rmtree(settings.model_dir)
    assert "no trained members" in errors(cli("report", "--settings", settings.file, ok=False))[0]


def test_what_an_earlier_release_stored_is_reported(reference, project):
    settings = project(reference / "hms")
    writable_copy(reference / "stored_995d55a/models", settings.model_dir)
    text = report(settings)
    assert "some-team-a-cecc83 2 66.7%" in text
    assert "eeg1d-small-2ab1f1 1 16.7%" in text
    assert "no validation score" in text
