"""How far the jobs are, and what the rest will take on Kaggle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from bihemi.delivery.laptop.training.records import RunRecords
from bihemi.delivery.names import N_GPUS
from bihemi.hms.learning.job import Job
from bihemi.hms.learning.trial.results import Pace
from bihemi.hms.learning.workload import workload

Basis = Literal["rough guess", "trial", "measured"]

# Training windows a second on a T4, for a recipe that has had no trial: the middle of the ranges in docs/costs.md.
_GUESSED_PACE = {"vipeegnet": 105.0, "eeg1d": 150.0, "squeezeformer": 140.0, "spec2d": 150.0, "mixnet": 6.0}
_GUESSED_PACE_BY_TRUNK = {"mixnet_l": 26.0}
_OTHER_MODELS_PACE = 60.0
_PREDICTING_IS_FASTER = 3  # it has no backward pass


@dataclass(frozen=True)
class Forecast:
    job: Job
    epochs: int  # that are left
    hours: float  # on one GPU, with validation and the out-of-fold pass
    basis: Basis


def _seconds_of_pieces(job: Job, labels: pl.DataFrame, records: RunRecords) -> tuple[list[float], Basis]:
    """Of each epoch of a member of this job's group, and last of its out-of-fold pass; and what they rest on."""
    recipe = job.member.recipe
    guess, trial = _GUESSED_PACE.get(recipe.model["name"], _OTHER_MODELS_PACE), records.trial_of(recipe)
    guess = _GUESSED_PACE_BY_TRUNK.get(recipe.model.get("trunk", "").partition(".")[0], guess)
    pace = trial.pace if trial else Pace(guess, _PREDICTING_IS_FASTER * guess)
    seconds, taken, expected = pace.seconds(workload(recipe, labels)), 0.0, 0.0
    for run in records.history.values():
        for name, report in run.get("jobs", {}).items():
            if name.startswith(f"{job.member.group}/") and report["epochs"]:
                first = report.get("first_epoch", 0)
                end = first + report["epochs"]
                taken += report["seconds"]
                expected += sum(seconds[first : end + (end == recipe.epochs)])  # the last epoch brings the pass with it
    if expected:
        return [each * taken / expected for each in seconds], "measured"
    return seconds, "trial" if trial else "rough guess"


def forecast(jobs: Sequence[Job], labels: pl.DataFrame, records: RunRecords) -> list[Forecast]:
    """One for each unfinished job, in their order."""
    waiting = [job for job in jobs if not job.finished]
    by_group = {job.member.group: job for job in waiting}
    pieces = {group: _seconds_of_pieces(job, labels, records) for group, job in by_group.items()}
    found = []
    for job in waiting:
        (seconds, basis), done = pieces[job.member.group], job.epochs_done
        found.append(Forecast(job, job.member.recipe.epochs - done, sum(seconds[done:]) / 3600, basis))
    return found


def quota_hours(job_hours: Sequence[float], records: RunRecords) -> float:
    """The quota counts a run's GPUs once. A job cannot use two of them."""
    n_gpus = [N_GPUS, *(len(run["devices"]) for run in records.history.values() if run.get("devices"))][-1]
    return max([sum(job_hours) / n_gpus, *job_hours])
