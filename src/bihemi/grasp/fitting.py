"""Fit the three levels, in validation mode and in test mode."""

import logging
import shutil
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.grasp.features import BANK_HZ, event_onsets, fits_rate
from bihemi.grasp.history import held_shares
from bihemi.grasp.level1 import fit_level1, level1_logits
from bihemi.grasp.level2 import Outputs, fit_level2, level2_probabilities
from bihemi.grasp.level3 import draw_subsets, fit_level3, level3_probabilities
from bihemi.grasp.reading import Series, column_names, read_events, read_signal
from bihemi.grasp.recipe import GraspRecipe
from bihemi.grasp.stack import Stack, read_part, stored
from bihemi.progress import with_progress
from bihemi.recordings.repeats import merged_errors
from bihemi.storage.atomic import atomic
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.storage.text import first_bytes
from bihemi.training.arrays import Arrays
from bihemi.training.gpu_locks import WantedDevices, plan_workers
from bihemi.training.parallel import results_or_raise, run_jobs

log = logging.getLogger(__name__)

_HALVES = (0, 1)  # each subject's last two training series: 7 and 8 in the competition


def _folder_name(train: list[Series], recipe: GraspRecipe, sfreq: float, left_out: list[str]) -> str:
    files = [path for series in train for path in (series.data, series.events) if first_bytes(path)]
    stamps = [file_stamp(path) for path in files]
    content = [recipe.fingerprinted(), sfreq, stamps]
    if left_out:
        content.append(left_out)
    return f"{recipe.name}-{fingerprint(content, 6)}"


def _left_out(train: list[Series], channels: list[str]) -> list[str]:
    return [name for name in column_names(train[0].data) if name not in channels]


def plan_stack(
    train: list[Series], recipe: GraspRecipe, sfreq: float, model_dir: Path, channels: list[str] | None = None
) -> Stack:
    """Plan a stack that reads `channels`, or else every column of the data.

    Its folder is named after the recipe, the files and any columns that are left out, so that a change starts afresh.
    """
    if not sfreq > 2 * max(BANK_HZ):
        raise BihemiError(
            f"--sfreq {sfreq:g}: the filter bank reaches {max(BANK_HZ)} Hz, so the rate must be over twice that"
        )
    subjects = sorted({series.subject for series in train})
    counts = Counter(series.subject for series in train)
    too_few = [f"subject {subject} has {counts[subject]} series" for subject in subjects if counts[subject] < 3]
    if too_few:
        raise BihemiError(
            f"{train[0].data.parent}: {listing(too_few, 3)}; the levels need 3 or more, not counting copies"
        )
    channels = channels or column_names(train[0].data)
    folder = model_dir / _folder_name(train, recipe, sfreq, _left_out(train, channels))
    level1 = [name for name in recipe.level1 if fits_rate(name.partition(".")[0], sfreq)]
    used = recipe.used_level2
    level2 = [name for name, model in used.items() if any(each.startswith(model.inputs) for each in level1)]
    dropped = [name for name in (*recipe.level1, *used) if name not in (*level1, *level2)]
    if dropped:
        log.warning("at %g Hz there is no band for %s; left out", sfreq, listing(dropped))
    if not level2:
        raise BihemiError(f"recipe {recipe.name}: none of its models can run at {sfreq:g} Hz; choose lower bands")
    events = column_names(train[0].events)
    subsets = draw_subsets(len(level2), recipe.level3_bags, recipe.seed)
    return Stack(folder, recipe, sfreq, subjects, channels, events, level1, level2, level3_subsets=subsets)


def _validation_path(stack: Stack, name: str) -> Path:
    return stack.folder / "validation" / f"{name}.safetensors"


def _shared_parts(stack: Stack, other: Stack, train: list[Series]) -> list[Path]:
    """List the files of `other` that `stack` would compute again, from the same data by the same recipe."""
    ours = stack.recipe
    upper_levels = {key: getattr(ours, key) for key in ("name", "level2", "level3", "level3_inputs", "level3_bags")}
    same_recipe = other.level1 == stack.level1 and vars(other.recipe) | upper_levels == vars(ours)
    if not same_recipe or other.channels != stack.channels:
        return []
    if other.folder.name != _folder_name(train, other.recipe, stack.sfreq, _left_out(train, stack.channels)):
        return []
    parts = []
    for subject in stack.subjects:
        parts += [other.level1_path(subject), _validation_path(other, f"subj{subject}")]
    for name in stack.level2:
        if other.recipe.level2.get(name) == ours.level2[name]:
            parts += [other.level2_path(name), _validation_path(other, f"level2-{name}")]
    return [path for path in parts if path.exists()]


def _copy_shared_parts(stack: Stack, train: list[Series]) -> None:
    """Copy what finished stacks beside this one have fitted already, so that another level 3 costs little."""
    for folder in sorted(stack.folder.parent.glob("*")):
        try:
            other = Stack.load(folder)
        except BihemiError:  # it is unfinished, or no stack
            continue
        for source in _shared_parts(stack, other, train):
            target = stack.folder / source.relative_to(folder)
            if not target.exists():
                with atomic(target) as temporary:
                    shutil.copyfile(source, temporary)


