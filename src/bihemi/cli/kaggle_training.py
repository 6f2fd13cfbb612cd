"""`bihemi kaggle train`, and what it prints when it ends."""

import json
import logging
import math
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bihemi.cli import options, summaries
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.delivery.laptop.quota import FEWEST_RUN_HOURS, Quota, gpu_quota
from bihemi.delivery.names import TRAINING_LIMITS, TRIAL_LIMITS
from bihemi.errors import BihemiError, listing
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    from bihemi.delivery.laptop.training.bundle import Request
    from bihemi.delivery.laptop.training.forecast import Forecast

log = logging.getLogger(__name__)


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
) -> None:
    """Train on Kaggle's GPUs, and fetch the members.

    Finished members are skipped and unfinished ones resume, wherever they were begun. If the wait is interrupted,
    the same command takes that run up and starts no second one.
    """
    from bihemi.delivery.laptop.training.bundle import Request
    from bihemi.delivery.laptop.training.runs import training_commands
    from bihemi.hms.learning.planning import plan_jobs
    from bihemi.hms.recipe import load_recipe

    settings = load_settings(settings_file)
    owner = owner_of(settings)
    if not 0 < hours <= TRAINING_LIMITS.most:
        raise BihemiError(
            f"--hours {hours:g}: Kaggle stops a run after 12 hours; give at most {TRAINING_LIMITS.most}, above 0"
        )
    if trial and runs > 1:
        raise BihemiError("--trial is one short run; leave out --runs")
    recipes = [load_recipe(name, options.with_epochs(overrides, epochs)) for name in _recipe_names(settings, recipe)]
    jobs = plan_jobs(
        settings, recipes, options.parse_numbers("--folds", folds), options.parse_numbers("--seeds", seeds)
    )
    request = Request(settings, jobs, owner, min(hours, TRIAL_LIMITS.most) if trial else hours, trial)
    if dry_run:
        commands = training_commands(request)
        if not trial:  # as comments, so that the output stays a script
            expected = _forecast(request)
            for each in expected:
                print(f"# {summaries.job_line(each.job, each.hours)}")
            print(f"# {_rest(request, expected, hours)}")
        options.print_kaggle_commands(commands)
    elif trial:
        _try(request, hours)
        given = {"recipe": recipe, "folds": [folds], "seeds": [seeds], "epochs": [epochs], "set": overrides}
        words = [f"--{option}={value}" for option, values in given.items() for value in values or () if value]
        options.log_next_step(settings.command(shlex.join(["kaggle", "train", *words])))
    else:
        _train(request, runs)


def _recipe_names(settings: Settings, given: list[str] | None) -> list[str]:
    from bihemi.hms.recipe import DEFAULT_ENSEMBLE, UNLISTED_ENSEMBLE, chosen_recipes

    if given or settings.recipes is not None:
        return chosen_recipes(settings, given)
    unscored = [name for name in UNLISTED_ENSEMBLE if name not in DEFAULT_ENSEMBLE]
    log.warning(
        "%s has no RECIPES, so your GPU hours go to %s, of which %s have no published score. "
        'For the models that have one, stop this command and add "RECIPES": %s',
        *(settings.file, listing(UNLISTED_ENSEMBLE), listing(unscored), json.dumps(DEFAULT_ENSEMBLE)),
    )
    return list(UNLISTED_ENSEMBLE)


def _forecast(request: "Request") -> list["Forecast"]:
    from bihemi.delivery.laptop.training.forecast import forecast
    from bihemi.delivery.laptop.training.records import RunRecords
    from bihemi.hms.data.folds import labels_with_folds

    return forecast(request.jobs, labels_with_folds(request.settings), RunRecords(request.settings))


def _rest(request: "Request", expected: Sequence["Forecast"], hours_a_run: float) -> str:
    from bihemi.delivery.laptop.training.forecast import quota_hours
    from bihemi.delivery.laptop.training.records import RunRecords

    quota = quota_hours([each.hours for each in expected], RunRecords(request.settings))
    n_runs = math.ceil(quota / hours_a_run)
    line = f"the rest: about {quota:.2f} hours of quota, which counts both GPUs once (runs: {n_runs})"
    if any(each.basis == "rough guess" for each in expected):
        line += "; until `bihemi kaggle train --trial` has timed every recipe, that is a rough guess"
    return line


