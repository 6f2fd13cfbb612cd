import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from bihemi.hms.learning.pretraining import ContrastiveTask, build_contrastive
from bihemi.hms.learning.trial.sample import noise_task
from bihemi.hms.learning.vote_task import Step
from bihemi.hms.recipe import Recipe, load_recipe
from bihemi.training.config import Schedule
from bihemi.training.loop import fit, shuffled_batches
from bihemi.training.run import Run
from bihemi.training.step import update

NEWER = [f"{name}-small" for name in ("spec2d", "ablation2d", "vipeegnet", "mixnet", "squeezeformer")]
SCHEDULE = Schedule(epochs=4, batch_size=8, learning_rate=0.05)


class Line:
    def __init__(self, validation_losses=()):
        self.validation_losses, self.weights = list(validation_losses), []

    def plan(self, epoch, rng):
        return shuffled_batches(np.arange(40), 8, rng)

    def batch(self, item, rng):
        return (torch.tensor(rng.normal(size=(len(item), 2)), dtype=torch.float32),)

    def loss(self, model, batch, stage):
        return (model(batch[0]).float() - batch[0].sum(dim=1, keepdim=True)).square().mean()

    def validate(self, model, device):
        self.weights.append(model[0].weight.clone())
        return {"validation_loss": self.validation_losses.pop(0)} if self.validation_losses else {}


def run(task, schedule=SCHEDULE, **options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 16), nn.Dropout(0.1), nn.Linear(16, 1))
    return model, fit(model, task, schedule, name="line", seed=0, **options)


@pytest.fixture
def rates(monkeypatch):
    seen, step = [], torch.optim.AdamW.step
    monkeypatch.setattr(torch.optim.AdamW, "step", lambda self: (seen.append(self.param_groups[0]["lr"]), step(self)))
    return seen


def test_the_rate_falls_along_a_cosine_step_by_step(rates):
    run(Line())
    assert rates == pytest.approx([0.05 * (1 + math.cos(math.pi * step / 20)) / 2 for step in range(20)])


def test_a_plateau_halves_the_rate_stops_and_keeps_the_best(rates):
    task = Line([3, 1, 2, 2, 2, 2, 2, 0])
    model, history = run(task, replace(SCHEDULE, epochs=50, decay="plateau", halve_after=2, stop_after=5))
    assert len(history) == 7
    assert rates[::5] == [0.05] * 4 + [0.025] * 2 + [0.0125]
    assert torch.equal(model[0].weight, task.weights[1])


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_every_precision_learns_and_resumes_exactly(tmp_path, precision):
    def interrupt(history):
        if len(history) == 2:
            raise KeyboardInterrupt

    schedule = replace(SCHEDULE, precision=precision)
    whole, history = run(Line(), schedule)
    assert history[-1]["loss"] < history[0]["loss"] / 2
    with pytest.raises(KeyboardInterrupt):
        run(Line(), schedule, checkpoint=tmp_path / "c", on_epoch=interrupt)
    task = Line()
    assert torch.equal(run(task, schedule, checkpoint=tmp_path / "c")[0][0].weight, whole[0].weight)
    assert len(task.weights) == 2


def test_a_warm_up_rises_straight_and_the_cosine_ends_at_the_final_rate(rates):
    run(Line(), replace(SCHEDULE, warmup_epochs=1, final_learning_rate=0.01))
    falling = [0.01 + 0.02 * (1 + math.cos(math.pi * step / 15)) for step in range(15)]
    assert rates == pytest.approx([0.01, 0.02, 0.03, 0.04, 0.05, *falling])


class Slope(Line):
    """The gradient of batch n is n, on one weight."""

    def plan(self, epoch, rng):
        return range(5 * epoch + 1, 5 * epoch + 6)

    def batch(self, item, rng):
        return (torch.tensor(float(item)),)

    def loss(self, model, batch, stage):
        return model[2].bias.sum() * batch[0]


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_accumulation_averages_across_epochs_and_clipping_limits_the_mean(monkeypatch, precision):
    seen, step = [], torch.optim.AdamW.step

    def watched(self):
        scale = getattr(self, "grad_scale", None) or 1
        seen.append(float(self.param_groups[0]["params"][-1].grad / scale))
        step(self)

    monkeypatch.setattr(torch.optim.AdamW, "step", watched)
    run(Slope(), replace(SCHEDULE, accumulate=3, clip_norm=12, precision=precision))
    assert seen == pytest.approx([2, 5, 8, 11, 12, 12])


def test_a_run_too_short_for_one_update_still_makes_it(rates):
    run(Line(), replace(SCHEDULE, accumulate=21))
    assert len(rates) == 1


def test_keras_eps_gives_keras_update():
    schedule = replace(SCHEDULE, epochs=1, adam_eps=0.5, keras_eps=True, weight_decay=0.004, final_learning_rate=0.05)
    torch.manual_seed(0)
    weight, first, second = nn.Sequential(nn.Linear(2, 16), nn.Linear(16, 1))[1].bias.item(), 0, 0
    for t in range(1, 6):
        first, second = 0.9 * first + 0.1 * t, 0.999 * second + 0.001 * t**2
        weight -= 0.05 * 0.004 * weight + 0.05 * math.sqrt(1 - 0.999**t) / (1 - 0.9**t) * first / (second**0.5 + 0.5)
    assert run(Slope(), schedule)[0][2].bias.item() == pytest.approx(weight, abs=1e-6)


