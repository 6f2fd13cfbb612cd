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
from bihemi.errors import WriteError
from bihemi.hms.adoption import adopting, plan, staging
from bihemi.hms.members import predictor
from bihemi.hms.members.member import find_members
from bihemi.hms.members.selection import select_ensemble
from bihemi.models.hemispheric import eeg1d
from bihemi.storage.tensors import read_header, read_tensors, write_tensors
from tests.helpers import errors
from tests.hms.adoption.team import RIGHT, SECOND


def test_one_source_predicts_by_its_published_rule_with_one_of_each_configuration_first(user):
    result = user.adopt()
    assert "no validation" in result.out and "36 simulated high-vote rows" in result.out
    members = user.members()
    assert [member.group[:6] for member in members] == ["team-a", "team-b", "team-a", "team-a", "team-b"]
    assert {(member.fold, member.seed) for member in members} == {(0, 0), (1, 1), (-1, 2), (0, 3), (1, 4)}
    assert all(member.origin.credit == "A <made-up> team." and member.prior for member in members)
    a, b = (np.log(user.predict(member.group)) for member in members[:2])
    expected = softmax(0.75 * a + 0.25 * b + [0.3, 0, 0, 0, 0, -0.3], axis=1)
    np.testing.assert_allclose(user.predict(), expected, atol=1e-6)
    assert "nothing to fit" in user.run("blend").out


def test_a_bundle_of_one_adopted_group_opens(user):
    user.adopt("--no-check", "--members=1")
    group = user.members()[0].group
    user.run("kaggle", "bundle", "--recipe", group)
    assert [member.group for member in select_ensemble(user.settings.submission_dir / "bundle").members] == [group]


def test_a_wrong_recipe_is_refused_and_the_others_are_adopted(user):
    result = user.adopt(configurations=RIGHT + SECOND.replace("right", "wrong"), ok=False)
    (line,) = errors(result)
    assert "b/fold0/checkpoint_last_seed3.pth: as wrong it has a KL of" in line and "refused" in result.out
    assert {member.recipe.name for member in find_members(user.settings.model_dir)} == {"right"}
    assert "lacks b, so it is not the published ensemble" in user.run("predict").err
    user.adopt("--no-check", configurations=RIGHT + SECOND.replace("right", "wrong"), place=None)  # needs no files
    assert len(user.members()) == 5


def test_a_refused_adoption_leaves_the_earlier_one_whole_with_its_share(user, team, tmp_path):
    junk = shutil.copytree(team.download, tmp_path / "junk" / team.download.name)
    for path in junk.glob("b/*/check*"):
        weights = torch.load(path)["model"]
        torch.save({name: tensor.flip(0) if tensor.ndim == 2 else tensor for name, tensor in weights.items()}, path)
    user.adopt("--share=2", "--members=1")
    before = user.stored()
    for attempt in ({"place": junk}, {"configurations": RIGHT + SECOND.replace("right", "wrong")}):
        result = user.adopt("--share=5", ok=False, **attempt)
        assert "refused; left as it was" in result.out and "with its share of 2" in result.out
        assert user.stored() == before
    user.adopt("--members=1", place=None)
    assert user.stored() == before
    user.adopt("--no-check", place=junk)  # what the user insists on replaces it, and leaves nothing of it behind
    assert {member.path for member in user.members()} == user.stamps().keys() and len(user.members()) == 5
    assert not before.keys() <= user.stored().keys() and not user.staged()


def test_what_the_earlier_adoption_lacks_is_added_though_another_configuration_fails(user):
    wrong = SECOND.replace("b = ", "c = ").replace("right", "wrong")
    user.adopt("--share=2", "--members=1", configurations=RIGHT + wrong, ok=False)
    user.adopt(configurations=RIGHT + SECOND + wrong, ok=False)
    assert sorted(member.group[:6] for member in user.members()) == ["team-a", "team-b", "team-b"]
    assert json.loads((user.settings.model_dir / "adopted-team.json").read_text())["share"] == 2


def test_a_full_disk_at_the_last_step_changes_nothing(user, monkeypatch):
    def full(*given):
        raise WriteError("no space")

    user.adopt("--no-check", "--members=1")
    before = user.stored()
    monkeypatch.setattr(adopting, "write_blend", full)
    user.adopt("--no-check", ok=False)
    assert user.stored() == before


