"""Fine-tuning: which members `--from` means, their recipes, where each fold starts, and what is stored."""

import json
import shutil
from dataclasses import replace

import pytest
import torch

from bihemi.errors import BihemiError
from bihemi.hms.data.own_recordings import MARKER as OWN_MARKER
from bihemi.hms.learning.fine_tuning import fine_tunings, short_recipe
from bihemi.hms.learning.job import log_path
from bihemi.hms.learning.planning import plan_jobs
from bihemi.hms.members.member import Member, Origin, find_members, member_name, member_path, read_member
from bihemi.hms.members.network import build_network, load_starting_weights
from bihemi.hms.recipe import BUILTIN, load_recipe
from bihemi.hms.simulator.marker import MARKER as SIMULATED_MARKER
from bihemi.storage.packs import pack
from bihemi.storage.tensors import read_header, read_tensors
from bihemi.training.config import stages_by_epoch
from bihemi.training.recipes import builtin_names
from tests.helpers import errors

ORIGIN = Origin("team", "Weights by a team.", "CC BY 4.0", "team/weights", "fold0.pt", 1, "0", 1)


def members_of(settings, recipe_name):
    return [member for member in find_members(settings.model_dir) if member.recipe.name == recipe_name]


def adopt(member, settings):
    """Store the member's weights in the project as those of the adopted source `team`."""
    path = member_path(settings.model_dir, member_name("team-000000", 0, 0))
    Member(path, member.recipe, "team-000000", 0, 0, origin=ORIGIN).save(member.load())


def test_each_fold_starts_from_the_member_that_left_it_out_and_is_scored_before_and_after(trained, cli):
    settings = trained()
    command = ("train", "--from", settings.model_dir, "--folds", "0,1", "--settings", settings.file)
    result = cli(*command, "--recipe", "eeg1d-small", "--epochs", 1, "--set", "learning_rate=1e-6")
    starts = members_of(settings, "eeg1d-small")
    tuned = members_of(settings, "eeg1d-small-tuned")
    assert len({member.group for member in tuned}) == 1
    for start, member in zip(starts, tuned, strict=True):
        assert member.started_from == start.name and member.simulated and member.oof_path.exists()
        assert member.scores_before == pytest.approx(start.scores)
        for scores in (member.scores_before, member.scores):
            assert f"{scores['vote_weighted_kl']:.4f}" in result.out
        pairs = zip(start.load().parameters(), member.load().parameters(), strict=True)
        assert 0 < max((before - after).abs().max() for before, after in pairs) < 1e-4
        assert str(settings.model_dir.parent.parent) not in json.dumps(read_header(member.path, "member", 1))

    groups = {tuning.starts[0].recipe.name for tuning in fine_tunings(str(settings.model_dir), settings.model_dir)}
    assert groups == {"eeg1d-small", "canvas2d-small", "rawimage-small"}, "a repeated command adds no generation"


def test_weights_that_have_seen_the_fold_get_no_score_anywhere(trained, cli):
    settings = trained()
    start = members_of(settings, "eeg1d-small")[0]
    project = ("--settings", settings.file)
    command = ("train", "--from", start.path, "--folds", 1, "--epochs", 1, *project)
    result = cli(*command)
    (member,) = members_of(settings, "eeg1d-small-tuned")
    assert member.has_seen_its_fold and "get no score" in result.err and "not scored" in result.out
    assert "KL" not in result.out and "_kl" not in result.err + log_path(settings, member).read_text()
    assert "already trained" in cli(*command).err

    cli("blend", "--recipe", "eeg1d-small", "--recipe", "eeg1d-small-tuned", *project)
    assert member.group not in (settings.model_dir / "blend.json").read_text()
    assert errors(cli("blend", member.path, *project, ok=False))
    assert "seen their validation patients" in cli("predict", *project).err
    assert member.group in cli("predict", "--recipe", member.group, *project).out