STAGED = Recipe(
    epochs=4,
    name="line",
    model={"name": "none"},
    accumulate=3,
    keras_eps=True,
    stages={"late": {"start": 0.5, "learning_rate": 0.5, "weight_decay": 0.1, "accumulate": 2}},
)


def test_a_stage_has_its_own_rates_and_a_fresh_optimiser(monkeypatch):
    seen, step = [], torch.optim.AdamW.step
    monkeypatch.setattr(
        torch.optim.AdamW, "step", lambda self: (seen.append((self.param_groups[0]["lr"], not self.state)), step(self))
    )
    run(Line(), STAGED)
    cosine = [(1 + math.cos(math.pi * step / 10)) / 2 for step in range(10)]
    assert [rate for rate, _ in seen] == pytest.approx([1e-3 * x for x in cosine[2::3]] + [x / 2 for x in cosine[1::2]])
    assert [index for index, (_, fresh) in enumerate(seen) if fresh] == [0, 3]


@pytest.mark.parametrize("after", [1, 2, 3])
def test_stages_and_half_made_updates_resume_exactly(tmp_path, after):
    with pytest.raises(ZeroDivisionError):
        run(Line(), STAGED, checkpoint=tmp_path / "c", on_epoch=lambda history: 1 / (len(history) - after))
    assert torch.equal(run(Line(), STAGED, checkpoint=tmp_path / "c")[0][0].weight, run(Line(), STAGED)[0][0].weight)


def test_vipeegnets_filters_start_as_taps_and_stay_weighted_means():
    recipe = load_recipe("vipeegnet-small", ["epochs=1"])
    network, task = noise_task(recipe, 4)
    taps = torch.eye(10).repeat(3, 1)[:, None]
    assert torch.equal(network.filters, taps)
    task.validate = lambda *arguments: {}
    fit(network, task, recipe, name="v", seed=0)
    assert network.filters.min() >= 0 < (network.filters - taps).abs().min()
    assert torch.allclose(network.filters.sum(dim=-1), torch.ones(30, 1))


def test_a_compiler_that_fails_is_reported_and_changes_nothing(monkeypatch, caplog):
    def broken(*inputs):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda model: broken)
    assert torch.equal(run(Line(), replace(SCHEDULE, compile=True))[0][0].weight, run(Line())[0][0].weight)
    assert caplog.text.count("no C++ compiler") == 1


@pytest.mark.parametrize("n_rows", [1, 2, 9, 12, 33])
def test_batches_hold_every_row_once_and_none_alone(n_rows):
    batches = shuffled_batches(np.arange(n_rows), 8, np.random.default_rng(0))
    assert sorted(np.concatenate(batches)) == list(range(n_rows))
    assert min(map(len, batches)) >= min(2, n_rows)


@pytest.mark.parametrize("name", ["eeg1d-small", "canvas2d-small", "scalogram-small", "pretraining", *NEWER])
def test_a_step_stays_on_its_device_and_the_model_never_waits_for_it(name):
    """Fake tensors refuse to mix devices, and meta tensors have no value for the host to read."""
    recipe, meta = load_recipe(name.replace("pretraining", "eeg1d-small")), torch.device("meta")
    if name == "pretraining":
        network, task, batch = (
            build_contrastive(recipe),
            ContrastiveTask(recipe, []),
            (torch.randn(4, 128), torch.rand(4, 128)),
        )
    else:
        network, task = noise_task(recipe, 4)
        batch = task.batch(Step(np.arange(4), np.arange(4), 0), np.random.default_rng(0))
    run = Run(network, recipe, meta)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert task.loss(network, tuple(tensor.to(meta) for tensor in batch), recipe).device == meta
    task.loss(network, tuple(tensor.to(meta) for tensor in batch), recipe).backward()
    update(run, recipe)
    assert len(run.optimizer.state) == sum(parameter.requires_grad for parameter in network.parameters())


def test_a_second_parameter_group_follows_the_schedule_at_its_own_multiple_and_resumes(monkeypatch, tmp_path):
    seen, adamw = [], torch.optim.AdamW

    class TwoGroups(adamw):
        def __init__(self, parameters, lr, **options):
            own = {"params": parameters[1:], "lr": lr / 8, "weight_decay": 0.25}
            super().__init__([{"params": parameters[:1]}, own], lr=lr, **options)

        def step(self):
            seen.append([[group[key] for key in ("lr", "eps", "weight_decay")] for group in self.param_groups])
            super().step()

    monkeypatch.setattr(torch.optim, "AdamW", TwoGroups)
    whole = run(Line(), STAGED)[0]
    (rates, eps, decays), (own_rates, own_eps, own_decays) = np.transpose(seen, (1, 2, 0)).tolist()
    assert len(set(rates)) == len(seen) and own_rates == [rate / 8 for rate in rates] and own_eps == eps
    assert (set(decays), set(own_decays)) == ({STAGED.weight_decay, 0.1}, {0.25})
    with pytest.raises(ZeroDivisionError):
        run(Line(), STAGED, checkpoint=tmp_path / "c", on_epoch=lambda history: 1 / (len(history) - 3))
    torch.testing.assert_close(
        run(Line(), STAGED, checkpoint=tmp_path / "c")[0].state_dict(), whole.state_dict(), rtol=0, atol=0
    )
