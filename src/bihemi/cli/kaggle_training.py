"""`bihemi kaggle train`, and what it prints when it ends."""

import json
import logging
import math
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from bihemi.cli import options, summaries
from bihemi.delivery.laptop.account import FEWEST_RUN_HOURS, Quota, gpu_quota
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.delivery.names import TRAINING_LIMITS, TRIAL_LIMITS
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    from bihemi.delivery.laptop.training.bundle import Request
    from bihemi.delivery.laptop.training.records import Forecast, History
    from bihemi.hms.learning.job import Job

log = logging.getLogger(__name__)


class Choice(NamedTuple):
    """The options that say what is trained, as the user gave them."""

    recipes: list[str] | None
    overrides: list[str] | None
    folds: str | None = None
    seeds: str | None = None
    epochs: int | None = None
    study: str | None = None

    def words(self) -> list[str]:
        """Return those of the options that `bihemi ablate` takes too, for the command line of a next step."""
        words = [f"--recipe={name}" for name in self.recipes or () if name]
        for option, value in {"--folds": self.folds, "--seeds": self.seeds, "--epochs": self.epochs}.items():
            if value:
                words.append(f"{option}={value}")
        return words + [f"--set={override}" for override in self.overrides or () if override]


def train(
    recipe: options.Recipes = None,
    folds: options.Folds = None,
    seeds: options.Seeds = None,
    epochs: options.Epochs = None,
    overrides: options.Overrides = None,
    runs: Annotated[int, Option(min=1, metavar="N", help="How many runs this call may spend GPU hours on.")] = 1,
    hours: Annotated[float, Option(metavar="H", help="The limit of each run.")] = TRAINING_LIMITS.most,
    dry_run: Annotated[bool, Option("--dry-run", help="List the jobs and the kaggle commands, and run none.")] = False,
    settings_file: options.SettingsFile = None,
    trial: Annotated[bool, Option("--trial", help="Only try each recipe, in at most half an hour of quota.")] = False,
    study: Annotated[
        str | None,
        Option(metavar="GRID", help="Train the variants of `bihemi ablate GRID` instead; `published` is its default."),
    ] = None,
    from_members: Annotated[str | None, Option("--from", hidden=True)] = None,  # only so that it can be refused clearly
) -> None:
    """Train on Kaggle's GPUs, and fetch the members.

    Finished members are skipped and unfinished ones resume, wherever they were begun. If the wait is interrupted,
    the same command takes that run up and starts no second one.
    """
    from bihemi.delivery.laptop.training.bundle import Request

    settings = load_settings(settings_file)
    if is_own_recordings(settings.raw_data_dir):
        raise BihemiError(
            f"{settings.raw_data_dir}: these are your own recordings, which never leave this computer; "
            f"train on them here, with `{settings.command('train')}`"
        )
    if from_members:
        raise _no_fine_tuning(settings, "--from", f"train --from {shlex.quote(from_members)}")
    owner = owner_of(settings)
    if not 0 < hours <= TRAINING_LIMITS.most:
        raise BihemiError(
            f"--hours {hours:g}: Kaggle stops a run after 12 hours; give at most {TRAINING_LIMITS.most}, above 0"
        )
    if trial and runs > 1:
        raise BihemiError("--trial is one short run; leave out --runs")
    choice = Choice(recipe, overrides, folds, seeds, epochs, study)
    jobs = _study_jobs(settings, choice) if study else _recipe_jobs(settings, choice)
    if any(job.is_fine_tuning for job in jobs):
        raise _no_fine_tuning(settings, "weights names a whole member", "train")
    limit = min(hours, TRIAL_LIMITS.most) if trial else hours
    request = Request.of(settings, jobs, owner, limit, is_trial=trial, is_study=bool(study))
    if dry_run:
        _dry_run(request)
    elif trial:
        _try(request, hours)
        options.log_next_step(train_command(settings, choice))
    else:
        _train(request, runs, choice)


def _no_fine_tuning(settings: Settings, cause: str, local_command: str) -> BihemiError:
    return BihemiError(
        f"{cause}: the Kaggle kernel does not fine-tune; do that here, with `{settings.command(local_command)}`"
    )


def _recipe_jobs(settings: Settings, choice: Choice) -> list["Job"]:
    from bihemi.hms.learning.planning import plan_jobs
    from bihemi.hms.recipe import load_recipe

    changes = options.with_epochs(choice.overrides, choice.epochs)
    recipes = [load_recipe(name, changes) for name in _recipe_names(settings, choice.recipes)]
    folds = options.parse_numbers("--folds", choice.folds)
    seeds = options.parse_numbers("--seeds", choice.seeds)
    return plan_jobs(settings, recipes, folds, seeds)


