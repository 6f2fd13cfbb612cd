"""`bihemi adopt` from folders and archives, and the blend that follows."""

import io
import json
import os
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import torch
from scipy.special import softmax

import bihemi
from bihemi.hms.adoption import adopting
from bihemi.hms.members import shared_cuts
from bihemi.hms.members.lineup import load_lineup
from bihemi.hms.members.member import find_members
from bihemi.hms.prediction.submission import check_submission
from tests.helpers import errors
from tests.hms.adoption.team import RIGHT, SECOND


@pytest.fixture
def user(team, project, cli, tmp_path):
    class User:
        settings = project(team.raw)

        def run(self, *words, ok=True):
            return cli(*words, "--settings", self.settings.file, ok=ok)

        def adopt(self, *words, configurations=RIGHT + SECOND, place=team.download, name="team", ok=True):
            source = team.source(tmp_path, configurations, name)
            return self.run("adopt", source, *(["--from", place] if place else []), *words, ok=ok)

        def predict(self, *recipes):
            self.run("predict", *(f"--recipe={name}" for name in recipes))
            return check_submission(self.settings.submission_dir / "submission.csv")

        def members(self):
            return load_lineup(self.settings.model_dir).members

        def stamps(self):
            return {path: path.stat().st_mtime_ns for path in self.settings.model_dir.rglob("*.safetensors")}

    return User()


def test_one_source_predicts_by_its_published_rule_with_one_of_each_configuration_first(user):
    result = user.adopt()
    assert "no validation" in result.out and "36 simulated high-vote rows" in result.out
    members = user.members()
    assert [member.group[:6] for member in members] == ["team-a", "team-b", "team-a", "team-a", "team-b"]
    assert {(member.fold, member.seed) for member in members} == {(0, 0), (1, 1), (-1, 2), (0, 3), (1, 4)}
    assert all(member.source["credit"] == "A <made-up> team." and member.prior for member in members)
    a, b = (np.log(user.predict(member.group)) for member in members[:2])
    expected = softmax(0.75 * a + 0.25 * b + [0.3, 0, 0, 0, 0, -0.3], axis=1)
    np.testing.assert_allclose(user.predict(), expected, atol=1e-6)
    assert "nothing to fit" in user.run("blend").out


def test_a_wrong_recipe_is_refused_and_the_others_are_adopted(user):
    result = user.adopt(configurations=RIGHT + SECOND.replace("right", "wrong"), ok=False)
    (line,) = errors(result)
    assert "b/fold0/checkpoint_last_seed3.pth: as wrong it has a KL of" in line and "refused" in result.out
    assert {member.recipe.name for member in find_members(user.settings.model_dir)} == {"right"}
    assert "lacks b, so it is not the published ensemble" in user.run("predict").err
    user.adopt("--no-check", configurations=RIGHT + SECOND.replace("right", "wrong"), place=None)  # needs no files
    assert len(user.members()) == 5


def test_weights_adopted_without_a_check_are_withdrawn_when_they_fail_one(user):
    wrong = RIGHT.replace("right", "wrong")
    assert "not checked" in user.adopt("--no-check", configurations=wrong).out
    user.adopt(configurations=wrong, ok=False)
    assert not user.stamps() and "no trained members" in errors(user.run("predict", ok=False))[0]


def test_of_two_readings_the_one_that_fits_is_taken(user):
    exchanged = RIGHT.replace("right", "wrong").replace(" }", ', or_else = ["preprocessing.highpass_hz=0.5"] }')
    result = user.adopt(configurations=exchanged + SECOND.replace(" }", ', or_else = ["model.gain=1"] }'))
    assert "hz=0.5, which fits better" in result.out and "gain=1 fits no better" in result.out
    assert {(m.recipe.preprocessing.highpass_hz, m.recipe.model["gain"]) for m in user.members()} == {(0.5, 30)}


def test_running_it_again_repeats_no_work_and_members_can_grow_and_shrink(user, monkeypatch):
    user.adopt("--members", 1)
    first = user.stamps()
    assert len(first) == len(user.members()) == 2
    monkeypatch.setattr(adopting.Checker, "check", None)
    assert "no validation" in user.adopt().out
    everything = user.stamps()
    assert first.items() < everything.items() and len(user.members()) == 5
    monkeypatch.setattr(adopting.Converter, "convert", None)
    user.adopt("--members", 2, place=None)
    assert len(user.members()) == 4
    user.adopt(place=None)
    assert len(user.members()) == 5 and user.stamps() == everything


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_gives_the_same_members_and_writes_nowhere_else(user, team, tmp_path, kind):
    archive = shutil.make_archive(tmp_path / "weights", "zip" if kind == "zip" else "tar", team.download)
    outside, first = tmp_path / "outside/a/x/checkpoint.pth", min(team.download.glob("a/fold-1/check*"))
    if kind == "zip":
        with zipfile.ZipFile(archive, "a") as packed:
            packed.writestr("../" * 20 + str(outside), first.read_bytes())
    else:
        with tarfile.open(archive, "a") as packed:
            entry, link = tarfile.TarInfo(str(outside)), tarfile.TarInfo("a/x/checkpoint_link")
            entry.size, link.type, link.linkname = first.stat().st_size, tarfile.SYMTYPE, "/etc/passwd"
            packed.addfile(entry, io.BytesIO(first.read_bytes()))
            packed.addfile(link)
    user.adopt("--no-check", place=archive)
    from_archive = user.stamps()
    user.adopt("--no-check")
    assert user.stamps() == from_archive and len(user.members()) == 5 and not outside.exists()
    assert not [path for path in user.settings.clean_data_dir.rglob("*") if path.is_file() and path.stat().st_size]
    os.truncate(archive, 20_000)
    assert "not a whole zip or tar archive" in errors(user.adopt(place=archive, ok=False))[0]


