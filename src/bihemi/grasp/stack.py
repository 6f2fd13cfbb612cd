"""A fitted stack on disk, and its predictions for new series."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.ensemble.auc import mean_auc
from bihemi.errors import BihemiError, listing
from bihemi.grasp.history import held_shares
from bihemi.grasp.level1 import level1_logits
from bihemi.grasp.level2 import Outputs, level2_probabilities
from bihemi.grasp.level3 import level3_probabilities
from bihemi.grasp.reading import Series, read_events, read_signal
from bihemi.grasp.recipe import GraspRecipe
from bihemi.recordings.repeats import merged_errors
from bihemi.storage.atomic import atomic, locked, write_json
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.storage.tensors import read_arrays, write_arrays
from bihemi.storage.text import check_format_version, read_json
from bihemi.training.arrays import Arrays
from bihemi.training.parallel import results_or_raise, run_jobs
from bihemi.training.recipes import validate

FORMAT_VERSION = 1
_FILE, _KIND = "stack.json", "grasp part"


def stored(path: Path, compute: Callable[[], Arrays]) -> Arrays:
    """What is at `path`, computed first if it is not there. This is what lets a run resume."""
    with locked(path):
        if not path.exists():
            write_arrays(path, compute(), _KIND, FORMAT_VERSION, {})
    return read_part(path)


def read_part(path: Path) -> Arrays:
    """The arrays that `stored` wrote."""
    return read_arrays(path, _KIND, FORMAT_VERSION)[0]


@dataclass(frozen=True)
class Stack:
    """What a stack was fitted to, and where its models lie."""

    folder: Path
    recipe: GraspRecipe
    sfreq: float
    subjects: list[int]
    channels: list[str]
    events: list[str]
    level1: list[str]  # the recipe's, less those whose band the sampling rate cannot hold
    level2: list[str]
    level3: dict[str, list[float]] = field(default_factory=dict)
    level3_subsets: list[list[int]] = field(default_factory=list)  # places in `level2`, if level 3 has bags

    @property
    def step(self) -> int:
        return max(1, round(self.recipe.step_seconds * self.sfreq))

    def level1_path(self, subject: int) -> Path:
        return self.folder / "level1" / f"subj{subject}.safetensors"

    def level2_path(self, name: str) -> Path:
        return self.folder / "level2" / f"{name}.safetensors"

    def save(self) -> None:
        content = {key: value for key, value in asdict(self).items() if key != "folder"}
        write_json(self.folder / _FILE, {"format_version": FORMAT_VERSION, **content})

    @classmethod
    def load(cls, folder: Path) -> "Stack":
        content = read_json(folder / _FILE)
        check_format_version(folder / _FILE, content.pop("format_version", None), FORMAT_VERSION)
        if isinstance(recipe := content.get("recipe"), dict):
            recipe.setdefault("scale_seconds", 0.0)  # a stack stored without this key was fitted that way
        return validate(cls, content | {"folder": str(folder)}, str(folder / _FILE))

    def scores(self, shares: np.ndarray, level1: np.ndarray, level2: np.ndarray, level3: Arrays) -> dict[str, float]:
        """Mean column AUC over every sample, by `level/model`."""
        outputs = {f"1/{name}": level1[:, index] for index, name in enumerate(self.level1)}
        outputs |= {f"2/{name}": level2[index] for index, name in enumerate(self.level2)}
        outputs |= {f"{3 if self.recipe.level3 else 2}/{name}": each for name, each in level3.items()}
        return {name: mean_auc(shares, each) for name, each in outputs.items()}


def _predict(stack: Stack, series: Series) -> Arrays:
    signal, _ = read_signal(series, stack.channels)
    fitted = read_part(stack.level1_path(series.subject))
    logits = level1_logits(stack.level1, fitted, signal, stack.sfreq, stack.step, stack.recipe)
    outputs, rate = Outputs(stack.subjects.index(series.subject), logits), stack.sfreq / stack.step
    second = [
        level2_probabilities(stack.recipe.level2[name], read_part(stack.level2_path(name)), outputs, rate, stack.recipe)
        for name in stack.level2
    ]
    return {"level1": logits, "level2": np.stack(second)}


def _cached_prediction(stack: Stack, cache_dir: Path, series: Series) -> Arrays:
    parts = [stack.level1_path(series.subject), *map(stack.level2_path, stack.level2), series.data]
    name = f"subj{series.subject}_series{series.number}-{fingerprint([file_stamp(path) for path in parts])}.safetensors"
    return stored(cache_dir / name, partial(_predict, stack, series))


def _submission_blocks(stack: Stack, predictions: dict[Series, Arrays]) -> Iterator[bytes]:
    for index, (series, arrays) in enumerate(predictions.items()):
        ids = read_signal(series, [])[1]
        final = level3_probabilities(stack.level3, arrays["level2"], stack.level3_subsets)["final"]
        held = final.repeat(stack.step, axis=0)[: len(ids)]
        frame = pl.DataFrame({"id": ids} | dict(zip(stack.events, held.T, strict=True)))
        yield frame.write_csv(include_header=index == 0, float_precision=7).encode()


def predict(
    stack: Stack, test: list[Series], cache_dir: Path, output: Path, workers: int = 0, unscored: Collection[Series] = ()
) -> dict[str, float]:
    """Write the submission. If the series have events files, return the scores of all but the `unscored` too."""
    for series in (each for each in test if each.subject not in stack.subjects):
        raise BihemiError(f"{series.data}: level 1 is fitted per subject, and knows only {listing(stack.subjects, 30)}")
    outcomes = run_jobs(partial(_cached_prediction, stack, cache_dir), test, workers=workers)
    with merged_errors():
        done = dict(results_or_raise(outcomes))
    predictions = {series: done[series] for series in test}
    with atomic(output) as temporary, temporary.open("wb") as file:
        file.writelines(_submission_blocks(stack, predictions))
    scored = {series: arrays for series, arrays in predictions.items() if series not in unscored}
    if not scored or not all(series.events.exists() for series in scored):
        return {}
    truths = (read_events(series, stack.events, read_signal(series, [])[1]) for series in scored)
    shares = np.concatenate([held_shares(each, np.arange(0, len(each), stack.step), stack.step) for each in truths])
    level2 = np.concatenate([arrays["level2"] for arrays in scored.values()], axis=1)
    level1 = np.concatenate([arrays["level1"] for arrays in scored.values()])
    return stack.scores(shares, level1, level2, level3_probabilities(stack.level3, level2, stack.level3_subsets))