@pytest.mark.parametrize("on_own_recordings", [False, True])
def test_an_adopted_source_has_seen_the_competition_alone_and_keeps_its_credit(
    project, trained_once, cli, tmp_path, on_own_recordings
):
    settings = project(copy=True)
    (settings.raw_data_dir / SIMULATED_MARKER).unlink()
    if on_own_recordings:
        (settings.raw_data_dir / OWN_MARKER).write_text("{}")
    adopt(members_of(trained_once, "eeg1d-small")[0], settings)
    cli("train", "--from", "team", "--folds", 0, "--epochs", 1, "--settings", settings.file)
    (member,) = members_of(settings, "eeg1d-small-tuned")
    assert member.origin is None and not member.simulated
    assert member.credit_lines == ("Weights by a team. Licence: CC BY 4.0.",)
    assert member.has_seen_its_fold != on_own_recordings
    (grandchild,) = plan_jobs(settings, fine_tunings(str(member.path), settings.model_dir), [0], None)
    assert grandchild.member.credit_lines == member.credit_lines

    member.copy_to(tmp_path / "uploaded.safetensors")
    assert set(read_member(tmp_path / "uploaded.safetensors").patients.values()) == {"all"}


def test_the_folder_follows_the_starting_weights_and_not_where_they_lie(project, trained_once, tmp_path):
    settings = project()
    starts = members_of(trained_once, "eeg1d-small")

    def groups(given):
        jobs = plan_jobs(settings, fine_tunings(str(given), settings.model_dir), None, [0, 1])
        assert all(job.is_fine_tuning for job in jobs)
        return {job.member.group for job in jobs}

    bundle = tmp_path / "bundle"
    bundle.mkdir()
    pack([shutil.copyfile(start.path, bundle / f"{start.fold}.safetensors") for start in starts], most_files=1)
    assert len(groups(bundle)) == 1 and groups(bundle) == groups(starts[0].path.parent)
    assert groups(starts[0].path) != groups(starts[1].path)


@pytest.mark.parametrize("name", builtin_names(BUILTIN))
def test_every_recipes_short_form_learns_from_all_rows_in_every_epoch_at_a_low_rate(name):
    recipe = load_recipe(name, check_model=False)
    short = short_recipe(recipe)
    rates = [short.rate(epoch, 0, 1) for epoch in range(short.epochs)]
    assert len(rates) <= 3 and 0 < min(rates) <= max(rates) <= recipe.learning_rate / 10
    assert short.first_high_vote_epoch == short.epochs and not short.expected.score
    assert {(stage.rows.fewest_votes, stage.accumulate) for stage in stages_by_epoch(short)} == {(0, 1)}


@pytest.mark.parametrize("name", ["eeg1d-small", "canvas2d-small", "seqclr-small"])
def test_weights_takes_a_whole_member_of_any_kind_of_model(project, tmp_path, name):
    settings = project()
    path = tmp_path / "start.safetensors"
    recipe = load_recipe(name, [f"weights={path}"])
    Member(path, replace(recipe, weights="random"), "start-000000", 0, 0).save(build_network(recipe))
    (job,) = plan_jobs(settings, [recipe], [0], [0])
    assert job.is_fine_tuning and job.member.recipe == replace(recipe, weights="start-000000/fold0-seed0")
    network = build_network(recipe)
    load_starting_weights(network, job.member.recipe, job.weights)
    torch.testing.assert_close(network.state_dict(), read_tensors(path), rtol=0, atol=0)
    with pytest.raises(BihemiError, match="another architecture than recipe squeezeformer-small"):
        plan_jobs(settings, [load_recipe("squeezeformer-small", [f"weights={path}"])], [0], [0])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--from", "nowhere"), "no such file, folder or adopted source"),
        (("--from", ""), "--from is empty"),
        (("--recipe", "spec2d"), "no members of spec2d"),
        (("--set", "weights=random"), "--from gives the model and its weights"),
        (("--set", "model.name=canvas2d"), "--from gives the model and its weights"),
        (("--set", "model.widht=3"), "unknown key 'model.widht'"),
        (("--set", "model.width=24"), "another architecture"),
    ],
)
def test_what_cannot_be_fine_tuned_is_refused_before_any_work(project, trained_once, cli, words, message):
    settings = project()
    start = members_of(trained_once, "eeg1d-small")[0]
    (error,) = errors(cli("train", "--from", start.path, *words, "--settings", settings.file, ok=False))
    assert message in error and not settings.model_dir.exists()
