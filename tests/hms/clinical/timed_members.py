"""Tiny members on a clock that moves only when they predict, so that tests of time are exact and quick."""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch

from bihemi.api import classifying
from bihemi.cli import classify
from bihemi.hms.clinical import budget, costs, findings, run
from bihemi.hms.members.member import Member, member_name, member_path
from bihemi.hms.members.network import build_network
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.recipe import load_recipe
from tests.hms.tiny_network import tiny_network_for

WINDOW_SECONDS = {"eeg1d-small": 0.1, "canvas2d-small": 0.3}
FOLDS = 4


def add_member(model_dir, name, fold, seed=0):
    torch.manual_seed(100 * seed + fold + len(name))
    recipe = load_recipe(name)
    Member(member_path(model_dir, member_name(name, fold, 0)), recipe, name, fold, 0).save(build_network(recipe))


@contextmanager
def timed_members(model_dir):
    """Yield the clock. It has the seconds `now`, counts the `windows` predicted, and stops a run at `stop_at`."""
    clock = SimpleNamespace(now=0.0, windows=0, stop_at=float("inf"), slowness=1)
    clock.monotonic = clock.perf_counter = lambda: clock.now
    predict = Predictor.__call__

    def timed(self, clips, **options):
        if clock.now >= clock.stop_at:
            raise KeyboardInterrupt
        clock.now += len(clips) * WINDOW_SECONDS[self.name] * clock.slowness
        clock.windows += len(clips)
        return predict(self, clips, **options)

    with ExitStack() as stack:
        for name in WINDOW_SECONDS:
            stack.enter_context(tiny_network_for(load_recipe(name)))
            for fold in range(FOLDS):
                add_member(model_dir, name, fold)
        tiny_2d = type(build_network(load_recipe("canvas2d-small")))
        stack.enter_context(mock.patch.object(costs, "TrunkNetwork", tiny_2d))
        stack.enter_context(mock.patch.object(Predictor, "__call__", timed))
        for module in (budget, costs, findings, run, classify, classifying):
            stack.enter_context(mock.patch.object(module, "time", clock))
        yield clock
