"""`make bench`: each piece of work beside its plain baseline, with a check that both give the same result.

Every measurement has a process of its own, since bihemi changes how its process keeps freed memory.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.measure import bihemi, clear_cache, python, repeated_competition, settings_in
from benchmarks.reference import reference_folder
from bihemi.cli.options import print_table
from bihemi.dsp.conditioning import Preprocessing
from bihemi.dsp.montage import ELECTRODES
from bihemi.files.settings import load_settings
from bihemi.hms.data import cache

N_RECORDINGS = 1000


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def conditioning(settings: Path, plain: bool) -> tuple[float, Any]:
    from benchmarks.baselines import plain_condition

    def one(path: Path) -> np.ndarray:
        if plain:
            signal, quality = plain_condition(pl.read_parquet(path, columns=list(ELECTRODES)).to_numpy().T)
            return np.r_[signal[:, ::97], quality[:, ::97]]
        signal, quality = cache.unpack(cache.condition_file(path, Preprocessing()), Preprocessing())
        return np.r_[signal[:, ::97], quality[:, ::97] / cache.QUALITY_STEPS]

    files = sorted(reference_folder("hms").glob("*_eegs/*.parquet"))
    seconds, samples = best_of(20, lambda: [one(path) for path in files])
    return seconds / len(files), np.hstack(samples)


def reading(settings: Path, plain: bool) -> tuple[float, Any]:
    files = list(load_settings(settings).raw_data_dir.glob("*/*.parquet"))
    return best_of(3, lambda: sum(len(pl.read_parquet(path)) for path in files))


def task_for(settings: Path, name: str, plain: bool) -> tuple[Any, Any]:
    import torch

    from benchmarks.baselines import plain_network
    from bihemi.hms.data.windows import cut_windows
    from bihemi.hms.learning.job import labels_with_folds, training_clips
    from bihemi.hms.learning.vote_task import VoteTask
    from bihemi.hms.members.networks import build_network, view_of
    from bihemi.hms.members.recipe_loading import load_recipe

    torch.manual_seed(0)
    recipe, paths = (
        load_recipe(name, ["model.gradient_checkpointing=false"] * (name == "canvas2d")),
        load_settings(settings),
    )
    network, labels = build_network(recipe), labels_with_folds(paths)
    view = view_of(network, recipe)
    clips = training_clips(paths, labels, view)
    # With its initial statistics a network's output hardly depends on its input, and agreement would mean little.
    torch.optim.swa_utils.update_bn([[cut_windows(clips[:40:10], view)]], network)
    return plain_network(network) if plain else network, VoteTask(
        recipe, view, labels, clips, np.zeros(len(labels), bool)
    )


def batches(settings: Path, plain: bool) -> tuple[float, Any]:
    from bihemi.training.devices import keep_freed_memory

    keep_freed_memory()  # as the training loop does
    task, rng = task_for(settings, "eeg1d", False)[1], np.random.default_rng(0)
    seconds, windows = best_of(5, lambda: sum(len(task.batch(item, rng)[0]) for item in task.plan(0, rng)))
    return seconds / windows, 0


def _prediction(settings: Path, name: str, plain: bool) -> tuple[float, Any]:
    from benchmarks.baselines import plain_prediction
    from bihemi.hms.data.windows import cut_windows
    from bihemi.hms.members.predictor import Predictor
    from bihemi.training.devices import CPU

    network, task = task_for(settings, name, plain)
    predict = (
        (lambda clips: plain_prediction(network, cut_windows(clips, task.view)))
        if plain
        else Predictor(network, task.recipe, [CPU])
    )
    seconds, logits = best_of(2, lambda: predict(task.clips[:32]))
    return seconds / 32, logits


def eeg1d_prediction(settings: Path, plain: bool) -> tuple[float, Any]:
    return _prediction(settings, "eeg1d", plain)


def canvas2d_prediction(settings: Path, plain: bool) -> tuple[float, Any]:
    return _prediction(settings, "canvas2d", plain)


def eeg1d_step(settings: Path, plain: bool) -> tuple[float, Any]:
    import torch

    from bihemi.training.devices import CPU
    from bihemi.training.loop import start_run, train_step

    network, task = task_for(settings, "eeg1d", plain)
    recipe, batch, losses = task.recipe, task.batch((np.arange(32), False), np.random.default_rng(0)), []
    if plain:
        optimizer = torch.optim.AdamW(
            network.parameters(), recipe.learning_rate, eps=recipe.adam_eps, weight_decay=recipe.weight_decay
        )
    else:
        run = start_run(network, recipe, CPU)

    def step() -> None:
        if plain:
            loss = task.loss(network, batch)
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
        else:
            loss = train_step(run, network, task, batch, CPU, "auto")
        losses.append(loss.item())

    return best_of(2, step)[0] / 32, losses


def measure(work: str, settings: Path, plain: bool, one_thread: bool) -> tuple[float, np.ndarray]:
    seconds, result = json.loads(
        python("-m", "benchmarks.speed", work, settings, int(plain), one_thread=one_thread).out
    )
    return seconds, np.array(result)


def main() -> None:
    rows: list[list[object]] = []

    def note(work: str, baseline: str, ours: str, ratio: float, target: str, met: bool) -> None:
        rows.append([work, baseline, ours, ratio, target, "met" if met else "MISSED"])
        print(*rows[-1], sep=" | ", file=sys.stderr)

    def compare(title: str, work: str, target: float, tolerance: float, one_thread: bool = False) -> None:
        (plain, expected), (ours, found) = (measure(work, settings, is_plain, one_thread) for is_plain in (True, False))
        np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance, err_msg=title)
        note(
            title,
            f"{1000 * plain:.1f} ms",
            f"{1000 * ours:.1f} ms",
            plain / ours,
            f"{target:g}x faster",
            plain / ours >= target,
        )

    with tempfile.TemporaryDirectory() as scratch:
        settings = settings_in(Path(scratch), repeated_competition(Path(scratch, "raw"), N_RECORDINGS))
        compare("read, condition and CQF, one core", "conditioning", 5, 1e-3, one_thread=True)
        times, contents = [], []
        for jobs in (2, 1) * 3:  # the best of three, since writing to a fresh page cache varies a lot
            clear_cache(settings)
            times.append(bihemi("prepare", "--jobs", jobs, "--settings", settings, one_thread=True).seconds)
            contents.append([path.read_bytes() for path in sorted(Path(scratch).rglob("*.npy"))[::50]])
        assert contents[1] == contents[2]
        read, two, one = measure("reading", settings, True, True)[0], min(times[0::2]), min(times[1::2])
        note(
            "prepare against reading only, one core",
            f"{read:.1f} s",
            f"{one:.1f} s",
            one / read,
            "at most 4x",
            one / read <= 4,
        )
        note(
            "prepare on one worker against two",
            f"{one:.1f} s",
            f"{two:.1f} s",
            one / two,
            "1.7x faster",
            one / two >= 1.7,
        )
        rate = 1 / measure("batches", settings, False, True)[0]
        note("eeg1d batches, one core", "810 /s (RTX 4090)", f"{rate:.0f} /s", rate / 810, "2,500 /s", rate >= 2500)
        compare("eeg1d prediction, per window", "eeg1d_prediction", 4, 1e-3)
        compare("eeg1d training step, per window", "eeg1d_step", 1.5, 5e-3)
        compare("canvas2d prediction, per window", "canvas2d_prediction", 1.5, 2e-3)
    print_table(["work", "baseline", "bihemi", "ratio", "target", ""], rows, 2)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        seconds, result = globals()[sys.argv[1]](Path(sys.argv[2]), bool(int(sys.argv[3])))
        print(json.dumps([seconds, np.asarray(result).tolist()]))
