"""The laptop's record of its runs on Kaggle, and the forecast of the remaining jobs that rests on it.

open-run.json holds the run that is not yet fetched, and runs.json what each run took. The runs of one call with
`--runs N` are a series.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import polars as pl
from filelock import FileLock, Timeout

from bihemi.delivery.job_spec import FORMAT_VERSION
from bihemi.delivery.names import N_GPUS, TRAINING_LIMITS
from bihemi.errors import BihemiError
from bihemi.hms.learning.job import Job
from bihemi.hms.learning.trial.results import Pace, Trial, trial_key
from bihemi.hms.learning.workload import workload
from bihemi.hms.recipe import Recipe
from bihemi.storage.atomic import write_json
from bihemi.storage.settings import Settings
from bihemi.storage.text import check_format_version, read_json
from bihemi.training.config import restore

TRIAL_SUFFIX = "-trial"  # of the id of a run that only tries its recipes
STUDY_SUFFIX = "-study"  # of one that trains a study. Whichever command fetches it keeps its members apart by that.

History = dict[str, dict[str, Any]]  # what is known of each run, by its id
Basis = Literal["rough guess", "trial", "measured"]  # what a forecast rests on

# Training windows a second on a T4, for a recipe that has had no trial: the middle of the ranges in docs/costs.md.
_GUESSED_PACE = {"vipeegnet": 105.0, "eeg1d": 150.0, "squeezeformer": 140.0, "spec2d": 150.0, "mixnet": 6.0}
_GUESSED_PACE_BY_TRUNK = {"mixnet_l": 26.0}
_OTHER_MODELS_PACE = 60.0
_PREDICTION_SPEEDUP = 3  # over training, since it has no backward pass


@dataclass(frozen=True)
class OpenRun:
    """A run that is not yet fetched. It is recorded before its kernel is pushed, so that none can go unnoticed."""

    id: str
    kernel: str
    allowed: int  # the --runs of the call that started it
    number: int  # which of those it is
    pushed_at: float  # by time.time(); 0 if this computer has not pushed it
    started: bool = False  # known to have reached Kaggle
    version: int | None = None  # of the kernel
    hours: float = TRAINING_LIMITS.most  # its time limit
    work_hours: float | None = None  # what all its jobs are expected to take

    @property
    def is_trial(self) -> bool:
        """Return whether the run only tries its recipes, and trains none."""
        return self.id.endswith(TRIAL_SUFFIX)


def _read(path: Path, key: str, default: Any) -> Any:
    """Return the value that a record file has under `key`, or `default` if there is no such file."""
    if not path.exists():
        return default
    stored = read_json(path)
    check_format_version(path, stored.get("format_version"), FORMAT_VERSION)
    return stored[key]


class RunRecords:
    """The records of one project. They may be changed only within `locked`."""

    def __init__(self, settings: Settings) -> None:
        self.folder = settings.submission_dir / "training"
        self.open_file = self.folder / "open-run.json"
        self.history_file = self.folder / "runs.json"
        self._history: History | None = None  # until it is read

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the records' lock. A second command is refused, since after waiting it would start a run of its own."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / ".lock").acquire(blocking=False)
        except Timeout:
            raise BihemiError(
                f"{self.folder}: another `bihemi kaggle train` is at work here; leave it to that"
            ) from None
        self._history = None  # another command may have added to it since it was read
        with lock:
            yield

    @property
    def open_run(self) -> OpenRun | None:
        """Return the run that is not yet fetched, if there is one."""
        stored = _read(self.open_file, "run", None)
        return OpenRun(**stored) if stored else None

    @property
    def history(self) -> History:
        """Return every run that has started, in order. Later changes to the records leave the result as it is.

        A run that is "closed" has the keys that `close` gives it.
        """
        if self._history is None:
            self._history = _read(self.history_file, "runs", {})
        return self._history

    @property
    def next_number(self) -> int:
        """Return the number that the next run has among all runs of the project."""
        return len(self.history) + 1

    def trial_of(self, recipe: Recipe) -> Trial | None:
        """Return the last trial on Kaggle of this recipe, or of one that costs the same, unless it failed."""
        key = trial_key(recipe)
        last = None
        for run in self.history.values():
            for report in run.get("trials", {}).values():
                if report["key"] == key:
                    last = report["trial"]
        return restore(Trial, last) if last else None

    def failed_trials(self, n_runs: int) -> set[str]:
        """Return the groups whose trial failed in one of the last `n_runs` runs."""
        latest_first = list(reversed(self.history.values()))
        failed = set()
        for run in latest_first[:n_runs]:
            failed |= {group for group, report in run.get("trials", {}).items() if not report["trial"]}
        return failed

    def _update(self, run_id: str, facts: dict[str, Any]) -> None:
        """Add these facts to a run's entry in the history, and save that."""
        entry = self.history.get(run_id, {}) | facts
        history = self.history | {run_id: entry}
        write_json(self.history_file, {"format_version": FORMAT_VERSION, "runs": history})
        self._history = history

    def open(self, run: OpenRun) -> OpenRun:
        """Save this as the open run, and return it. Once it has started, it enters the history too."""
        write_json(self.open_file, {"format_version": FORMAT_VERSION, "run": asdict(run)})
        if run.started:
            self._update(run.id, {})
        return run

    def close(self, run: OpenRun, summary: dict[str, Any] | None, *, went_well: bool) -> None:
        """Note in the history what the run took by its summary, and delete it as the open run."""
        facts: dict[str, Any] = {}
        if summary:
            jobs = {}
            for name, report in summary["jobs"].items():
                jobs[name] = {key: report.get(key, 0) for key in ("first_epoch", "epochs", "seconds")}
            facts = {
                "seconds": summary["seconds"],
                "devices": summary["devices"],
                "jobs": jobs,
                "trials": summary["trials"],
                "versions": summary.get("versions", {}),
            }
        series_goes_on = went_well and run.number < run.allowed
        facts["closed"] = True
        facts["series"] = [run.number, run.allowed] if series_goes_on else None
        self._update(run.id, facts)
        self.drop()

    def runs_done_of(self, allowed: int) -> int:
        """Return how many runs a series of this length had finished when it was stopped between two, or else 0."""
        runs = list(self.history.values())
        if not runs or not runs[-1].get("series"):
            return 0
        n_done, length = runs[-1]["series"]
        return n_done if length == allowed else 0

    def end_series(self) -> None:
        """Note that no series is under way, so that the next call has all the runs that it is allowed."""
        for run_id, run in self.history.items():
            if run.get("series"):
                self._update(run_id, {"series": None})

    def drop(self) -> None:
        """Delete the record of the open run."""
        self.open_file.unlink(missing_ok=True)


