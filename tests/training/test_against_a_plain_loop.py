"""`fit` learns what a plain PyTorch loop learns from the same batches, and draws anew at every step."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from bihemi.hms.recipe import Recipe
from bihemi.training.config import Schedule
from bihemi.training.loop import fit

N_STEPS = 4


class Recorder:
    """A regression that notes what the loop draws, and in what state it hands over the model."""

    def __init__(self):
        self.plans, self.batches, self.noises, self.stages, self.modes = [], [], [], [], set()

    def plan(self, epoch, rng):
        self.plans.append(rng.random())
        return range(N_STEPS)

    def batch(self, item, rng):
        return (torch.tensor(rng.normal(size=(8, 3))),)

    def loss(self, model, batch, stage):
        self.batches.append(batch[0])
        self.noises.append(torch.rand((), dtype=torch.float64).item())  # as dropout draws
        self.stages.append(stage.learning_rate)
        self.modes.add(("loss", model.training))
        return squared_error(model, batch[0])

    def validate(self, model, device):
        self.modes.add(("validate", model.training))
        return {}


def squared_error(model, x):
    return (model(x) - x.prod(dim=1, keepdim=True)).square().mean()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 1)).double()


def rate_at(step, epochs, keys):
    warm, total = min(keys["warmup_epochs"], epochs - 1) * N_STEPS, epochs * N_STEPS
    if step < warm:
        return keys["learning_rate"] * (step + 1) / warm
    high, low = keys["learning_rate"], keys["final_learning_rate"]
    return low + (high - low) * (1 + math.cos(math.pi * (step - warm) / (total - warm))) / 2


def plain_stage(model, batches, keys, eps):
    """Train `model` on one stage's batches, and return their losses."""
    optimizer, losses = torch.optim.AdamW(model.parameters(), eps=eps, weight_decay=keys["weight_decay"]), []
    optimizer.zero_grad()
    for step, x in enumerate(batches):
        loss = squared_error(model, x)
        losses.append(loss.item())
        (loss / keys["accumulate"]).backward()
        if (step + 1) % keys["accumulate"] == 0:
            nn.utils.clip_grad_norm_(model.parameters(), keys["clip_norm"] or math.inf)
            optimizer.param_groups[0]["lr"] = rate_at(step, len(batches) // N_STEPS, keys)
            optimizer.step()
            optimizer.zero_grad()
    return losses


STAGE = st.fixed_dictionaries(
    {
        "learning_rate": st.sampled_from([0.1, 0.03]),
        "final_learning_rate": st.sampled_from([0.01, 0.0]),
        "warmup_epochs": st.integers(0, 2),
        "weight_decay": st.sampled_from([0.3, 0.0]),
        "accumulate": st.integers(1, 3),
        "clip_norm": st.sampled_from([0.0, 0.5]),
    }
)


@settings(max_examples=15)
@given(STAGE, STAGE, st.integers(1, 3), st.sampled_from([1e-2, 1e-4]))
def test_two_stages_give_the_weights_and_losses_of_a_plain_loop(first, second, change_at, eps):
    stages = {"second": second | {"start": change_at / 4}}
    recipe = Recipe(name="plain", model={"name": "none"}, epochs=4, adam_eps=eps, stages=stages, **first)
    model, task, edge = network(), Recorder(), change_at * N_STEPS
    plain = copy.deepcopy(model)
    history = fit(model, task, recipe, name="plain", seed=0)
    losses = plain_stage(plain, task.batches[:edge], first, eps) + plain_stage(plain, task.batches[edge:], second, eps)
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=1e-4, atol=1e-5)
    assert [epoch["loss"] for epoch in history] == pytest.approx(np.reshape(losses, (4, -1)).mean(axis=1), rel=1e-4)
    assert task.stages == [first["learning_rate"]] * edge + [second["learning_rate"]] * (4 * N_STEPS - edge)
    assert task.modes == {("loss", True), ("validate", False)} and not model.training


def test_no_two_steps_epochs_or_seeds_share_their_draws():
    draws = []
    for seed in (0, 1, 2, 0):
        task = Recorder()
        fit(network(), task, Schedule(epochs=3), name="plain", seed=seed)
        draws.append([*task.plans, *task.noises, *(batch[0, 0].item() for batch in task.batches)])
    *different, repeated = draws
    assert len(np.unique(different)) == 3 * 3 * (1 + 2 * N_STEPS)
    assert repeated == different[0]
