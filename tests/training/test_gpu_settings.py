"""Float32 is never TF32 while bihemi computes, and a caller gets its own settings back."""

import pytest
import torch

from bihemi.hms.learning.trial import checks
from bihemi.hms.learning.trial.sample import noise_task
from bihemi.hms.recipe import load_recipe
from bihemi.training.devices import CPU, gpu_settings
from bihemi.training.run import Run
from tests.hms.tiny_network import TinyNetwork, tiny_network_for

CUDNN = torch.backends.cudnn
OPERATORS = (CUDNN.conv, CUDNN.rnn, torch.backends.cuda.matmul)
CALLERS = {
    "nothing": lambda: None,
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "matmul alone": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "conv alone": lambda: setattr(CUDNN.conv, "fp32_precision", "ieee"),
    "benchmark": lambda: setattr(CUDNN, "benchmark", True),
}


def older_switches():
    found = []
    for read in (lambda: CUDNN.allow_tf32, torch.get_float32_matmul_precision):
        try:
            found.append(read())
        except RuntimeError:
            found.append("unreadable")
    return found


def all_settings():
    precisions = [each.fp32_precision for each in (*OPERATORS, torch.backends.mkldnn.matmul)]
    return [*precisions, *older_switches(), CUDNN.benchmark]


@pytest.fixture(autouse=True)
def fresh_settings():
    yield
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = "none"
    torch.backends.mkldnn.matmul.fp32_precision = "none"
    CUDNN.allow_tf32 = True
    CUDNN.benchmark = False


@pytest.mark.parametrize("caller", CALLERS)
def test_the_callers_settings_come_back_even_after_an_error(caller):
    CALLERS[caller]()
    before = all_settings()
    with pytest.raises(KeyError), gpu_settings(benchmark=False):
        during = all_settings()
        raise KeyError
    assert during[:4] == ["ieee"] * 4 and during[-1] is False
    assert "unreadable" in before or during[4:6] == [False, "highest"]
    assert all_settings() == before


def test_a_trial_trains_with_the_search_for_algorithms_and_predicts_without_it(tmp_path, monkeypatch):
    seen = set()
    forward = TinyNetwork.forward

    def note(what):
        seen.add((what, CUDNN.benchmark, *{each.fp32_precision for each in OPERATORS}))

    def noting_forward(self, windows):
        logits = forward(self, windows)
        if self.training:
            note("forward")
            logits.register_hook(lambda gradient: note("backward"))
        elif len(logits) > 1:  # the probe and the plain network are given one window at a time
            note("prediction")
        return logits

    monkeypatch.setattr(TinyNetwork, "forward", noting_forward)
    torch.set_float32_matmul_precision("high")
    CUDNN.benchmark = True
    before = all_settings()
    recipe = load_recipe("eeg1d-small")
    with tiny_network_for(recipe):
        network, task = noise_task(recipe, 4)
        run = Run(network, recipe, CPU)
        checks.time_steps(run, task, 0, 4, checks.ON_CPU._replace(seconds=0))
        checks.check_prediction(run, task, tmp_path, 2)
    assert seen == {("forward", True, "ieee"), ("backward", True, "ieee"), ("prediction", False, "ieee")}
    assert all_settings() == before