def _study_jobs(settings: Settings, choice: Choice) -> list["Job"]:
    """Return the jobs of a study. Every variant's first run comes before any second, so a part of it compares too."""
    from bihemi.hms.analysis.ablation import distinct_jobs, load_grid, plan_study

    if len(choice.recipes or ()) > 1:
        raise BihemiError("--study varies one recipe; give --recipe at most once")
    recipe = choice.recipes[0] if choice.recipes else None
    grid = options.changed_grid(
        load_grid(str(choice.study)), recipe, choice.folds, choice.seeds, choice.epochs, choice.overrides
    )
    jobs = distinct_jobs(plan_study(settings, grid))
    return sorted(jobs, key=lambda job: (job.member.seed, job.member.fold))


def train_command(settings: Settings, choice: Choice, *, trial: bool = False) -> str:
    """Return the line of `bihemi kaggle train` with these options, to be named as the next step."""
    words = ["kaggle", "train", *choice.words()]
    if choice.study:
        words.append(f"--study={choice.study}")
    if trial:
        words.append("--trial")
    return settings.command(shlex.join(words))


def _recipe_names(settings: Settings, given: list[str] | None) -> list[str]:
    """Return the recipes to train, with a warning if neither the options nor the settings name any."""
    from bihemi.hms.recipe import DEFAULT_ENSEMBLE, UNLISTED_ENSEMBLE, chosen_recipes

    if given or settings.recipes is not None:
        return chosen_recipes(settings, given)
    unscored = [name for name in UNLISTED_ENSEMBLE if name not in DEFAULT_ENSEMBLE]
    log.warning(
        "%s has no RECIPES, so your GPU hours go to %s, of which %s have no published score. "
        'For the models that have one, stop this command and add "RECIPES": %s',
        settings.file,
        listing(UNLISTED_ENSEMBLE),
        listing(unscored),
        json.dumps(DEFAULT_ENSEMBLE),
    )
    return list(UNLISTED_ENSEMBLE)


def _dry_run(request: "Request") -> None:
    """Print the `kaggle` commands. The jobs come before them as comments, so that the output stays a script."""
    from bihemi.delivery.laptop.training.runs import training_commands

    commands = training_commands(request)
    if not request.is_trial:
        forecasts = request.forecast()
        for each in forecasts:
            print(f"# {summaries.job_line(each.job, each.hours)}")
        print(f"# {_remaining_hours_line(request, forecasts, request.hours)}")
    options.print_kaggle_commands(commands)


def _try(request: "Request", hours_per_run: float) -> None:
    """Run the trials on Kaggle, and print what they found even if some failed."""
    from bihemi.delivery.laptop.training.runs import try_on_kaggle

    before = request.records.history
    try:
        try_on_kaggle(request)
    finally:
        changed = [run for run_id, run in request.records.history.items() if run != before.get(run_id)]
        with_trials = [run for run in changed if run.get("trials")]
        if with_trials:
            _print_trials(request, with_trials[-1]["trials"])
            summaries.print_versions(with_trials[-1].get("versions", {}))
            _print_hours(request, before, request.forecast(), hours_per_run)


def _train(request: "Request", runs: int, choice: Choice) -> None:
    """Train on Kaggle, and print the progress even if a run failed."""
    from bihemi.delivery.laptop.training.runs import train_on_kaggle

    before = request.records.history
    try:
        failed_trials = train_on_kaggle(request, runs)
    except BihemiError:
        _print_progress(request, before)
        raise
    quota = _print_progress(request, before)
    options.log_next_step(_what_comes_next(request, choice, failed_trials, quota))


def _print_trials(request: "Request", reports: dict[str, Any]) -> None:
    """Print the table of trials from a run's reports, which are keyed by group."""
    from bihemi.hms.learning.trial.results import Trial
    from bihemi.hms.learning.workload import workload
    from bihemi.training.config import restore

    recipes = {job.member.group: job.member.recipe for job in request.jobs}
    tried = []
    for group, recipe in recipes.items():
        if group not in reports:
            continue
        n_members = sum(job.member.group == group for job in request.jobs)
        if reports[group]["trial"]:
            trial = restore(Trial, reports[group]["trial"])
            hours = n_members * trial.pace.hours(workload(recipe, request.labels))
            tried.append(summaries.Tried(recipe.name, trial, n_members, hours))
        else:
            tried.append(summaries.Tried(recipe.name, None, n_members, None))
    summaries.print_trials(tried)