@pytest.mark.parametrize("step", ["_check", "_write_source_blend", "_remove_superseded"])
def test_a_rerun_finishes_a_killed_adoption_and_removes_what_it_left(user, monkeypatch, step):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(adopting, step, lambda *given: 1 / 0)
        user.adopt("--no-check")
    staged = staging.staging_dir(user.settings)
    group = min(staged.glob("team-*")).name
    for folder in (staged, staged / group, user.settings.model_dir / group):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / ".half-written.1234.tmp").write_text("x")
    (staged / f"{group}.checkpoint").write_text("x")
    user.adopt("--no-check", place=None)
    assert len(user.members()) == 5 and len(user.stored()) == 6 and not user.staged()


def test_a_share_alone_needs_no_files_and_no_check_and_keeps_the_members(user, tmp_path, monkeypatch):
    user.adopt("--no-check", "--members=1", configurations=RIGHT.replace("right", "wrong"))
    file, stamps = user.settings.model_dir / "adopted-team.json", user.stamps()
    before = json.loads(file.read_text())
    monkeypatch.setattr(plan, "plan_adoption", None)
    for share, source in enumerate([tmp_path / "team.toml", "team"]):
        user.run("adopt", source, "--share", share)
        user.run("adopt", source, "--share=9", "--dry-run")
        assert ("a share of 0" in user.run("predict", ok=bool(share)).err) == (share == 0)
        assert json.loads(file.read_text()) == before | {"share": share} and user.stamps() == stamps


def test_the_remedy_for_changed_code_works_without_the_download(user, monkeypatch):
    user.adopt("--share=2", "--members=2")
    build = eeg1d.Network.__init__

    def sharper(self, config):
        build(self, config)
        self.register_forward_hook(lambda network, windows, logits: 1.1 * logits)

    monkeypatch.setattr(eeg1d.Network, "__init__", sharper)
    assert "run `bihemi adopt team` again" in errors(user.run("predict", ok=False))[0]
    assert "checking a" in user.run("adopt", "team").err
    assert "has changed" not in user.run("predict").err and len(user.members()) == len(user.stamps()) == 4


def test_no_local_path_is_stored_or_uploaded(user, team):
    user.adopt("--no-check", "--members=1")
    assert {member.origin.location for member in user.members()} == {"download"}
    old = user.members()[0].path  # as an earlier release stored it
    header = read_header(old, "member", 1)
    write_tensors(
        old, read_tensors(old), "member", 1, header | {"source": header["source"] | {"place": str(team.download)}}
    )
    user.run("kaggle", "bundle")
    for path in (user.settings.submission_dir / "bundle").iterdir():
        assert team.folder.parent.name.encode() not in path.read_bytes()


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
    monkeypatch.setattr(staging.ConfigurationMembers, "convert", None)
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
    before, download = user.stored(), shutil.copytree(team.download, tmp_path / "download")
    torch.save({"model": RunsCode(tmp_path / "ran")}, download / "b/fold1/checkpoint_last_seed4.pth")
    (line,) = errors(user.adopt("--no-check", place=download, ok=False))
    assert "b/fold1/checkpoint_last_seed4.pth: it holds Python objects" in line and not (tmp_path / "ran").exists()
    assert user.stored() == before


def test_what_cannot_work_is_said_before_any_work(user, tmp_path, monkeypatch):
    (tmp_path / "empty").mkdir()
    (line,) = errors(user.adopt(place=tmp_path / "empty", ok=False))
    assert "a/*/*check*" in line and "`bihemi adopt vipeegnet`" in line and "bihemi kaggle train" in line
    assert "no such folder or archive" in errors(user.adopt(place=tmp_path / "gone", ok=False))[0]
    assert "third-place" in errors(user.run("adopt", "fourth-place", ok=False))[0]
    assert (
        "unknown key 'configurations.a.wieght'"
        in errors(user.adopt(configurations=RIGHT.replace("weight", "wieght"), ok=False))[0]
    )
    assert "5" in user.adopt("--dry-run").out
    monkeypatch.setattr(plan, "free_bytes", lambda folder: 1000)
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
    assert sum(bool(member.origin) for member in user.members()) == 5


@pytest.mark.parametrize(("memory", "windows_cut"), [(1e9, 8), (0, 5 * 8)])
def test_windows_are_cut_once_for_all_members_where_memory_allows(user, monkeypatch, memory, windows_cut):
    user.adopt("--no-check")
    expected, counts, cut = user.predict(), [], predictor.cut_windows
    monkeypatch.setattr(predictor, "available_memory_bytes", lambda: memory)
    monkeypatch.setattr(predictor, "cut_windows", lambda clips, *rest: counts.append(len(clips)) or cut(clips, *rest))
    np.testing.assert_array_equal(user.predict(), expected)
    assert sum(counts) == windows_cut