def fit_subject(stack: Stack, train: list[Series], device: WantedDevices, subject: int) -> None:
    """Level 1 twice: without the last two series, to predict them for level 2; and with them, for new data."""
    own = [series for series in train if series.subject == subject]
    if stack.level1_path(subject).exists() and _validation_path(stack, f"subj{subject}").exists():
        return
    signals, events = [], []
    for series in own:
        signal, ids = read_signal(series, stack.channels)
        signals.append(signal)
        events.append(read_events(series, stack.events, ids))
    for name, column in zip(stack.events, np.concatenate(events[:-2]).T, strict=True):
        if len(event_onsets(column)) < 2:
            raise BihemiError(
                f"{own[0].events}: {name} occurs less than twice before this subject's last two series; add data"
            )

    def fit(n_series: int) -> Arrays:
        return fit_level1(
            stack.level1, signals[:n_series], events[:n_series], stack.sfreq, stack.step, stack.recipe, device
        )

    def validate() -> Arrays:
        fitted, arrays = fit(len(own) - 2), {}
        for half, signal, truth in zip(_HALVES, signals[-2:], events[-2:], strict=True):
            arrays[f"logits{half}"] = level1_logits(stack.level1, fitted, signal, stack.sfreq, stack.step, stack.recipe)
            arrays[f"shares{half}"] = held_shares(truth, np.arange(0, len(truth), stack.step), stack.step)
        return arrays

    stored(_validation_path(stack, f"subj{subject}"), validate)
    stored(stack.level1_path(subject), partial(fit, len(own)))


def _halves(stack: Stack) -> list[list[Outputs]]:
    parts = [read_part(_validation_path(stack, f"subj{subject}")) for subject in stack.subjects]
    return [
        [Outputs(index, each[f"logits{h}"], each[f"shares{h}"]) for index, each in enumerate(parts)] for h in _HALVES
    ]


def fit_second(stack: Stack, device: WantedDevices, name: str) -> Arrays:
    """Each half is predicted by a model of the other; the model for new data learns from both."""
    model, halves, rate = stack.recipe.level2[name], _halves(stack), stack.sfreq / stack.step

    def fit(series: list[Outputs]) -> Arrays:
        return fit_level2(model, stack.level1, series, rate, stack.recipe, device)

    def predict(half: int) -> np.ndarray:
        fitted = fit(halves[1 - half])
        return np.concatenate([level2_probabilities(model, fitted, each, rate, stack.recipe) for each in halves[half]])

    stored(stack.level2_path(name), lambda: fit(halves[0] + halves[1]))
    return stored(_validation_path(stack, f"level2-{name}"), lambda: {str(half): predict(half) for half in _HALVES})


def fit_stack(
    stack: Stack, train: list[Series], *, device: WantedDevices = "auto", workers: int = 0
) -> tuple[Stack, dict[str, float]]:
    """The finished stack, which is also saved, and its validation scores."""
    device, _ = plan_workers(device, workers, on_cpu=0)
    _copy_shared_parts(stack, train)
    first = run_jobs(partial(fit_subject, stack, train, device), stack.subjects, workers=workers)
    with merged_errors():
        results_or_raise(with_progress(first, "level 1", len(stack.subjects)))
    second = run_jobs(partial(fit_second, stack, device), stack.level2, workers=workers)
    done = dict(results_or_raise(with_progress(second, "level 2", len(stack.level2))))
    halves = _halves(stack)
    level2 = [np.stack([done[name][str(half)] for name in stack.level2]) for half in _HALVES]
    shares = [np.concatenate([each.shares for each in half if each.shares is not None]) for half in halves]

    def third(probabilities: np.ndarray, truth: np.ndarray) -> dict[str, list[float]]:
        return fit_level3(probabilities, truth, stack.level3_subsets) if stack.recipe.level3 else {}

    def validate_third(half: int) -> Arrays:
        return level3_probabilities(third(level2[1 - half], shares[1 - half]), level2[half], stack.level3_subsets)

    both, truth = np.concatenate(level2, axis=1), np.concatenate(shares)
    weights = stored(
        stack.folder / "level3.safetensors", lambda: {k: np.array(v) for k, v in third(both, truth).items()}
    )
    stack = replace(stack, level3={name: weights[name].tolist() for name in sorted(weights)})
    stack.save()
    scores = []  # of each half by itself, since the two are predicted by different models, on different scales
    for half in _HALVES:
        level3 = stored(_validation_path(stack, f"level3-{half}"), partial(validate_third, half))
        level1 = np.concatenate([each.logits for each in halves[half]])
        scores.append(
            stack.scores(shares[half], level1, level2[half], {name: level3[name] for name in (*stack.level3, "final")})
        )
    return stack, {name: (scores[0][name] + scores[1][name]) / 2 for name in scores[0]}