def _history(request: "Request") -> dict[str, dict[str, Any]]:
    from bihemi.delivery.laptop.training.records import RunRecords

    return RunRecords(request.settings).history


def _try(request: "Request", hours_a_run: float) -> None:
    from bihemi.delivery.laptop.training.runs import try_on_kaggle

    before = _history(request)
    try:
        try_on_kaggle(request)
    finally:
        if new := [run for name, run in _history(request).items() if run.get("trials") and run != before.get(name)]:
            _print_trials(request, new[-1]["trials"])
            summaries.print_versions(new[-1].get("versions", {}))
            _print_hours(request, before, hours_a_run)


def _print_trials(request: "Request", reports: dict[str, Any]) -> None:
    from bihemi.hms.data.folds import labels_with_folds
    from bihemi.hms.learning.trial.results import Trial
    from bihemi.hms.learning.workload import workload
    from bihemi.training.config import restore

    labels, tried = labels_with_folds(request.settings), []
    for group, recipe in {job.member.group: job.member.recipe for job in request.jobs}.items():
        if group in reports:
            trial = reports[group]["trial"] and restore(Trial, reports[group]["trial"])
            members = sum(job.member.group == group for job in request.jobs)
            hours = members * trial.pace.hours(workload(recipe, labels)) if trial else None
            tried.append(summaries.Tried(recipe.name, trial, members, hours))
    summaries.print_trials(tried)


def _print_hours(request: "Request", before: dict[str, dict[str, Any]], hours_a_run: float) -> Quota | None:
    """Returns the quota, if it matters to what comes next and Kaggle tells it."""
    history = _history(request)
    earlier, used = (sum(run.get("seconds", 0) for run in runs.values()) / 3600 for runs in (before, history))
    untold = sum("seconds" not in run for run in history.values())
    print(
        f"GPU hours used: {used - earlier:.2f} by this call, {used:.2f} in all"
        + f", not counting {untold} of {len(history)} runs that have reported no time" * bool(untold)
    )
    if expected := _forecast(request):
        print(_rest(request, expected, hours_a_run))
    can_be_submitted_early = expected and any(job.finished for job in request.jobs)
    quota = gpu_quota(running=True) if history or can_be_submitted_early else None
    if quota:
        print(f"quota: {quota}")
    return quota


def _print_progress(request: "Request", before: dict[str, dict[str, Any]]) -> Quota | None:
    expected, rows = _forecast(request), []
    for group in dict.fromkeys(job.member.group for job in request.jobs):
        finished = sum(job.member.group == group and job.finished for job in request.jobs)
        left = [each for each in expected if each.job.member.group == group]
        hours, basis = (math.fsum(each.hours for each in left), left[0].basis) if left else (None, None)
        rows.append([group, finished, len(left), sum(each.epochs for each in left), hours, basis])
    options.print_table(["recipe", "finished", "to do", "epochs to do", "hours on one GPU", "basis"], rows, digits=2)
    print(f"finished: {len(request.jobs) - len(expected)} of {len(request.jobs)} members")
    summaries.print_scores_beside_published(request.jobs)
    quota = _print_hours(request, before, request.hours)
    if expected:
        summaries.print_what_can_be_submitted(
            request.settings, request.jobs, has_quota=not quota or quota.allows_a_push
        )
    return quota


def _what_comes_next(request: "Request", passed_over: set[str], quota: Quota | None) -> str:
    settings, left = request.settings, {job.member.group for job in request.jobs if not job.finished}
    renewed = " once the quota is renewed"
    if left - passed_over:
        is_short = quota is not None and quota.hours_for_a_run(request.limits) < FEWEST_RUN_HOURS
        return f"the same command{renewed * is_short}, which starts another run; --runs N allows several"
    push = settings.command("kaggle push") + renewed * (quota is not None and not quota.allows_a_push)
    again = f"; the same command would try {listing(sorted(left))} again" * bool(left)
    return f"{summaries.blend_command(settings, request.jobs)}, then {push}{again}"


def _train(request: "Request", runs: int) -> None:
    from bihemi.delivery.laptop.training.runs import train_on_kaggle

    before = _history(request)
    try:
        passed_over = train_on_kaggle(request, runs)
    except BihemiError:
        _print_progress(request, before)
        raise
    quota = _print_progress(request, before)
    options.log_next_step(_what_comes_next(request, passed_over, quota))