def _remaining_hours_line(request: "Request", forecasts: Sequence["Forecast"], hours_per_run: float) -> str:
    """Return the line that says how many hours of quota and how many runs the unfinished jobs need."""
    from bihemi.delivery.laptop.training.records import quota_hours

    hours = quota_hours(forecasts, request.records)
    n_runs = math.ceil(hours / hours_per_run)
    line = f"the rest: about {hours:.2f} hours of quota, which counts both GPUs once (runs: {n_runs})"
    if any(each.basis == "rough guess" for each in forecasts):
        line += "; until `bihemi kaggle train --trial` has timed every recipe, that is a rough guess"
    return line


def _hours_used(history: "History") -> float:
    return sum(run.get("seconds", 0) for run in history.values()) / 3600


def _print_hours(
    request: "Request", before: "History", forecasts: Sequence["Forecast"], hours_per_run: float
) -> Quota | None:
    """Print the GPU hours that are used, needed and left. `before` is the history at the start of this call.

    Return the quota, if it matters to what comes next and Kaggle tells it.
    """
    history = request.records.history
    in_all = _hours_used(history)
    line = f"GPU hours used: {in_all - _hours_used(before):.2f} by this call, {in_all:.2f} in all"
    n_untimed = sum("seconds" not in run for run in history.values())
    if n_untimed:
        line += f", not counting {n_untimed} of {len(history)} runs that have reported no time"
    print(line)
    if forecasts:
        print(_remaining_hours_line(request, forecasts, hours_per_run))

    can_be_submitted_early = bool(forecasts) and any(job.finished for job in request.jobs)
    if not history and not can_be_submitted_early:
        return None
    quota = gpu_quota(running=True)
    if quota:
        print(f"quota: {quota}")
    return quota


def _progress_row(request: "Request", group: str, forecasts: Sequence["Forecast"]) -> list[object]:
    n_finished = sum(job.member.group == group and job.finished for job in request.jobs)
    to_do = [each for each in forecasts if each.job.member.group == group]
    if not to_do:
        return [group, n_finished, 0, 0, None, None]
    epochs = sum(each.epochs for each in to_do)
    hours = math.fsum(each.hours for each in to_do)
    return [group, n_finished, len(to_do), epochs, hours, to_do[0].basis]


def _print_progress(request: "Request", before: "History") -> Quota | None:
    """Print how far each recipe is, and the hours. Return the quota, as `_print_hours` does."""
    forecasts = request.forecast()
    groups = dict.fromkeys(job.member.group for job in request.jobs)
    rows = [_progress_row(request, group, forecasts) for group in groups]
    options.print_table(["recipe", "finished", "to do", "epochs to do", "hours on one GPU", "basis"], rows, digits=2)
    print(f"finished: {len(request.jobs) - len(forecasts)} of {len(request.jobs)} members")
    if not request.is_study:
        summaries.print_scores_beside_published(request.jobs)
    quota = _print_hours(request, before, forecasts, request.hours)
    if forecasts and not request.is_study:
        has_quota = quota is None or quota.allows_a_push
        summaries.print_what_can_be_submitted(request.settings, request.jobs, has_quota=has_quota)
    return quota


def _what_comes_next(request: "Request", choice: Choice, failed_trials: set[str], quota: Quota | None) -> str:
    """Return the next step: another run while a group that passed its trial is unfinished, and else what follows."""
    unfinished = {job.member.group for job in request.jobs if not job.finished}
    if unfinished - failed_trials:
        step = "the same command"
        if quota and quota.hours_for_a_run(request.limits) < FEWEST_RUN_HOURS:
            step += " once the quota is renewed"
        return f"{step}, which starts another run; --runs N allows several"
    if choice.study:
        if unfinished:
            return f"the same command, which tries {listing(sorted(unfinished))} again"
        return request.settings.command(shlex.join(["ablate", choice.study, *choice.words()]))
    blend = summaries.blend_command(request.settings, request.jobs)
    step = f"{blend}, then {request.settings.command('kaggle push')}"
    if quota and not quota.allows_a_push:
        step += " once the quota is renewed"
    if unfinished:
        step += f"; the same command would try {listing(sorted(unfinished))} again"
    return step
