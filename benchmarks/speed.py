"""`make bench`: each piece of work beside its plain baseline, with a check that both give the same result.

Every measurement has a process of its own, since bihemi changes how its process keeps freed memory.
"""

import json
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.measure import bihemi, clear_cache, python, repeated_competition, settings_in
from benchmarks.reference import reference_folder
from bihemi.cli.options import print_table
from bihemi.dsp.conditioning import Preprocessing
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data import cache
from bihemi.hms.inputs.electrodes import QUALITY_STEPS, unpack
from bihemi.storage.settings import load_settings
from bihemi.training.allocator import keep_freed_memory

N_RECORDINGS = 1000
NEWER = ("spec2d", "vipeegnet", "mixnet", "squeezeformer")
PREDICTED = {
    "eeg1d": 32,
    "canvas2d": 16,
    "spec2d": 32,
    "vipeegnet": 16,
    "mixnet": 4,
    "squeezeformer": 16,
}  # in one batch
TRAINED = {"vipeegnet": 8, "eeg1d": 8, "squeezeformer": 8, "spec2d": 8, "mixnet": 2}  # in one batch
TOLERANCES = {"eeg1d": 1e-3, "canvas2d": 2e-3}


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
        signal, quality = unpack(cache.encode_file(path, Preprocessing()), Preprocessing())
        return np.r_[signal[:, ::97], quality[:, ::97] / QUALITY_STEPS]

    files = sorted(reference_folder("hms").glob("*_eegs/*.parquet"))
    seconds, samples = best_of(20, lambda: [one(path) for path in files])
    return seconds / len(files), np.hstack(samples)


def reading(settings: Path, plain: bool) -> tuple[float, Any]:
    files = list(load_settings(settings).raw_data_dir.glob("*/*.parquet"))
    return best_of(3, lambda: sum(len(pl.read_parquet(path)) for path in files))


def task_for(
    settings: Path, name: str, plain: bool, calibrated: bool = True, keys: Sequence[str] = ()
) -> tuple[Any, Any]:
    import torch

    from benchmarks.baselines import plain_network
    from bihemi.hms.data.folds import labels_with_folds
    from bihemi.hms.inputs import cut_windows
    from bihemi.hms.learning.job import training_clips
    from bihemi.hms.learning.vote_task import VoteTask
    from bihemi.hms.members.network import build_network, view_of
    from bihemi.hms.recipe import load_recipe

    torch.manual_seed(0)
    recipe, paths = load_recipe(name, list(keys)), load_settings(settings)
    network, labels = build_network(recipe), labels_with_folds(paths)
    view = view_of(network, recipe)
    clips = training_clips(paths, labels, view)
    # With its initial statistics a network's output hardly depends on its input, and agreement would mean little.
    if calibrated:
        with torch.no_grad():
            torch.optim.swa_utils.update_bn([[cut_windows(clips[:40:10], view)]], network)
    return plain_network(network) if plain else network, VoteTask(
        recipe, view, labels, clips, np.zeros(len(labels), bool)
    )


