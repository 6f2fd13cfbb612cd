"""The order of work, weights that are used again, published figures, and what is said when work is left."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from bihemi.hms.analysis.report.figures import learning_curves
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import read_labels
from bihemi.hms.learning import planning, vote_task
from bihemi.hms.learning.review import log_epoch, warn_if_no_better_than_prior
from bihemi.hms.learning.workload import has_competition_size
from bihemi.hms.members.member import Member, find_members
from bihemi.hms.recipe import Expectations, group_name, load_recipe
from bihemi.hms.simulator.marker import MARKER
from tests.helpers import errors, read_parquet, weights_by_member

ONE = ("train", "--recipe", "eeg1d-small", "--folds", 0, "--epochs", 2)


def test_first_seeds_come_first_recipe_by_recipe_and_begun_jobs_before_all(project):
    settings = project()
    recipes = [load_recipe("squeezeformer-small", ["seeds=[7,2]"]), load_recipe("eeg1d-small", ["seeds=[0,1,2]"])]

    def planned():
        jobs = planning.plan_jobs(settings, recipes, [0, 1], None)
        return jobs, " ".join(f"{job.member.group[0]}{job.member.seed}/{job.member.fold}" for job in jobs)

    jobs, order = planned()
    assert order == "s7/0 s7/1 e0/0 e0/1 s2/0 s2/1 e1/0 e1/1 e2/0 e2/1"
    jobs[-2].checkpoint.parent.mkdir(parents=True)
    jobs[-2].checkpoint.touch()
    assert planned()[1] == "e2/0 s7/0 s7/1 e0/0 e0/1 s2/0 s2/1 e1/0 e1/1 e2/1"


@pytest.mark.parametrize("change", ["test_shifts_seconds=[-2,2]", "average=probabilities", "stop_after=3"])
def test_a_key_that_does_not_touch_the_weights_redoes_only_the_table(trained, cli, change):
    settings = trained()
    before = weights_by_member(settings.model_dir)
    assert "epoch" not in cli(*ONE, "--set", change, "--settings", settings.file).err
    old, new = sorted(
        (each for each in find_members(settings.model_dir) if each.name.startswith("eeg1d") and each.fold == 0),
        key=lambda each: each.path.relative_to(settings.model_dir) not in before,
    )
    after = weights_by_member(settings.model_dir)
    assert before.items() < after.items()
    assert after[new.path.relative_to(settings.model_dir)] == before[old.path.relative_to(settings.model_dir)]
    assert group_name(new.recipe) == group_name(load_recipe("eeg1d-small", ["epochs=2", change]))
    assert read_parquet(new.oof_path).equals(read_parquet(old.oof_path)) == ("shifts" not in change)
    assert (new.scores == old.scores) == ("shifts" not in change)
    assert len(json.loads((settings.logs_dir / f"{new.name}.json").read_text())["epochs"]) == 2


def test_weights_from_other_labels_are_not_used_again(trained, cli):
    settings = trained(copy=True)
    table = settings.raw_data_dir / "train.csv"
    table.write_text("\n".join(table.read_text().splitlines()[:-1]))
    assert "epoch 2/2" in cli(*ONE, "--set", "average=probabilities", "--settings", settings.file).err


def test_only_an_unchanged_recipe_keeps_its_expectations(tmp_path):
    published = load_recipe("vipeegnet").expected
    assert len(published.lowest_loss) == 20 and published.loss_range(16) == (0.2021, 0.2141)
    for same in ("seeds=[4]", "precision=fp32", "loader_workers=3", "name=mine"):
        assert load_recipe("vipeegnet", [same]).expected == published
    for other in ("epochs=19", "weights=random", "augment.blank=0", "model.dropout=0.1"):
        assert load_recipe("vipeegnet", [other]).expected == Expectations()
    assert load_recipe("vipeegnet-small").expected == Expectations()
    assert group_name(load_recipe("eeg1d", ["expected.score=9"])) == group_name(load_recipe("eeg1d"))


def test_the_recipe_has_the_published_curve_and_the_real_labels_count(reference):
    file = reference.parent / "methods/vipeegnet_curve.csv"
    if file.exists():
        expected = load_recipe("vipeegnet").expected
        curve = np.loadtxt(file, delimiter=",", skiprows=1)
        assert (expected.lowest_loss, expected.highest_loss) == (tuple(curve[:, 2]), tuple(curve[:, 3]))
    labels = read_labels(next(reference.glob("hms_labels/train.csv*")))
    assert has_competition_size(labels) and not has_competition_size(labels[:90_000])


@pytest.mark.parametrize(("losses", "n_warnings"), [((0.25, 0.175), 0), ((0.3, 0.3), 1), ((0.24, 0.15), 1)])
def test_a_loss_is_warned_of_when_it_leaves_the_range_by_a_margin(tmp_path, caplog, losses, n_warnings):
    caplog.set_level("INFO", "bihemi")
    member, history = Member(tmp_path, load_recipe("vipeegnet", check_model=False), "v", 0, 0), []
    for loss in losses:
        history.append({"epoch": len(history) + 1, "loss": loss, "seconds": 1.0})
        log_epoch(member, history)
    assert f"epoch 1/20, loss {losses[0]:.3f} (expected 0.232 to 0.243)" in caplog.text
    assert caplog.text.count("clearly outside") == n_warnings


def test_published_figures_are_shown_on_the_competitions_labels_alone(project, cli, monkeypatch, tmp_path):
    settings, file = project(copy=True), tmp_path / "known.toml"
    expected = 'source = "Somebody"\nscore = 0.123\nlowest_loss = [0.01]\nhighest_loss = [0.02]'
    file.write_text(f'extends = "squeezeformer-small"\nepochs = 1\n[expected]\n{expected}')
    train = ("train", "--recipe", file, "--settings", settings.file)
    monkeypatch.setattr(planning, "has_competition_size", lambda labels: True)
    assert "expected" not in cli(*train, "--folds", 0).err  # the data is still marked as simulated
    (settings.raw_data_dir / MARKER).unlink()
    partial = cli(*train, "--folds", 1)
    assert "(expected 0.010 to 0.020)" in partial.err and "clearly outside" in partial.err
    assert "published" not in partial.out
    out = cli(*train).out
    scores = [each.scores["authors_kl"] for each in find_members(settings.model_dir) if each.scores["authors_kl"]]
    line = f"known: authors' KL {np.mean(scores):.4f}, the mean of {len(scores)} members; published 0.123 (Somebody)"
    assert line in out.splitlines()
    cli("report", "--settings", settings.file)
    assert "A dark band" in (settings.logs_dir / "report.html").read_text()


def test_the_report_draws_the_band_on_the_training_loss():
    expected = Expectations("Somebody", (0.2, 0.1), (0.3, 0.15))
    figure = learning_curves({"a": [[{"loss": 0.25}, {"loss": 0.12}]]}, {"a": expected})
    band = figure.axes[0].collections[0].get_paths()[0].vertices
    assert {tuple(point) for point in band} == {(1, 0.2), (1, 0.3), (2, 0.1), (2, 0.15)}
    assert not figure.axes[1].collections


def test_a_member_that_is_no_better_than_the_prior_is_warned_of(trained_once, caplog):
    member = find_members(trained_once.model_dir)[0]
    held_out = labels_with_folds(trained_once).filter(fold=member.fold)
    for score, count in ((0.01, 0), (9.0, 1)):
        warn_if_no_better_than_prior(replace(member, scores={"high_vote_kl": score}), held_out)
        assert caplog.text.count("no better than the class prior") == count


def test_a_member_that_overflows_keeps_its_name_and_gets_a_note(
    project, trained_once, cli, half_by_default, monkeypatch
):
    loss = vote_task.vote_loss
    monkeypatch.setattr(
        vote_task, "vote_loss", lambda *given: loss(*given) * (math.inf if torch.is_autocast_enabled("cpu") else 1)
    )
    settings = project()
    assert "again in fp32" in cli(*ONE, "--settings", settings.file).err
    (member,) = find_members(settings.model_dir)
    assert member.notes == ("trained in fp32 from epoch 1, since a less safe precision overflowed",)
    assert weights_by_member(settings.model_dir).items() <= weights_by_member(trained_once.model_dir).items()
    assert "you chose" in errors(cli(*ONE, "--set", "precision=fp16", "--settings", settings.file, ok=False))[0]
    assert len(find_members(settings.model_dir)) == 1


def test_blend_and_push_warn_of_what_they_leave_out_or_take_in_part(trained, cli):
    settings = trained()
    settings.file.write_text(json.dumps(json.loads(settings.file.read_text()) | {"RECIPES": ["eeg1d-small", "mixnet"]}))
    chosen = ("--recipe", "eeg1d-small", "--recipe", "canvas2d-small", "--settings", settings.file)
    for who, command in (("blend", ["blend"]), ("bundle", ["kaggle", "push", "--dry-run"])):
        lines = [line for line in cli(*command, *chosen).err.splitlines() if line.startswith(f"warning: the {who} ")]
        assert len(lines) == 4
        assert (
            "takes canvas2d-small-" in lines[0]
            and "with folds missing: it has 2 of 5 folds, and lacks 2, 3, 4" in lines[0]
        )
        assert "leaves out rawimage-small-" in lines[2] and "leaves out mixnet, which has no finished" in lines[3]
