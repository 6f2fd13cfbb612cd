"""What `train`, `doctor` and `kaggle train` print about jobs and trials."""

import shlex
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

from bihemi.cli import options
from bihemi.delivery.versions import describe_versions
from bihemi.errors import listing
from bihemi.storage.settings import Settings

if TYPE_CHECKING:
    from bihemi.hms.learning.job import Job
    from bihemi.hms.learning.trial.results import Trial

_TRIAL_COLUMNS = (
    "recipe",
    "result",
    "batch",
    "precision",
    "windows/s",
    "waiting",
    "peak GB",
    "weights moved",
    "updates skipped",
    "from CPU",
    "checkpoint",
    "members",
    "hours",
)


class Tried(NamedTuple):
    """A recipe with the result of its trial, which is one row of the table of trials."""

    name: str
    trial: "Trial | None"  # None if it failed
    members: int
    hours: float | None  # of all its members, on one device


def _trial_row(tried: Tried) -> list[object]:
    """Return a recipe's value for each of the table's columns."""
    trial = tried.trial
    if trial is None:
        blanks = [None] * (len(_TRIAL_COLUMNS) - 2)
        return [tried.name, "FAILED", *blanks]
    peak_gigabytes = trial.peak_bytes / 1e9 if trial.peak_bytes else trial.peak_bytes
    return [
        tried.name,
        "warning" if trial.concerns else "ok",
        trial.batch_size,
        trial.precision,
        trial.pace.training,
        f"{trial.waiting_share:.0%}",
        peak_gigabytes,
        f"{trial.moved_share:.0%}",
        f"{trial.skipped_updates} of {trial.updates}",
        f"{trial.cpu_distance:.0e}",
        "resumed",  # a trial that cannot resume from its checkpoint fails
        tried.members,
        tried.hours,
    ]


def print_trials(tried: Sequence[Tried]) -> None:
    """Print one table, with a row for each recipe, that says all that a report of a fault needs."""
    trials = [each.trial for each in tried if each.trial]
    if trials:
        windows = "windows of the training EEGs" if all(trial.real_windows for trial in trials) else "noise"
        print(f"Trial of bihemi {version('bihemi')} on {trials[0].device}, with {windows}:")
    options.print_table(_TRIAL_COLUMNS, [_trial_row(each) for each in tried], digits=2)
    if trials:
        print("waiting: the share of the time that the device waits for batches")
        print("from CPU: the largest difference in a probability from the plain network's on a CPU in float32")
        print("hours: of all members on one device, with validation and the out-of-fold pass")
    for each in tried:
        if each.trial:
            for line in (*each.trial.tuning, *each.trial.concerns):
                print(f"{each.name}: {line}")


def print_versions(versions: dict[str, str]) -> None:
    """Print the versions of Python and the libraries that a kernel reported. An earlier release's reports none."""
    if versions:
        print(f"libraries: {describe_versions(versions)}")


def job_line(job: "Job", hours: float) -> str:
    """Return the line that a dry run prints for a job, which has so many hours to go."""
    member = job.member
    progress = f", after epoch {job.epochs_done}" if job.epochs_done else ""
    return f"{member.recipe.name}, fold {member.fold}, seed {member.seed}{progress}: about {hours:.2f} hours"


def print_scores_beside_published(jobs: Sequence["Job"]) -> None:
    """Print the validation scores of these jobs' recipes beside those that their authors have published."""
    from bihemi.hms.data.folds import fold_numbers
    from bihemi.hms.learning.review import published_comparisons

    n_folds = len(fold_numbers(jobs[0].settings.clean_data_dir))
    for line in published_comparisons([job.member for job in jobs], n_folds):
        print(line)


def blend_command(settings: Settings, jobs: Sequence["Job"]) -> str:
    """Return the command that blends the finished members.

    It names groups only if it must, to leave out other versions of the recipes that these jobs have finished.
    """
    from bihemi.delivery.laptop.training.runs import finished_by_group
    from bihemi.hms.members.member import recipe_of

    own_groups = {job.member.group for job in jobs if job.finished}
    own_recipes = {recipe_of(group) for group in own_groups}
    all_groups = finished_by_group(settings.model_dir)
    taken = [group for group in all_groups if group in own_groups or recipe_of(group) not in own_recipes]
    words = ["blend"]
    if len(taken) < len(all_groups):
        for group in taken:
            words += ["--recipe", group]
    return settings.command(shlex.join(words))


def print_what_can_be_submitted(settings: Settings, jobs: Sequence["Job"], *, has_quota: bool = True) -> None:
    """Print which members are finished while work is left, and the commands that submit them.

    Without `has_quota`, Kaggle would refuse the push, so the user is told to wait.
    """
    planned = Counter(job.member.group for job in jobs)
    finished = Counter(job.member.group for job in jobs if job.finished)
    if not finished:
        print("Nothing can be submitted yet, as no member of these recipes is finished.")
        return
    names = {job.member.group: job.member.recipe.name for job in jobs}
    counts = [f"{names[group]} ({n_finished} of {planned[group]} members)" for group, n_finished in finished.items()]
    when = "now" if has_quota else "once Kaggle's quota is renewed, since a push needs some minutes of it"
    print(f"You can submit {when}: {listing(counts, most=30)}.")
    for command in (blend_command(settings, jobs), settings.command("kaggle push"), settings.command("kaggle submit")):
        print(f"  {command}")