@dataclass(frozen=True)
class Forecast:
    """What an unfinished job will still take on Kaggle."""

    job: Job
    epochs: int  # that are left
    hours: float  # on one GPU, with validation and the out-of-fold pass
    basis: Basis


def _guessed_pace(recipe: Recipe) -> Pace:
    by_model = _GUESSED_PACE.get(recipe.model["name"], _OTHER_MODELS_PACE)
    trunk = recipe.model.get("trunk", "").partition(".")[0]
    training = _GUESSED_PACE_BY_TRUNK.get(trunk, by_model)
    return Pace(training, _PREDICTION_SPEEDUP * training)


def _expected_seconds(job: Job, labels: pl.DataFrame, records: RunRecords) -> tuple[list[float], Basis]:
    """Return the seconds of each epoch of a member of this job's group and of its out-of-fold pass, and their basis.

    They come from a trial or a guess, and are scaled by what the group's jobs have really taken in earlier runs.
    """
    recipe = job.member.recipe
    trial = records.trial_of(recipe)
    pace = trial.pace if trial else _guessed_pace(recipe)
    seconds = pace.seconds(workload(recipe, labels))
    taken = 0.0
    expected = 0.0
    for run in records.history.values():
        for name, report in run.get("jobs", {}).items():
            if name.startswith(f"{job.member.group}/") and report["epochs"]:
                first = report.get("first_epoch", 0)
                end = first + report["epochs"]
                if end == recipe.epochs:
                    end += 1  # the out-of-fold pass follows the last epoch
                taken += report["seconds"]
                expected += sum(seconds[first:end])
    if expected:
        return [each * taken / expected for each in seconds], "measured"
    basis: Basis = "trial" if trial else "rough guess"
    return seconds, basis


def forecast(jobs: Sequence[Job], labels: pl.DataFrame, records: RunRecords) -> list[Forecast]:
    """Return a forecast for each unfinished job, in their order."""
    unfinished = [job for job in jobs if not job.finished]
    one_job_by_group = {job.member.group: job for job in unfinished}
    by_group = {group: _expected_seconds(job, labels, records) for group, job in one_job_by_group.items()}
    forecasts = []
    for job in unfinished:
        seconds, basis = by_group[job.member.group]
        epochs_done = job.epochs_done
        hours = sum(seconds[epochs_done:]) / 3600
        forecasts.append(Forecast(job, job.member.recipe.epochs - epochs_done, hours, basis))
    return forecasts


def quota_hours(forecasts: Sequence[Forecast], records: RunRecords) -> float:
    """Return the hours of quota that these jobs take. The quota counts a run's GPUs once, and a job uses only one."""
    n_gpus = N_GPUS
    for run in records.history.values():
        if run.get("devices"):
            n_gpus = len(run["devices"])  # the latest run that reports them counts
    job_hours = [each.hours for each in forecasts]
    return max(sum(job_hours) / n_gpus, max(job_hours, default=0.0))
