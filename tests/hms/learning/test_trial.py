"""A trial must find what is wrong, and must take a faster form only when that is safe. A CPU stands in for the GPU."""

import math
import re
import time
from dataclasses import replace

import numpy as np
import pytest
import torch

from bihemi import BihemiError
from bihemi.hms.data.labels import read_train
from bihemi.hms.learning import job, planning, vote_task
from bihemi.hms.learning.trial import checks, tuning
from bihemi.hms.learning.trial.results import Pace, Workload, trial_key
from bihemi.hms.learning.trial.sample import noise_task
from bihemi.hms.learning.trial.trying import remembered, try_recipe
from bihemi.hms.learning.vote_task import Step
from bihemi.hms.learning.workload import competition_sized_labels, workload
from bihemi.hms.members.recipe_loading import load_recipe
from bihemi.models.hemispheric import eeg1d
from bihemi.training.devices import CPU
from bihemi.training.run import Run
from tests.helpers import errors


@pytest.fixture
def tried(project, monkeypatch):
    settings = project()
    monkeypatch.setattr(checks, "ON_CPU", checks.ON_CPU._replace(seconds=0))

    def run(*overrides, name="eeg1d-small"):
        recipe = load_recipe(name, ["batch_size=4", *overrides])
        return try_recipe(settings, recipe, read_train(settings.raw_data_dir), None, CPU, 0)

    return run


def test_a_healthy_recipe_is_tried_on_real_windows_and_leaves_nothing(tried, project):
    trial = tried(name="spec2d-small")
    assert (trial.real_windows, trial.batch_size, trial.precision, trial.moved_share) == (True, 4, "fp32", 1)
    assert (trial.updates, trial.skipped_updates, trial.concerns) == (2, 0, [])
    assert 0 < trial.waiting_share < 1 and trial.cpu_distance < 1e-4 and trial.peak_bytes > 1e8
    assert not project().clean_data_dir.exists()


def test_it_counts_the_updates_that_the_scaler_skips(tried, monkeypatch):
    loss, calls = vote_task.vote_loss, iter(range(99))

    def overflowing_thrice(logits, *rest):
        logits.register_hook(lambda gradient: gradient * (math.inf if next(calls) < 3 else 1e-3))
        return loss(logits, *rest)

    monkeypatch.setattr(vote_task, "vote_loss", overflowing_thrice)
    trial = tried("precision=fp16", "batch_size=2")
    assert (trial.precision, trial.updates, trial.skipped_updates) == ("fp16", 4, 3)


def test_it_finds_weights_that_do_not_move(tried, monkeypatch):
    monkeypatch.setattr(torch.optim.AdamW, "step", lambda self: None)
    with pytest.raises(BihemiError, match="only 0% of its weights moved"):
        tried()


def test_it_finds_a_checkpoint_that_does_not_resume(tried, monkeypatch):
    monkeypatch.setattr(Run, "load", lambda self, path: None)
    with pytest.raises(BihemiError, match="resumes from its checkpoint is not"):
        tried()


def test_it_finds_predictions_that_are_off(tried, monkeypatch):
    monkeypatch.setattr(eeg1d.Network, "fold_batch_norm", lambda self: self.head.mlp[-1].bias.data[0].add_(2))
    assert "differ from the CPU's" in tried().concerns[0]


def test_the_hours_count_every_epoch_its_validation_and_the_out_of_fold_pass():
    work = workload(
        load_recipe("vipeegnet", ["test_shifts_seconds=[0,1]"], check_model=False), competition_sized_labels()
    )
    assert work == Workload((16_146,) * 15 + (5_080,) * 5, 2 * 256, 2 * 21_360)
    assert Pace(10, 100, 1).seconds(Workload((100, 50), 200, 1000)) == [13, 8, 10]
    assert trial_key(load_recipe("eeg1d")) == trial_key(load_recipe("eeg1d", ["epochs=3", "learning_rate=0.1"]))
    assert trial_key(load_recipe("eeg1d")) != trial_key(load_recipe("eeg1d", ["batch_size=8"]))


LAYOUT, PLAIN = {"memory_layout": "contiguous"}, {"tuned_blocks": False}


@pytest.fixture
def choose(monkeypatch):
    """The steps are real, and their times are made up: 1 s, times the factor of each choice that is in force."""

    def run(factors, *overrides, hours=1.0, seconds=200.0, meddle=lambda network, choices: None):
        recipe = load_recipe("eeg1d-small", ["model.tuned_blocks=auto", *overrides])
        network, task = noise_task(recipe, 4)
        batch = task.batch(Step(np.arange(4), np.arange(4), 0), np.random.default_rng(0))

        class Tuner(tuning.Tuner):
            def _network(self, choices):
                meddle(made := super()._network(choices), choices)
                return made

            def _measure(self, choices, *rest, n_timed=0):
                measured, taken = (
                    super()._measure(choices, *rest, n_timed=0),
                    math.prod(factors.get(k, 1) for k in choices),
                )
                return replace(measured, seconds=taken, first_seconds=300.0)

        return Tuner(task, network.state_dict(), batch, CPU, "fp32").choose(hours, seconds)

    monkeypatch.setattr(torch, "compile", lambda network: network)
    return run


