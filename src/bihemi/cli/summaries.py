"""What `train`, `doctor` and `kaggle train` print about jobs and trials."""

import shlex
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

from bihemi.cli import options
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
    options.print_table(_TRIAL_COLUMNS, rows, digits=2)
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
    from bihemi.hms.data.folds import fold_numbers
    from bihemi.hms.learning.review import published_comparisons

    n_folds = len(fold_numbers(jobs[0].settings.clean_data_dir))
    for line in published_comparisons([job.member for job in jobs], n_folds):
        print(line)


def blend_command(settings: Settings, jobs: Sequence["Job"]) -> str:
    """It names recipes only if it must, to leave out the other versions of those that these jobs have finished."""
    from bihemi.delivery.laptop.training.left_behind import finished_by_group
    from bihemi.hms.members.member import recipe_of

    own = {job.member.group for job in jobs if job.finished}
    every = finished_by_group(settings.model_dir)
    taken = [group for group in every if group in own or recipe_of(group) not in map(recipe_of, own)]
    named = [] if len(taken) == len(every) else taken
    return settings.command(shlex.join(["blend", *(word for group in named for word in ("--recipe", group))]))


def print_what_can_be_submitted(settings: Settings, jobs: Sequence["Job"], *, has_quota: bool = True) -> None:
    """For a run that ends with work left. Without `has_quota`, Kaggle would refuse the push."""
    planned = Counter(job.member.group for job in jobs)
    finished = Counter(job.member.group for job in jobs if job.finished)
    if not finished:
        print("Nothing can be submitted yet, as no member of these recipes is finished.")
        return
    names = {job.member.group: job.member.recipe.name for job in jobs}
    members = listing((f"{names[group]} ({n} of {planned[group]} members)" for group, n in finished.items()), 30)
    when = "now" if has_quota else "once Kaggle's quota is renewed, since a push needs some minutes of it"
    print(f"You can submit {when}: {members}.")
    for command in (blend_command(settings, jobs), settings.command("kaggle push"), settings.command("kaggle submit")):
        print(f"  {command}")
