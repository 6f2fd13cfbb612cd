"""Raw or averaged weights in `import-weights`, `adopt` and `weights=FILE`, and the advice that these commands give."""

import re
import shlex
import shutil

import pytest
import timm
import torch

from bihemi.hms.adoption.locations import CheckpointLocation
from bihemi.hms.adoption.source import BUILTIN, other_sources
from bihemi.hms.members.member import find_members
from bihemi.hms.members.network import build_network, load_starting_weights, weights_file, weights_identity
from bihemi.hms.recipe import group_name, load_recipe
from bihemi.storage.fingerprint import checksum
from bihemi.storage.tensors import read_tensors
from bihemi.training.recipes import builtin_names
from tests.helpers import errors
from tests.hms.adoption.team import SECOND


def averaged(weights):
    return {name: 0.9 * tensor if tensor.is_floating_point() else tensor for name, tensor in weights.items()}


def as_lightning_saves(weights, file):
    sets = {"model._orig_mod.": weights, "model_ema.module.": averaged(weights)}
    state = {prefix + name: tensor for prefix, tensors in sets.items() for name, tensor in tensors.items()}
    torch.save({"state_dict": state, "epoch": 3}, file)
    return file


def test_import_weights_takes_either_set_into_a_folder_of_its_own(project, cli, tmp_path):
    settings, recipe = project(), load_recipe("eeg1d-small")
    weights = build_network(recipe).state_dict()
    file = as_lightning_saves(weights, tmp_path / "last.ckpt")
    for choice, expected in (("", weights), ("::raw", weights), ("::ema", averaged(weights))):
        result = cli("import-weights", f"{file}{choice}", "--recipe", recipe, "--settings", settings.file)
        assert "warning" in result.err and "state_dict.model_ema.module (averaged)" in result.err
        (member,) = (each for each in find_members(settings.model_dir) if str(each.path) == result.out.strip())
        torch.testing.assert_close(read_tensors(member.path), dict(expected), atol=0, rtol=0)
        assert (member.group == group_name(recipe, "imported")) == (choice != "::ema")


@pytest.mark.parametrize("has_timms_names", [True, False])
def test_a_trunk_starts_from_either_set_and_the_choice_is_in_the_fingerprint(tmp_path, caplog, has_timms_names):
    weights = timm.create_model("test_efficientnet").state_dict()
    stored = (
        weights if has_timms_names else {f"layer{i}_{name}": each for i, (name, each) in enumerate(weights.items())}
    )
    file = as_lightning_saves(stored, tmp_path / "last.ckpt")
    for choice, expected in (("", weights), ("::ema", averaged(weights))):
        recipe = load_recipe("canvas2d", ["model.trunk=test_efficientnet", f"weights={file}{choice}"])
        network = build_network(recipe)
        load_starting_weights(network, recipe, weights_file(recipe, tmp_path, 0))
        assert torch.equal(network.trunk.conv_head.weight, expected["conv_head.weight"])
        assert weights_identity(recipe, file) == checksum(file) + choice
    assert "took the weights under state_dict.model;" in caplog.text


def test_adopt_remembers_the_choice_until_another_is_made(user, team, tmp_path):
    download, source = (
        shutil.copytree(team.download / "b", tmp_path / "download/b").parent,
        team.source(tmp_path, SECOND),
    )
    files = sorted(download.glob("b/*/check*"))
    raw = torch.load(files[0])["model"]
    for file in files:
        as_lightning_saves(torch.load(file)["model"], file)
    steps = [("", None), ("::ema", "ema"), ("", "ema"), ("::raw", None)]
    said = []
    for suffix, choice in steps:
        said.append(user.run("adopt", f"{source}{suffix}", "--from", download, "--no-check"))
        assert [member.origin.choice for member in user.members()] == [choice] * 2 and len(user.stamps()) == 2
        (first,) = (member for member in user.members() if member.fold == 0)
        torch.testing.assert_close(read_tensors(first.path), averaged(raw) if choice else raw, atol=0, rtol=0)
    assert said[0].err.count("::ema") == 1 and "2 checkpoints of b" in said[0].err
    assert "::ema" in said[2].out
    before = user.stored()
    result = user.run("adopt", f"{source}::ema", "--from", team.download, "--no-check", ok=False)
    assert "no weights for ::ema" in errors(result)[0] and user.stored() == before