def test_a_choice_is_taken_only_if_it_is_clearly_faster(choose):
    assert choose({"memory_layout": 0.8, "tuned_blocks": 0.97})[0] == LAYOUT
    chosen, lines = choose({"memory_layout": 1.1, "tuned_blocks": 0.7})
    assert chosen == PLAIN
    assert "model.tuned_blocks=false: 0.70 of the time; taken" in lines


def test_a_key_that_the_user_set_is_not_tried(choose):
    factors = {"memory_layout": 0.1, "compile": 0.1}
    chosen, lines = choose(factors, "model.memory_layout=channels-last", "compile=false", hours=99)
    assert chosen == {} and len(lines) == 1


@pytest.mark.parametrize(("hours", "factor", "taken"), [(1, 0.1, False), (3, 0.9, False), (9, 0.9, True)])
def test_compiling_must_repay_its_time(choose, hours, factor, taken):
    assert choose({"compile": factor}, hours=hours)[0] == ({"compile": True} if taken else {})


def wrong_if(condition):
    def meddle(network, choices):
        if condition(choices):
            network.encoder.register_forward_hook(lambda module, inputs, output: output + output.detach() - output / 9)

    return meddle


def test_a_faster_form_with_other_gradients_is_refused(choose):
    chosen, lines = choose({"memory_layout": 0.5}, meddle=wrong_if(lambda choices: "memory_layout" in choices))
    assert chosen == {} and any("not taken, as its gradients differ" in line for line in lines)


def test_tuned_blocks_with_other_gradients_give_way_to_slower_plain_ones(choose):
    assert choose({"tuned_blocks": 2}, meddle=wrong_if(lambda choices: "tuned_blocks" not in choices))[0] == PLAIN


def test_a_compiler_that_fails_or_takes_too_long_is_reported(choose, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda network: 1 / 0)
    chosen, lines = choose({"memory_layout": 0.5, "compile": 0.1}, hours=99)
    assert chosen == LAYOUT and lines[-1] == "compile=true: not taken, as it fails (division by zero)"

    def endless(network):
        tuning.signal.setitimer(tuning.signal.ITIMER_REAL, 0.01)  # as if the limit were near
        time.sleep(60)

    monkeypatch.setattr(torch, "compile", endless)
    chosen, lines = choose({"memory_layout": 0.5}, hours=99)
    assert chosen == LAYOUT and "too few to try it" in lines[-1]


def test_on_a_gpu_train_tries_first_remembers_and_passes_over_what_cannot_run(project, cli, monkeypatch, tmp_path):
    settings, tries, built, build = project(), [], [], job.build_network

    def try_and_choose(settings, recipe, *rest):
        tries.append(recipe.name)
        return replace(try_recipe(settings, recipe, *rest[:-1], 0), choices=LAYOUT)

    monkeypatch.setattr(planning, "plan_workers", lambda *given, on_cpu: ("auto", 1))  # so not known to be the CPU
    monkeypatch.setattr(planning, "try_recipe", try_and_choose)
    monkeypatch.setattr(job, "build_network", lambda recipe: built.append(recipe.model) or build(recipe))
    (tmp_path / "wild.toml").write_text('extends = "eeg1d-small"\nbatch_size = 4\nmodel.gain = 1e38')
    options = ("--recipe", "eeg1d-small", "--epochs", 1, "--settings", settings.file)
    result = cli("train", "--recipe", tmp_path / "wild.toml", *options, "--folds", 0, ok=False)
    assert errors(result)[0].startswith("error: wild: ") and "not finite" in errors(result)[0]
    assert "You can submit now: eeg1d-small (1 of 1" in result.out
    cli("train", *options, "--folds", 1)
    assert tries == ["wild", "eeg1d-small"]
    assert [model["memory_layout"] for model in built] == ["contiguous"] * 2
    assert remembered(settings, load_recipe("eeg1d-small"), CPU).choices == LAYOUT
    (planned,) = planning.plan_jobs(settings, [load_recipe("eeg1d-small", ["epochs=1"])], [1], None)
    assert planned.finished  # under the name that it has without the choices


def test_a_dry_run_lists_the_jobs_with_their_hours(project, cli):
    settings = project()
    out = cli("train", "--recipe=eeg1d-small", "--folds=3", "--seeds=5,6", "--dry-run", "--settings", settings.file).out
    assert out.startswith("eeg1d-small, fold 3, seed 5: about 0.0") and "seed 6" in out
    first, second, total = map(float, re.findall(r"about ([\d.]+) hours", out))
    assert total == pytest.approx(first + second, abs=0.015) and "one after another on cpu" in out
    assert not settings.model_dir.exists()