class RunsCode:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_checkpoint_that_would_run_code_is_named_and_nothing_is_lost(user, team, tmp_path):
    user.adopt("--no-check", "--members", 1)
    download = shutil.copytree(team.download, tmp_path / "download")
    torch.save({"model": RunsCode(tmp_path / "ran")}, download / "b/fold1/checkpoint_last_seed4.pth")
    (line,) = errors(user.adopt("--no-check", place=download, ok=False))
    assert "b/fold1/checkpoint_last_seed4.pth: it holds Python objects" in line and not (tmp_path / "ran").exists()
    assert [member.group[:6] for member in user.members()] == ["team-a", "team-b", "team-a", "team-a"]


def test_what_cannot_work_is_said_before_any_work(user, tmp_path, monkeypatch):
    (tmp_path / "empty").mkdir()
    (line,) = errors(user.adopt(place=tmp_path / "empty", ok=False))
    assert "a/*/*check*" in line and "`bihemi adopt vipeegnet`" in line and "bihemi kaggle train" in line
    assert "no such folder or archive" in errors(user.adopt(place=tmp_path / "gone", ok=False))[0]
    assert "third-place, vipeegnet" in errors(user.run("adopt", "fourth-place", ok=False))[0]
    assert (
        "unknown key 'configurations.a.wieght'"
        in errors(user.adopt(configurations=RIGHT.replace("weight", "wieght"), ok=False))[0]
    )
    assert "5" in user.adopt("--dry-run").out
    monkeypatch.setattr(adopting, "free_bytes", lambda folder: 1000)
    assert "--members" in errors(user.adopt(ok=False))[0] and not user.stamps()


def test_sources_and_the_users_blend_share_a_geometric_mean_that_survives_blend_and_bundle(user, trained_once):
    shutil.copytree(trained_once.model_dir, user.settings.model_dir)
    fitted = json.loads(user.run("blend", "--json").out)
    blend_file = user.settings.model_dir / "blend.json"
    blend_file.write_text(json.dumps(fitted | {"mean": "arithmetic", "weights": [0.6, 0.4, 0]}))
    own, before = np.log(user.predict()), blend_file.read_text()
    user.adopt("--no-check", configurations=RIGHT)
    user.adopt("--no-check", configurations=SECOND, name="other")
    team, other = np.log(user.predict("team")), np.log(user.predict("other"))
    np.testing.assert_allclose(user.predict(), softmax((own + team + other) / 3, axis=1), atol=1e-6)
    user.adopt("--no-check", "--share", 3, configurations=SECOND, name="other", place=None)
    expected = softmax((own + team + 3 * other) / 5, axis=1)
    np.testing.assert_allclose(user.predict(), expected, atol=1e-6)
    assert blend_file.read_text() == before

    user.run("kaggle", "bundle")
    bundle = user.settings.submission_dir / "bundle"
    assert "A <made-up> team. Licence:" in json.loads((bundle / "dataset-metadata.json").read_text())["description"]
    assert json.loads((bundle / "manifest.json").read_text())["validation"] is None
    file = min(user.settings.raw_data_dir.glob("test_eegs/*"))
    found, here = (bihemi.load_ensemble(each).predict(file) for each in (bundle, user.settings.model_dir))
    np.testing.assert_allclose(found, here, atol=1e-9)

    assert json.loads(user.run("blend", "--json").out)["sources"] == fitted["sources"]  # none is fitted on
    assert sum(bool(member.source) for member in user.members()) == 5


@pytest.mark.parametrize(("memory", "windows_cut"), [(1e9, 8), (0, 5 * 8)])
def test_windows_are_cut_once_for_all_members_where_memory_allows(user, monkeypatch, memory, windows_cut):
    user.adopt("--no-check")
    expected, counts, cut = user.predict(), [], shared_cuts.cut_windows
    monkeypatch.setattr(shared_cuts, "available_memory_bytes", lambda: memory)
    monkeypatch.setattr(shared_cuts, "cut_windows", lambda clips, *rest: counts.append(len(clips)) or cut(clips, *rest))
    np.testing.assert_array_equal(user.predict(), expected)
    assert sum(counts) == windows_cut
