"""Overflow in half precision, a full GPU and a failing compiler, all brought about by hooks on a CPU."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from bihemi import BihemiError
from bihemi.training.config import Schedule
from bihemi.training.loop import fit

SCHEDULE = Schedule(epochs=4, batch_size=8, learning_rate=0.05, precision="fp16")


class Line:
    """Batches are numbered through the run. `trouble` is given each one's number and the model's input."""

    def __init__(self, trouble=lambda number, x: x, left_out=(), n_batches=5):
        self.trouble, self.left_out, self.n_batches = trouble, left_out, n_batches

    def plan(self, epoch, rng):
        return range(self.n_batches * epoch, self.n_batches * (epoch + 1))

    def batch(self, item, rng):
        x = torch.tensor(rng.normal(size=(8, 2)), dtype=torch.float32)
        return None if item in self.left_out else (x, torch.tensor(item))

    def loss(self, model, batch, stage):
        x, number = batch
        return (model(self.trouble(int(number), x)).float() - x.sum(dim=1, keepdim=True)).square().mean() / 100

    def validate(self, model, device):
        return {}


def new_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 16), nn.BatchNorm1d(16), nn.Linear(16, 1))


def run(task, schedule=SCHEDULE, model=None, **options):
    model = model or new_model()
    history = fit(model, task, schedule, name="line", seed=0, **options)
    return model.state_dict(), history


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def in_half():
    return torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu") == torch.float16


def overflowing(chosen):
    """The first layer's output is infinite in fp16, and large but finite in fp32."""
    return lambda number, x: x * 1e6 if chosen(number) and in_half() else x


def with_broken_gradients(from_call=0):
    model, calls = new_model(), []

    def hook(module, inputs, output):
        calls.append(None)
        if in_half() and len(calls) > from_call:
            output.register_hook(lambda gradient: gradient * math.inf)

    model[0].register_forward_hook(hook)
    return model


@pytest.mark.parametrize("precision", ["fp16", "bf16", "fp32"])
@pytest.mark.parametrize("accumulate", [1, 3])
def test_a_rare_bad_batch_costs_only_itself(precision, accumulate, caplog):
    schedule = replace(SCHEDULE, precision=precision, accumulate=accumulate)
    weights, history = run(Line(lambda number, x: x * math.inf if number == 7 else x), schedule)
    expected, without = run(Line(left_out=[7]), schedule)
    assert_same(weights, expected)  # batch norm's statistics and count among them
    assert [epoch["loss"] for epoch in history] == [epoch["loss"] for epoch in without]
    assert [epoch.get("bad_batches") for epoch in history] == [None, 1, None, None]
    assert "epoch 2 skipped 1 batch" in caplog.text


def test_without_a_scaler_a_bad_gradient_costs_only_its_batch():
    model, schedule, calls = new_model(), replace(SCHEDULE, precision="bf16"), iter(range(99))
    model[0].weight.register_hook(lambda gradient: gradient * math.inf if next(calls) == 7 else gradient)
    assert_same(run(Line(), schedule, model)[0], run(Line(left_out=[7]), schedule)[0])


def test_the_updates_that_the_scaler_skips_are_counted():
    model, calls = new_model(), iter(range(99))
    model[0].weight.register_hook(lambda gradient: gradient * math.inf if next(calls) in (5, 9) else gradient)
    assert [epoch.get("skipped_updates") for epoch in run(Line(), model=model)[1]] == [None, 2, None, None]


@pytest.mark.parametrize("n_batches", [1, 40])
def test_gradients_that_are_never_finite_stop_a_chosen_precision(n_batches, tmp_path):
    with pytest.raises(BihemiError, match="epoch 1, the gradients are not finite.*you chose precision=fp16"):
        run(Line(n_batches=n_batches), model=with_broken_gradients(), checkpoint=tmp_path / "c")
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize("n_batches", [1, 5])
def test_bad_batches_that_persist_stop_a_chosen_precision(n_batches):
    with pytest.raises(BihemiError, match="epoch 2, the loss .* not finite in 3 batches.*you chose precision=fp16"):
        run(Line(overflowing(lambda number: number >= n_batches), n_batches=n_batches))


@pytest.mark.parametrize("fault", ["loss", "gradients"])
def test_auto_goes_on_from_the_last_checkpoint_in_a_safer_precision(half_by_default, fault, tmp_path, caplog):
    def stop_after(n):
        return {"on_epoch": lambda history: 1 / (len(history) - n), "checkpoint": tmp_path / str(n)}

    def faulty():
        if fault == "loss":
            return {"task": Line(overflowing(lambda number: number >= 11))}
        return {"task": Line(), "model": with_broken_gradients(from_call=10)}

    auto = replace(SCHEDULE, precision="auto")
    weights, history = run(schedule=auto, **faulty())
    assert [epoch.get("precision") for epoch in history] == [None, None, "fp32", "fp32"]
    assert "beginning that epoch again in fp32 instead of fp16" in caplog.text

    with pytest.raises(ZeroDivisionError):
        run(Line(), **stop_after(2))
    assert_same(weights, run(Line(), replace(SCHEDULE, precision="fp32"), checkpoint=tmp_path / "2")[0])

    with pytest.raises(ZeroDivisionError):
        run(schedule=auto, **faulty(), **stop_after(3))
    assert_same(weights, run(Line(), auto, checkpoint=tmp_path / "3")[0])  # it resumes in the safer one


def test_a_loss_that_is_not_finite_in_any_precision_stops_the_job(half_by_default):
    with pytest.raises(BihemiError, match="line: in epoch 1, the loss .* in full precision; lower learning_rate"):
        run(Line(lambda number, x: x * np.nan), replace(SCHEDULE, precision="auto"))


def failing_once(error, at_call):
    """A hook for the first layer's gradient, by when the later layers have theirs."""
    calls = iter(range(99))

    def hook(gradient):
        if next(calls) == at_call:
            raise error

    return hook


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("FIND was unable to find an engine to execute this computation"),
        RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
    ],
)
def test_out_of_memory_checkpoints_more_and_repeats_the_step(caplog, error):
    schedule, model = replace(SCHEDULE, accumulate=2), new_model()
    model[0].weight.register_hook(failing_once(error, 3))
    model.checkpoint_more = lambda: True
    assert_same(run(Line(), schedule, model)[0], run(Line(), schedule)[0])
    assert "more gradient checkpointing" in caplog.text


def test_a_compiler_that_fails_in_the_backward_pass_changes_nothing(monkeypatch, caplog):
    monkeypatch.setattr(torch, "compile", lambda model: lambda x: model(x))
    model = new_model()
    model[0].weight.register_hook(failing_once(RuntimeError("no Triton"), 0))
    assert_same(run(Line(), replace(SCHEDULE, compile=True), model)[0], run(Line())[0])
    assert caplog.text.count("torch.compile failed (no Triton)") == 1
