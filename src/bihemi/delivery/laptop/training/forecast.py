"""How far the jobs are, and what the rest will take at the pace that was measured on Kaggle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bihemi.delivery.laptop.training.bundle import epochs_in
from bihemi.hms.learning.job import Job


@dataclass(frozen=True)
class Standing:
    group: str
    finished: int
    epochs_left: list[int]  # of each unfinished job
    epoch_seconds: float | None  # None until a run has trained an epoch of this group

    @property
    def job_hours(self) -> list[float]:
        """Of each unfinished job, on one GPU; nothing if the pace is unknown."""
        return [epochs * self.epoch_seconds / 3600 for epochs in self.epochs_left] if self.epoch_seconds else []


def _epochs_left(job: Job) -> int:
    return 0 if job.member.path.exists() else job.member.recipe.epochs - epochs_in(job.checkpoint)


def standings(jobs: Sequence[Job], history: dict[str, dict[str, Any]]) -> list[Standing]:
    reports = [report for run in history.values() for report in run.get("jobs", {}).items()]
    found = []
    for group in dict.fromkeys(job.member.group for job in jobs):
        own = [job for job in jobs if job.member.group == group]
        left = [_epochs_left(job) for job in own if not job.finished]
        timed = [report for name, report in reports if name.startswith(f"{group}/") and report["epochs"]]
        pace = sum(each["seconds"] for each in timed) / sum(each["epochs"] for each in timed) if timed else None
        found.append(Standing(group, len(own) - len(left), left, pace))
    return found


def hours_left(found: Sequence[Standing], history: dict[str, dict[str, Any]]) -> float:
    """Of the quota, which counts a run's GPUs once; for the groups that are timed. A job cannot use two GPUs."""
    gpus = [1, *(len(run["devices"]) for run in history.values() if run.get("devices"))][-1]
    hours = [each for standing in found for each in standing.job_hours]
    return max([sum(hours) / gpus, *hours])
