"""What `train`, `doctor` and `kaggle train` print about jobs and trials."""

import shlex
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

from bihemi.cli import options as o
from bihemi.errors import listing
from bihemi.storage.settings import Settings

if TYPE_CHECKING:
    from bihemi.hms.learning.job import Job
    from bihemi.hms.learning.trial.results import Trial

_TRIAL_COLUMNS = (
    *("recipe", "result", "batch", "precision", "windows/s", "waiting", "peak GB", "weights moved", "updates skipped"),
    *("from CPU", "checkpoint", "members", "hours"),
)


class Tried(NamedTuple):
    name: str
    trial: "Trial | None"  # None if it failed
    members: int
    hours: float | None  # of all its members, on one device


def print_trials(tried: Sequence[Tried]) -> None:
    """One table, with a row for each recipe, that says all that a report of a fault needs."""
    rows: list[list[object]] = []
    for name, trial, members, hours in tried:
        if trial is None:
            rows.append([name, "FAILED", *[None] * (len(_TRIAL_COLUMNS) - 2)])
            continue
        speed = [trial.pace.training, f"{trial.waiting_share:.0%}", trial.peak_bytes and trial.peak_bytes / 1e9]
        health = [
            f"{trial.moved_share:.0%}",
            f"{trial.skipped_updates} of {trial.updates}",
            f"{trial.cpu_distance:.0e}",
        ]
        result = "warning" if trial.concerns else "ok"
        rows.append([name, result, trial.batch_size, trial.precision, *speed, *health, "resumed", members, hours])
    trials = [each.trial for each in tried if each.trial]
    if trials:
        windows = "windows of the training EEGs" if all(trial.real_windows for trial in trials) else "noise"
        print(f"Trial of bihemi {version('bihemi')} on {trials[0].device}, with {windows}:")
    o.print_table(_TRIAL_COLUMNS, rows, digits=2)
    if trials:
        print("waiting: the share of the time that the device waits for batches")
        print("from CPU: the largest difference in a probability from the plain network's on a CPU in float32")
        print("hours: of all members on one device, with validation and the out-of-fold pass")
    for name, trial, *_ in tried:
        for line in (*trial.tuning, *trial.concerns) if trial else ():
            print(f"{name}: {line}")


def print_versions(versions: dict[str, str]) -> None:
    """Of Python and the libraries, as a kernel reported them. One that an earlier release started reports none."""
    if versions:
        print("libraries: " + ", ".join(f"{name} {number}" for name, number in versions.items()))


def job_line(job: "Job", hours: float) -> str:
    member, begun = job.member, f", after epoch {job.epochs_done}" if job.epochs_done else ""
    return f"{member.recipe.name}, fold {member.fold}, seed {member.seed}{begun}: about {hours:.2f} hours"


def print_scores_beside_published(jobs: Sequence["Job"]) -> None:
    from bihemi.hms.learning.review import beside_published

    for line in beside_published([job.member for job in jobs]):
        print(line)


def print_what_can_be_submitted(settings: Settings, jobs: Sequence["Job"]) -> None:
    """For a run that ends with work left. A recipe is ready once one seed of it has all the folds that were planned."""
    finished = Counter(job.member.group for job in jobs if job.finished)
    unfinished = {(job.member.group, job.member.seed) for job in jobs if not job.finished}
    whole = {job.member.group for job in jobs if (job.member.group, job.member.seed) not in unfinished}
    if not finished:
        print("Nothing can be submitted yet, as no member of these recipes is finished.")
        return

    def name_of(group: str) -> str:
        """The folder's name is needed only to tell versions of a recipe apart."""
        name = group.rpartition("-")[0]
        versions = [each for each in settings.model_dir.iterdir() if each.name.rpartition("-")[0] == name]
        return group if len(versions) > 1 else name

    def described(groups: list[str]) -> str:
        planned = Counter(job.member.group for job in jobs)
        return listing((f"{name_of(each)} ({finished[each]} of {planned[each]} members)" for each in groups), 30)

    ready, partial = [each for each in finished if each in whole], [each for each in finished if each not in whole]
    chosen = shlex.join(word for group in ready or partial for word in ("--recipe", name_of(group)))
    if ready:
        print(f"You can submit now: {described(ready)}, with all folds of at least one seed.")
        commands = [f"blend {chosen}", "kaggle push", "kaggle submit"]
    else:  # their out-of-fold tables may share no row, so no blend can be fitted
        print(f"You can submit now, though with folds missing: {described(partial)}.")
        commands = [f"kaggle push {chosen}", "kaggle submit"]
    for words in commands:
        print(f"  {settings.command(words)}")
    if ready and partial:
        print(f"That leaves out {described(partial)}, with folds missing.")