@pytest.mark.parametrize(
    ("pattern", "names", "expected"),
    [
        ("fold*.weights.h5", ["fold0.keras", "fold1.keras", "fold1.weights.h5"], [0, 2]),
        (
            "fold*.weights.h5",
            ["fold0.keras/config.json", "fold0.keras/model.weights.h5", "fold1.weights.h5.zip"],
            [1, 2],
        ),
        ("a/*/*check*", ["a/0/check.pth", "a/0/check.pth.zip", "a/0/check.zip", "a/0/check/data.pkl"], [0]),
        (
            "a/*/*.pth",
            ["a/0/check/data.pkl", "a/0/check/data/0", "a/1/check.pth/archive/data.pkl", "a/2/b.zip"],
            [0, 2],
        ),
    ],
)
def test_a_checkpoint_in_another_form_meets_the_pattern_once(pattern, names, expected):
    location = CheckpointLocation("download", dict.fromkeys(names, 1), "/download")
    assert location.matching(pattern) == [names[index] for index in expected]


def test_adopt_names_a_zipped_checkpoint_and_a_single_one(user, team, tmp_path):
    download = shutil.copytree(team.download / "b", tmp_path / "download/b").parent
    file = download / "b/fold0/checkpoint_last_seed3.pth"
    assert "it is one checkpoint" in errors(user.adopt(configurations=SECOND, place=file, ok=False))[0]
    shutil.make_archive(file, "zip", file.parent, file.name)
    file.unlink()
    (line,) = errors(user.adopt("--no-check", configurations=SECOND, place=download, ok=False))
    assert "seed3.pth.zip: it is a zipped file" in line and "unpack it" in line


def test_when_one_source_cannot_be_had_the_others_are_named_and_never_advised(user, team, tmp_path):
    source = team.source(tmp_path, SECOND, "third-place")
    for sources in (["vipeegnet", source], ["vipeegnet"]):
        result = user.run("adopt", *sources, "--from", team.download, "--no-check", ok=False)
        (line,) = errors(result)
        assert set(re.findall(r"`bihemi adopt (\S+)`", line)) == {*builtin_names(BUILTIN)} - {
            "third-place",
            "vipeegnet",
        }
        assert "--from" in line and "bihemi kaggle train" in line
        if source in sources:
            assert "Adopted: third-place. Not adopted: vipeegnet." in result.out
            assert "Next: bihemi kaggle push" in result.err
    assert re.findall(r"`bihemi adopt (\S+)`", other_sources([]))[-1] == "vipeegnet"


def test_the_advice_on_an_imported_member_beside_a_blend_works(trained, cli, tmp_path):
    settings = trained()

    def run(*words):
        return cli(*words, "--settings", settings.file)

    run("blend", "--recipe", "eeg1d-small")
    torch.save(build_network(load_recipe("eeg1d-small")).state_dict(), tmp_path / "last.pth")
    imported = run("import-weights", tmp_path / "last.pth", "--recipe", "eeg1d-small")
    (group,) = {member.group for member in find_members(settings.model_dir) if not member.folds_fingerprint}
    predicted = cli(*shlex.split(re.search("Next: bihemi (.*)", imported.err)[1]))
    assert f"by {group} (1 member" in predicted.out and f"kaggle push --recipe {group}" in predicted.err
    (warning,) = (line for line in run("predict").err.splitlines() if group in line)
    assert "bihemi blend" not in warning
    alone, together = re.findall("`(.*?)`", warning)
    assert alone == f"--recipe {group}"
    described = run("predict", *shlex.split(together)).out
    assert f"{group} (1 member, weight 0.50)" in described and "(2 members, weight 0.50)" in described
