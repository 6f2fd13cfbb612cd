"""From the competition's data to a leaderboard score."""

import logging
import math
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Option

from bihemi.cli import options as o
from bihemi.delivery import names
from bihemi.delivery.laptop.command import Arguments, command_line
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.errors import BihemiError, listing
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    from bihemi.delivery.laptop.bundle import Bundle
    from bihemi.hms.learning.job import Job

log = logging.getLogger(__name__)

app = typer.Typer(
    help="Download the data; train on Kaggle's GPUs; bundle, rehearse, push and submit.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Hours = Annotated[float | None, Option(help=f"The kernel's time budget. Default: {names.DEFAULT_HOURS}.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the kaggle commands instead of running them.")]
_PUSH_ROWS = 24
_NOTES = {
    "quota": "the run is held to what is left",
    "create": "the first time",
    "version": "every later time",
    "dataset status": "until the new version is ready",
    "kernel status": "until complete",
    "logs": "meanwhile",
}


def _print_commands(commands: dict[str, Arguments]) -> None:
    for name, arguments in commands.items():
        print(command_line(arguments) + (f"  # {_NOTES[name]}" if name in _NOTES else ""))


@app.command()
def download(
    settings_file: o.SettingsFile = None,
    small: Annotated[bool, Option("--small", help="Only the tables and the test row, to train on Kaggle.")] = False,
) -> None:
    """Fetch, unpack and check the competition's data."""
    from bihemi.delivery.laptop.download import download

    settings = load_settings(settings_file)
    download(settings.raw_data_dir, small)
    print(settings.raw_data_dir)
    o.next_step(settings.command("kaggle rehearse --training" if small else "prepare"))


@app.command()
def train(
    recipe: o.Recipes = None,
    folds: o.Folds = None,
    seeds: o.Seeds = None,
    epochs: o.Epochs = None,
    overrides: o.Overrides = None,
    runs: Annotated[int, Option(min=1, metavar="N", help="How many runs this call may spend GPU hours on.")] = 1,
    hours: Annotated[float, Option(metavar="H", help="The limit of each run.")] = names.TRAINING_HOURS,
    dry_run: DryRun = False,
    settings_file: o.SettingsFile = None,
) -> None:
    """Train on Kaggle's GPUs, and fetch the members.

    Finished members are skipped and unfinished ones resume, wherever they were begun. If the wait is interrupted,
    the same command takes that run up and starts no second one.
    """
    from bihemi.delivery.laptop.training.records import RunRecords
    from bihemi.delivery.laptop.training.runs import train_on_kaggle, training_commands
    from bihemi.hms.learning.planning import plan_jobs
    from bihemi.hms.members.recipe_loading import chosen_recipes, load_recipe

    settings = load_settings(settings_file)
    owner = owner_of(settings)
    if not 0 < hours <= names.TRAINING_HOURS:
        raise BihemiError(
            f"--hours {hours:g}: Kaggle stops a run after 12 hours; give at most {names.TRAINING_HOURS}, above 0"
        )
    recipes = [load_recipe(name, o.with_epochs(overrides, epochs)) for name in chosen_recipes(settings, recipe)]
    jobs = plan_jobs(settings, recipes, o.numbers("--folds", folds), o.numbers("--seeds", seeds))
    if dry_run:
        _print_commands(training_commands(settings, jobs, owner, hours))
        return
    records = RunRecords(settings)
    earlier = sum(run.get("seconds", 0) for run in records.history.values())
    try:
        train_on_kaggle(settings, jobs, owner, hours, runs)
    except BihemiError:
        _print_standing(settings, jobs, hours, earlier)
        raise
    _print_standing(settings, jobs, hours, earlier)
    if all(job.finished for job in jobs):
        o.next_step(f"{settings.command('blend')} (optional), then {settings.command('kaggle push')}")
    else:
        o.next_step("the same command, which starts another run; --runs N allows several")


def _print_standing(settings: Settings, jobs: Sequence["Job"], hours: float, earlier_seconds: float) -> None:
    from bihemi.delivery.laptop.training.account import gpu_quota
    from bihemi.delivery.laptop.training.forecast import hours_left, standings
    from bihemi.delivery.laptop.training.records import RunRecords

    history = RunRecords(settings).history
    found = standings(jobs, history)
    rows = [
        [s.group, s.finished, len(s.epochs_left), sum(s.epochs_left), s.epoch_seconds and s.epoch_seconds / 60]
        for s in found
    ]
    o.print_table(["recipe", "finished", "to do", "epochs to do", "minutes an epoch"], rows, digits=2)
    print(f"finished: {sum(each.finished for each in found)} of {len(jobs)} members")
    used = sum(run.get("seconds", 0) for run in history.values())
    untold = sum("seconds" not in run for run in history.values())
    print(
        f"GPU hours used: {(used - earlier_seconds) / 3600:.2f} by this call, {used / 3600:.2f} in all"
        + f", not counting {untold} of {len(history)} runs that have reported no time" * bool(untold)
    )
    if all(job.finished for job in jobs):
        return
    rest, untimed = hours_left(found, history), [s.group for s in found if sum(s.epochs_left) and not s.epoch_seconds]
    parts = [f"about {rest:.2f} hours at the measured pace (runs: {math.ceil(rest / hours)})"] if rest else []
    parts += [f"{listing(untimed)} not timed yet"] if untimed else []
    print("the rest: " + (", with ".join(parts) or "only out-of-fold tables"))
    if history and (quota := gpu_quota(running=True)):
        print(f"quota: {quota}")


@app.command()
def bundle(recipe: o.Recipes = None, hours: Hours = None, settings_file: o.SettingsFile = None) -> None:
    """Write the dataset folder and the kernel folder.

    rehearse and push keep these options, and bring the bundle up to date themselves.
    """
    from bihemi.delivery.laptop.bundle import make_bundle

    settings = load_settings(settings_file)
    made = make_bundle(settings, owner_of(settings), recipe, hours, afresh=True)
    print(f"dataset: {made.dataset_dir}\nkernel:  {made.kernel_dir}")
    o.next_step(settings.command("kaggle rehearse"))


@app.command()
def rehearse(
    rows: Annotated[int | None, Option(min=1, help="Repeat the test set to this size; from 20, break 4 files.")] = None,
    layout: Annotated[Literal["current", "flat", "owner"], Option(help="Of the mounts.")] = "current",
    image_versions: Annotated[
        bool, Option("--image-versions", help="Use the library versions of Kaggle's image.")
    ] = False,
    recipe: o.Recipes = None,
    hours: Hours = None,
    settings_file: o.SettingsFile = None,
    training: Annotated[bool, Option("--training", help="The kernel of `kaggle train`, briefly.")] = False,
    overrides: o.Overrides = None,
) -> None:
    """Run the kernel here, offline, on mock mounts."""
    from bihemi.delivery.laptop.bundle import make_bundle

    settings = load_settings(settings_file)
    if training:
        if rows or hours is not None:
            raise BihemiError("--rows and --hours are for the kernel that predicts; leave them out with --training")
        _rehearse_training(settings, recipe, overrides or [], layout, image_versions)
        given = [*(f"--recipe={name}" for name in recipe or ()), *(f"--set={each}" for each in overrides or ())]
        o.next_step(settings.command(shlex.join(["kaggle", "train", *given])))
        return
    if overrides:
        raise BihemiError("--set changes how members are trained; leave it out, or add --training")
    made = make_bundle(settings, owner_of(settings) if settings.kaggle_username else "your-name", recipe, hours)
    _rehearse(settings, made, rows, layout, image_versions)
    o.next_step(settings.command("kaggle push"))


def _rehearse_training(
    settings: Settings, given: list[str] | None, overrides: list[str], layout: str, image_versions: bool
) -> None:
    from bihemi.delivery.laptop.rehearsal import image_packages
    from bihemi.delivery.laptop.training.rehearsal import BRIEFLY, rehearse_training
    from bihemi.hms.members.recipe_loading import chosen_recipes, load_recipe

    recipes = [load_recipe(name, [*overrides, *BRIEFLY]) for name in chosen_recipes(settings, given)]
    summary = rehearse_training(settings, recipes, layout, image_packages(settings) if image_versions else None)
    print(f"trained on simulated EEG, fetched and loaded: a member of {listing(r.name for r in recipes)}")
    print(f"time: {summary['seconds']:.0f} s on {listing(summary['devices'])}")


def _rehearse(
    settings: Settings, made: "Bundle", rows: int | None, layout: str = "current", image_versions: bool = False
) -> None:
    from bihemi.delivery.laptop.rehearsal import image_packages, rehearse

    result = rehearse(settings, made, rows, layout, image_packages(settings) if image_versions else None)
    summary, projected = result.summary, result.projected_seconds / 3600
    peak = f"{summary['peak_bytes'] / 1e9:.2f} GB" if summary["peak_bytes"] else "unknown"
    print(f"{result.submission}: {summary['rows']} valid rows, {summary['predicted']} predicted")
    print(
        f"members: {len(summary['member_seconds'])} of {len(made.manifest['members'])} on {listing(summary['devices'])}"
    )
    print("libraries: " + ", ".join(f"{name} {version}" for name, version in summary["versions"].items()))
    print(f"time: {summary['seconds']:.0f} s; peak memory: {peak}")
    rough = " (too high from so few rows; use --rows 200)" if summary["rows"] < _PUSH_ROWS else ""
    print(f"projected to {names.HIDDEN_ROWS:,} rows on this machine: {60 * projected:.1f} minutes{rough}")
    if projected > made.manifest["hours"] and not rough:
        log.warning("at this speed the %g-hour budget would leave members out", made.manifest["hours"])


@app.command()
def push(
    dry_run: DryRun = False,
    recipe: o.Recipes = None,
    hours: Hours = None,
    wait_minutes: Annotated[float, Option(min=0, help="For the dataset, and again for the kernel.")] = 60,
    settings_file: o.SettingsFile = None,
) -> None:
    """Rehearse, upload, run and check; spends no submission."""
    from bihemi.delivery.laptop.bundle import make_bundle
    from bihemi.delivery.laptop.push import push, push_commands

    settings = load_settings(settings_file)
    owner = owner_of(settings)
    made = make_bundle(settings, owner, recipe, hours)
    if dry_run:
        _print_commands(push_commands(settings, made, owner))
        return
    _rehearse(settings, made, _PUSH_ROWS)
    record = push(settings, made, owner, wait_minutes)
    print(f"{record['kernel']} version {record['version']} ran on Kaggle and wrote a valid submission.csv")
    o.next_step(f"{settings.command('kaggle submit')}, which spends a submission")


@app.command()
def submit(
    dry_run: DryRun = False,
    message: Annotated[str | None, Option(help="Shown on your submissions page.")] = None,
    version: Annotated[int | None, Option(min=1, help="A kernel version that you pushed by hand.")] = None,
    again: Annotated[bool, Option("--again", help="Submit a version that was already submitted.")] = False,
    settings_file: o.SettingsFile = None,
) -> None:
    """Spend a submission on the pushed kernel; print its score."""
    from bihemi.delivery.laptop.submit import pushed_kernel, submit, submit_command
    from bihemi.hms.simulator.marker import is_simulated

    settings = load_settings(settings_file)
    if message and message.startswith("-"):
        raise BihemiError("--message: the kaggle command would take a leading hyphen for an option; reword it")
    if dry_run:
        record = pushed_kernel(settings, version) or {
            "kernel": f"{owner_of(settings)}/{names.KERNEL}",
            "version": "VERSION",
        }
        print(command_line(submit_command(record["kernel"], record["version"], message or "bihemi")))
        return
    scores, validation = submit(settings, version, message, again)
    print("leaderboard: " + ", ".join(f"{board} {score}" for board, score in sorted(scores.items(), reverse=True)))
    local = f"{validation['kl']:.4f} ({validation['of']})" if validation else "none recorded"
    print(f"local validation: {local}" + (", on simulated data" if is_simulated(settings.raw_data_dir) else ""))
