"""The laptop's record of its runs on Kaggle: the one that is not yet fetched, and what the earlier ones took."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bihemi.delivery.job_spec import FORMAT_VERSION
from bihemi.delivery.names import TRAINING_LIMITS
from bihemi.errors import BihemiError
from bihemi.hms.learning.trial.results import Trial, trial_key
from bihemi.hms.recipe import Recipe
from bihemi.storage.atomic import write_json
from bihemi.storage.settings import Settings
from bihemi.storage.text import check_format_version, read_json
from bihemi.training.config import restore

TRIAL_SUFFIX = "-trial"  # of the id of a run that only tries its recipes


@dataclass(frozen=True)
class OpenRun:
    """Written before the kernel is pushed, so that no run can exist without it."""

    id: str
    kernel: str
    allowed: int  # the --runs of the call that started it
    number: int  # which of those it is
    pushed_at: float
    started: bool = False  # known to have reached Kaggle
    version: int | None = None
    hours: float = TRAINING_LIMITS.most
    work_hours: float | None = None  # what all its jobs are expected to take

    @property
    def is_trial(self) -> bool:
        return self.id.endswith(TRIAL_SUFFIX)


def _read(path: Path, key: str, default: Any) -> Any:
    if not path.exists():
        return default
    stored = read_json(path)
    check_format_version(path, stored.get("format_version"), FORMAT_VERSION)
    return stored[key]


class RunRecords:
    def __init__(self, settings: Settings) -> None:
        self.folder = settings.submission_dir / "training"
        self.open_file, self.history_file = self.folder / "open-run.json", self.folder / "runs.json"

    @contextmanager
    def held(self) -> Iterator[None]:
        """A second command that waited its turn would go on to start a run of its own, so it is refused."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.folder / ".lock").acquire(blocking=False)
        except Timeout:
            raise BihemiError(
                f"{self.folder}: another `bihemi kaggle train` is at work here; leave it to that"
            ) from None
        with held:
            yield

    @property
    def open_run(self) -> OpenRun | None:
        stored = _read(self.open_file, "run", None)
        return OpenRun(**stored) if stored else None

    @property
    def history(self) -> dict[str, dict[str, Any]]:
        """Every run that started, by id and in order. One that is `closed` may have `seconds`, `jobs` and more."""
        return _read(self.history_file, "runs", {})

    def trial_of(self, recipe: Recipe) -> Trial | None:
        """The last trial on Kaggle of this recipe, or of one that costs the same, unless it failed."""
        key = trial_key(recipe)
        every = (each for run in self.history.values() for each in run.get("trials", {}).values())
        reports = [each for each in every if each["key"] == key]
        return restore(Trial, reports[-1]["trial"]) if reports and reports[-1]["trial"] else None

    def passed_over(self, n_runs: int) -> set[str]:
        """The groups whose trial failed in one of the last `n_runs` runs."""
        runs = list(self.history.values())[::-1][:n_runs]
        return {group for run in runs for group, report in run.get("trials", {}).items() if not report["trial"]}

    def _note(self, run_id: str, facts: dict[str, Any]) -> None:
        history = self.history
        history[run_id] = history.get(run_id, {}) | facts
        write_json(self.history_file, {"format_version": FORMAT_VERSION, "runs": history})

    def open(self, run: OpenRun) -> OpenRun:
        write_json(self.open_file, {"format_version": FORMAT_VERSION, "run": asdict(run)})
        if run.started:
            self._note(run.id, {})
        return run

    def close(self, run: OpenRun, summary: dict[str, Any] | None, *, went_well: bool) -> None:
        costs: dict[str, Any] = {}
        if summary:
            kept = ("first_epoch", "epochs", "seconds")
            jobs = {name: {key: job.get(key, 0) for key in kept} for name, job in summary["jobs"].items()}
            costs = {"seconds": summary["seconds"], "devices": summary["devices"], "jobs": jobs}
            costs |= {"trials": summary["trials"], "versions": summary.get("versions", {})}
        series = [run.number, run.allowed] if went_well and run.number < run.allowed else None
        self._note(run.id, costs | {"closed": True, "series": series})
        self.drop()

    def spent_of(self, allowed: int) -> int:
        """The runs that a call with this allowance had finished, if it was stopped before it could start the next."""
        number, of = next(reversed(self.history.values()), {}).get("series") or (0, 0)
        return number if of == allowed else 0

    def end_series(self) -> None:
        for run_id, run in self.history.items():
            if run.get("series"):
                self._note(run_id, {"series": None})

    def drop(self) -> None:
        self.open_file.unlink(missing_ok=True)
