"""A trial must find what is wrong, and another form is taken only if it is clearly quicker or the default fails."""

import math
import os
import re
import time
from dataclasses import replace

import pytest
import torch

from bihemi import BihemiError
from bihemi.hms.data.labels import read_train
from bihemi.hms.learning import vote_task
from bihemi.hms.learning.trial import checks, trying
from bihemi.hms.learning.trial.results import Pace, Workload, best_trial, trial_key, with_choices
from bihemi.hms.learning.trial.sample import noise_task
from bihemi.hms.learning.trial.trying import other_forms, stored_trial, try_forms, try_recipe
from bihemi.hms.learning.workload import competition_sized_labels, workload
from bihemi.hms.recipe import load_recipe
from bihemi.models.hemispheric import eeg1d
from bihemi.models.network import BipolarWindows
from bihemi.training.devices import CPU
from bihemi.training.parallel import run_in_own_process
from bihemi.training.run import Run
from tests.delivery.kernel.pretend import TRIAL


@pytest.fixture
def tried(project, monkeypatch):
    settings = project()
    monkeypatch.setattr(checks, "ON_CPU", checks.ON_CPU._replace(seconds=0))

    def run(*overrides, name="eeg1d-small"):
        recipe = load_recipe(name, ["batch_size=4", *overrides])
        return try_recipe(settings, recipe, read_train(settings.raw_data_dir), None, CPU)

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


def test_a_mirrored_pass_counts_in_the_workload_and_not_again_in_the_trials_pace(tried, monkeypatch):
    recipe = load_recipe("rawimage-b5", ["test_shifts_seconds=[0,1,2]"], check_model=False)
    work = workload(recipe, competition_sized_labels())
    assert (work.validation, work.out_of_fold) == (6 * 256, 6 * 21_360)
    assert trial_key(recipe) == trial_key(replace(recipe, test_mirrored=False))
    assert trial_key(recipe) != trial_key(replace(recipe, bandpass=replace(recipe.bandpass, kind="butterworth")))

    monkeypatch.delattr(BipolarWindows, "mirrored")
    trial = tried(name="rawimage-b5-small")
    assert trial.cpu_distance < 1e-4 and trial.moved_share == 1


def test_a_gradient_that_overflowed_and_waits_for_its_update_passes_the_checkpoints_check(tmp_path):
    recipe = load_recipe("eeg1d-small")
    run = Run(noise_task(recipe, 2)[0], recipe, CPU)
    run.parameters[0].grad = torch.full_like(run.parameters[0], math.nan)
    assert checks.check_checkpoint(run, recipe, tmp_path) > 0


LAYOUT, PLAIN, FAILED = {"memory_layout": "channels-last"}, {"tuned_blocks": False}, BihemiError("no engine")


def at(windows_a_second):
    return replace(TRIAL, pace=Pace(windows_a_second, 1))


@pytest.mark.parametrize(
    ("results", "kept"),
    [
        ((at(100), at(104), at(90)), {}),
        ((at(100), at(106), at(120)), LAYOUT),
        ((at(100), at(106), FAILED), PLAIN),
        ((at(100), FAILED, FAILED), {}),
        ((FAILED, at(1), at(2)), LAYOUT),
    ],
)
def test_the_quickest_form_is_kept_if_it_saves_a_twentieth_or_the_default_fails(results, kept):
    forms = [{}, PLAIN, LAYOUT]
    best = best_trial(list(zip(forms, results, strict=True)))
    assert (best.choices, best.pace) == (kept, results[forms.index(kept)].pace)
    assert [line.endswith("taken") for line in best.tuning] == [form == kept for form in forms]
    assert best_trial([({}, FAILED), (PLAIN, BihemiError("other"))]) is FAILED


def test_only_the_layout_and_the_plain_blocks_are_tried_and_no_key_that_the_user_set():
    assert other_forms(load_recipe("eeg1d")) == [PLAIN, LAYOUT]
    assert other_forms(load_recipe("mixnet")) == [PLAIN, {"memory_layout": "contiguous"}]
    assert other_forms(load_recipe("eeg1d", ["model.memory_layout=contiguous"])) == [PLAIN]
    assert with_choices(load_recipe("eeg1d"), {"compile": True}).compile is True  # as a stored trial may say


def test_the_default_form_is_remembered_before_another_is_tried(project, monkeypatch):
    settings, recipe, results = project(), load_recipe("eeg1d"), [replace(at(100), device=trying.describe(CPU))]
    monkeypatch.setattr(trying, "run_in_own_process", lambda *given: results.pop())
    with pytest.raises(IndexError):
        try_forms(settings, recipe, None, None, CPU)
    assert stored_trial(settings, recipe, CPU).pace.training == 100


def test_a_process_that_dies_or_hangs_costs_only_its_own_result():
    assert "was killed" in str(run_in_own_process(os._exit, 1, 60)) and "no answer in 1 s" in str(
        run_in_own_process(time.sleep, 60, 1)
    )
    assert run_in_own_process(abs, -2, 60) == 2


def test_a_dry_run_lists_the_jobs_with_their_hours(project, cli):
    settings = project()
    out = cli("train", "--recipe=eeg1d-small", "--folds=3", "--seeds=5,6", "--dry-run", "--settings", settings.file).out
    assert out.startswith("eeg1d-small, fold 3, seed 5: about 0.0") and "seed 6" in out
    first, second, total = map(float, re.findall(r"about ([\d.]+) hours", out))
    assert total == pytest.approx(first + second, abs=0.015) and "one after another on cpu" in out
    assert not settings.model_dir.exists()