def batches(settings: Path, plain: bool, name: str) -> tuple[float, Any]:
    """Augmented windows. The plain loader draws the same variations, and the first batch's signal is compared."""
    from benchmarks.baselines import plain_bipolar_window, plain_spec2d_window
    from bihemi.hms.data.labels import EEG_OFFSET

    keep_freed_memory()  # as the training loop does
    task, raw = task_for(settings, name, False, False)[1], load_settings(settings).raw_data_dir
    stream = task.view.preprocessing.stream

    def plain_batch(step: Any, rng: np.random.Generator) -> tuple[np.ndarray]:
        windows = []
        for row in task.labels[step.rows].iter_rows(named=True):
            eeg, spectrogram = (raw / f"train_{kind}s/{row[f'{kind}_id']}.parquet" for kind in ("eeg", "spectrogram"))
            start, variation = round(200 * row[EEG_OFFSET]), task.kind.draw_variation(task.stages[0].augment, rng)
            windows.append(
                plain_bipolar_window(eeg, start, task.view, variation)
                if stream == "bipolar"
                else plain_spec2d_window(eeg, spectrogram, start, task.view, variation)
            )
        return (np.stack(windows),)

    def load(step: Any, seed: int) -> Any:
        return (plain_batch if plain else task.batch)(step, np.random.default_rng(seed))[0]

    plan = task.plan(0, np.random.default_rng(0))[: 256 // task.stages[0].batch_size]
    seconds, windows = best_of(3, lambda: sum(len(load(step, seed)) for seed, step in enumerate(plan)))
    return seconds / windows, np.asarray(load(plan[0], 0))[..., ::97]


def prediction(settings: Path, plain: bool, name: str) -> tuple[float, Any]:
    from benchmarks.baselines import plain_prediction
    from bihemi.hms.inputs import cut_windows
    from bihemi.hms.members.predictor import Predictor
    from bihemi.training.devices import CPU

    network, task = task_for(settings, name, plain)
    predict = (
        (lambda clips: plain_prediction(network, cut_windows(clips, task.view)))
        if plain
        else Predictor(network, task.recipe, [CPU])
    )
    clips = task.clips[: PREDICTED[name]]
    seconds, logits = best_of(2, lambda: predict(clips))
    return seconds / len(clips), logits


def training(settings: Path, plain: bool, name: str) -> tuple[float, Any]:
    """A step with plain blocks or with tuned ones. Both keep freed memory, so only the blocks differ."""
    import torch

    from bihemi.hms.learning.vote_task import Step
    from bihemi.training.devices import CPU
    from bihemi.training.run import Run
    from bihemi.training.step import train_step

    network, task = task_for(settings, name, False, False, [f"model.tuned_blocks={str(not plain).lower()}"])
    rows, stage = np.arange(TRAINED[name]), task.stages[0]
    batch, run = task.batch(Step(rows, rows, 0), np.random.default_rng(0)), Run(network, stage, CPU)
    torch.manual_seed(0)
    first_loss = train_step(run, task.loss, batch, stage)
    return best_of(3, lambda: train_step(run, task.loss, batch, stage))[0] / len(rows), first_loss


def members(settings: Path, plain: bool, name: str, work: str) -> tuple[float, Any]:
    """Eight members of a recipe on the same windows, cut for each or once for all. `work` may be the cutting alone."""
    from bihemi.hms.members.predictor import Predictor, SharedCuts
    from bihemi.training.devices import CPU

    network, task = task_for(settings, name, False)
    clips, cuts = task.clips[:16], SharedCuts([] if plain else [task.recipe] * 8)
    predictor = Predictor(network, task.recipe, [CPU], cuts)

    def one_member() -> np.ndarray:
        if work == "predict":
            return predictor(clips)
        return cuts.cut(clips, task.view, predictor.shifts[0]).signal.numpy()[..., ::997]

    def all_members() -> np.ndarray:
        cuts.clear()
        return [one_member() for _ in range(8)][-1]

    seconds, result = best_of(3, all_members)
    return seconds / len(clips), result


def caching(settings: Path, plain: bool) -> tuple[float, Any]:
    """The default ensemble's three streams: in a pass over the recordings for each, or in one for all."""
    project, ids = load_settings(settings), pl.Series(range(200))
    folders = project.raw_data_dir, project.clean_data_dir / "passes", "train"
    streams = Preprocessing("bipolar"), Preprocessing("narrow"), Preprocessing("unfiltered")
    by_stream = [list(cache.entries_for(*folders, ids, stream).values()) for stream in streams]
    builds = [(entry,) for entries in by_stream for entry in entries] if plain else list(zip(*by_stream, strict=True))
    if not plain:
        keep_freed_memory()  # as `prepare` does
    seconds, _ = best_of(3, lambda: [cache.build(*entries) for entries in builds])
    return seconds / len(ids), [zlib.crc32(entry.path.read_bytes()) for entries in by_stream for entry in entries]


def measure(work: str, settings: Path, plain: bool, one_thread: bool) -> tuple[float, np.ndarray]:
    seconds, result = json.loads(
        python("-m", "benchmarks.speed", settings, int(plain), *work.split(), one_thread=one_thread).out
    )
    return seconds, np.array(result)


def _prepare_times(settings: Path) -> tuple[float, float]:
    """On two workers and on one: the best of three, since writing to a fresh page cache varies a lot."""
    times, contents = [], []
    for jobs in (2, 1) * 3:
        clear_cache(settings)
        times.append(bihemi("prepare", "--jobs", jobs, "--settings", settings, one_thread=True).seconds)
        contents.append([path.read_bytes() for path in sorted(settings.parent.rglob("*.npy"))[::50]])
    assert contents[1] == contents[2]
    return min(times[0::2]), min(times[1::2])


def main() -> None:
    rows: list[list[object]] = []

    def note(work: str, baseline: float | None, ours: float) -> None:
        rows.append([work, baseline and 1000 * baseline, 1000 * ours, baseline and baseline / ours, 1 / ours])
        print(*rows[-1], sep=" | ", file=sys.stderr)

    def compare(title: str, work: str, tolerance: float, one_thread: bool = False) -> None:
        (plain, expected), (ours, found) = (measure(work, settings, is_plain, one_thread) for is_plain in (True, False))
        np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance, err_msg=title)
        note(title, plain, ours)

    with tempfile.TemporaryDirectory() as scratch:
        settings = settings_in(Path(scratch), repeated_competition(Path(scratch, "raw"), N_RECORDINGS))
        compare("read, condition and CQF a recording, one core", "conditioning", 1e-3, one_thread=True)
        compare("cache a recording's three streams in one pass, one core", "caching", 0, one_thread=True)
        two, one = (seconds / N_RECORDINGS for seconds in _prepare_times(settings))
        note(
            "prepare a recording, against reading only", measure("reading", settings, True, True)[0] / N_RECORDINGS, one
        )
        note("prepare on two workers, against one", one, two)
        bihemi("prepare", *(word for name in NEWER for word in ("--recipe", name)), "--settings", settings)
        note("eeg1d: an augmented window, one core", None, measure("batches eeg1d", settings, False, True)[0])
        for name in NEWER:
            compare(f"{name}: an augmented window, one core", f"batches {name}", 1e-3, one_thread=True)
        for name in PREDICTED:
            compare(f"{name}: predict a window", f"prediction {name}", TOLERANCES.get(name, 3e-3))
        for name, work in (("vipeegnet", "cut"), ("squeezeformer", "cut"), ("squeezeformer", "predict")):
            compare(f"{name}: {work} a window for eight members, with one cut", f"members {name} {work}", 1e-6)
        for name in TRAINED:
            compare(f"{name}: train on a window, with tuned blocks", f"training {name}", 5e-3)
    print_table(["work", "baseline ms", "bihemi ms", "times faster", "a second"], rows, 2)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        seconds, result = globals()[sys.argv[3]](Path(sys.argv[1]), bool(int(sys.argv[2])), *sys.argv[4:])
        print(json.dumps([seconds, np.asarray(result).tolist()]))
