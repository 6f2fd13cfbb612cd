"""Each full-size default learns a handful of real windows, through its own loss, optimiser and loop."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.measure import settings_in
from benchmarks.reference import reference_folder
from bihemi.cli.options import print_table
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.prepare import prepare
from bihemi.hms.learning.job import training_clips
from bihemi.hms.learning.vote_task import Step, VoteTask
from bihemi.hms.members.network import build_network, view_of
from bihemi.hms.recipe import DEFAULT_ENSEMBLE, load_recipe
from bihemi.storage.settings import load_settings
from bihemi.training.devices import usable_devices
from bihemi.training.run import Run
from bihemi.training.step import train_step

N_WINDOWS, MOST_UPDATES = 4, 30


def halved(losses: list[float]) -> bool:
    """Over three updates, since dropout and stochastic depth make a single one jump about."""
    return len(losses) > 3 and bool(np.mean(losses[-3:]) < losses[0] / 2)


def losses_of(name: str, settings_file: Path) -> list[float]:
    """From random weights, on one fixed batch of a window from each of four EEGs."""
    torch.manual_seed(0)
    recipe, settings, device = load_recipe(name), load_settings(settings_file), usable_devices()[0]
    prepare(settings, [recipe.preprocessing], with_test=False)
    labels = labels_with_folds(settings).unique("eeg_id", keep="first", maintain_order=True).head(N_WINDOWS)
    network, rows = build_network(recipe).train(), np.arange(N_WINDOWS)
    view = view_of(network, recipe)
    task = VoteTask(recipe, view, labels, training_clips(settings, labels, view), np.zeros(N_WINDOWS, bool))
    batch, schedule = task.batch(Step(rows, rows, 0), np.random.default_rng(0)), replace(task.stages[0], accumulate=1)
    assert batch is not None
    run = Run(network, schedule, device)
    losses: list[float] = []
    while len(losses) < MOST_UPDATES and not halved(losses):
        losses.append(train_step(run, task.loss, batch, schedule))
    return losses


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        settings = settings_in(Path(scratch), reference_folder("hms"))
        losses = {name: losses_of(name, settings) for name in sys.argv[1:] or DEFAULT_ENSEMBLE}
    rows = [[name, len(each), each[0], float(np.mean(each[-3:]))] for name, each in losses.items()]
    print_table(["recipe", "updates", "first loss", "mean of the last three"], rows, 3)
    if stuck := [name for name, each in losses.items() if not halved(each)]:
        sys.exit(f"error: the loss of {', '.join(stuck)} did not halve in {MOST_UPDATES} updates")


if __name__ == "__main__":
    main()
