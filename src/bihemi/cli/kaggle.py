"""The `bihemi kaggle` commands, which lead from the competition's data to a leaderboard score."""

import json
import logging
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Option

from bihemi.cli import kaggle_tables, kaggle_training, options, summaries
from bihemi.delivery import names
from bihemi.delivery.laptop.command import command_line
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.errors import BihemiError, listing
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    from bihemi.delivery.laptop.bundle import Bundle

log = logging.getLogger(__name__)

app = typer.Typer(
    help="Download the data; train on Kaggle's GPUs; bundle, rehearse, push, submit and list the scores.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Hours = Annotated[float | None, Option(help=f"The kernel's time budget. Default: {names.DEFAULT_HOURS}.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the kaggle commands instead of running them.")]
_PUSH_ROWS = 24  # on which a push rehearses first
_MANY_MEMBERS = 40  # more would keep a laptop for half an hour on those rows, so they rehearse on the visible one


@app.command()
def download(
    settings_file: options.SettingsFile = None,
    small: Annotated[
        bool, Option("--small", help="Only the tables and the test row, to adopt or train on Kaggle.")
    ] = False,
) -> None:
    """Fetch, unpack and check the competition's data."""
    from bihemi.delivery.laptop.download import download

    settings = load_settings(settings_file)
    download(settings.raw_data_dir, small)
    print(settings.raw_data_dir)
    if small:
        adopt = settings.command("adopt third-place second-place")
        options.log_next_step(f"{adopt}, or {settings.command('kaggle train --trial')}")
    else:
        options.log_next_step(settings.command("prepare"))


app.command()(kaggle_training.train)


@app.command()
def bundle(recipe: options.Recipes = None, hours: Hours = None, settings_file: options.SettingsFile = None) -> None:
    """Pack code and weights for upload to Kaggle.

    It writes a dataset, and the kernel (Kaggle's word for a notebook) that predicts with it.
    `rehearse` and `push` keep these options, and bring the bundle up to date themselves.
    """
    from bihemi.delivery.laptop.bundle import make_bundle

    settings = load_settings(settings_file)
    made = make_bundle(settings, owner_of(settings), recipe, hours, afresh=True)
    print(f"dataset: {made.dataset_dir}\nkernel:  {made.kernel_dir}")
    options.log_next_step(settings.command("kaggle rehearse"))


@app.command()
def rehearse(
    rows: Annotated[
        int | None,
        Option(min=1, help="Repeat the test set to this size. From 20 rows, 4 files are damaged on purpose."),
    ] = None,
    layout: Annotated[
        Literal["current", "flat", "owner"],
        Option(help="How the folders under /kaggle/input are arranged: current, flat or owner."),
    ] = "current",
    image_versions: Annotated[
        bool, Option("--image-versions", help="Use the library versions of Kaggle's image, but your Python and torch.")
    ] = False,
    recipe: options.Recipes = None,
    hours: Hours = None,
    settings_file: options.SettingsFile = None,
    training: Annotated[bool, Option("--training", help="Briefly try the kernel of `kaggle train` instead.")] = False,
    overrides: options.Overrides = None,
) -> None:
    """Run the Kaggle kernel on this computer, offline."""
    from bihemi.delivery.laptop.bundle import make_bundle

    settings = load_settings(settings_file)
    if training:
        if rows or hours is not None:
            raise BihemiError("--rows and --hours are for the kernel that predicts; leave them out with --training")
        _rehearse_training(settings, recipe, overrides or [], layout, image_versions)
        options.log_next_step(
            kaggle_training.train_command(settings, kaggle_training.Choice(recipe, overrides), trial=True)
        )
        return
    if overrides:
        raise BihemiError("--set changes how members are trained; leave it out, or add --training")
    owner = owner_of(settings) if settings.kaggle_username else "your-name"  # a rehearsal needs no account
    made = make_bundle(settings, owner, recipe, hours)
    _rehearse(settings, made, rows, layout, image_versions)
    options.log_next_step(settings.command("kaggle push"))


def _rehearse_training(
    settings: Settings, given: list[str] | None, overrides: list[str], layout: str, image_versions: bool
) -> None:
    """Rehearse the training kernel on these recipes, and print what it did."""
    from bihemi.delivery.laptop.rehearsal import image_packages
    from bihemi.delivery.laptop.training.bundle import REHEARSAL_OVERRIDES, rehearse_training
    from bihemi.hms.recipe import chosen_recipes, load_recipe

    recipes = [load_recipe(name, [*overrides, *REHEARSAL_OVERRIDES]) for name in chosen_recipes(settings, given)]
    packages = image_packages(settings) if image_versions else None
    summary = rehearse_training(settings, recipes, layout, packages)
    print(f"trained on simulated EEG, fetched and loaded: a member of {listing(recipe.name for recipe in recipes)}")
    summaries.print_versions(summary["versions"])
    print(f"time: {summary['seconds']:.0f} s on {listing(summary['devices'])}")


def _rehearse(
    settings: Settings, made: "Bundle", rows: int | None, layout: str = "current", image_versions: bool = False
) -> None:
    """Rehearse the kernel that predicts, and print what it did and how long the hidden run would take."""
    from bihemi.delivery.laptop.rehearsal import image_packages, rehearse

    packages = image_packages(settings) if image_versions else None
    result = rehearse(settings, made, rows, layout, packages)
    summary = result.summary
    projected_hours = result.projected_seconds / 3600
    n_finished = len(summary["member_seconds"])
    peak = f"{summary['peak_bytes'] / 1e9:.2f} GB" if summary["peak_bytes"] else "unknown"
    print(f"{result.submission}: {summary['rows']} valid rows, {summary['predicted']} predicted")
    print(f"members: {n_finished} of {len(made.manifest['members'])} on {listing(summary['devices'])}")
    summaries.print_versions(summary["versions"])
    print(f"time: {summary['seconds']:.0f} s; peak memory: {peak}")

    has_few_rows = summary["rows"] < _PUSH_ROWS
    caveat = " (too high from so few rows; use --rows 200)" if has_few_rows else ""
    print(f"projected to {names.HIDDEN_ROWS:,} rows on this machine: {60 * projected_hours:.1f} minutes{caveat}")
    if projected_hours > made.manifest["hours"] and not has_few_rows:
        aside = "; that is a CPU's speed, and Kaggle's GPUs are far quicker" if summary["devices"] == ["cpu"] else ""
        log.warning("at this speed the %g-hour budget would leave members out%s", made.manifest["hours"], aside)


@app.command()
def push(
    dry_run: DryRun = False,
    recipe: options.Recipes = None,
    hours: Hours = None,
    wait_minutes: Annotated[
        float, Option(min=0, help="How long to wait for the dataset, and again for the kernel.")
    ] = 60,
    settings_file: options.SettingsFile = None,
) -> None:
    """Rehearse, upload, and run the kernel on Kaggle.

    This checks its output, measures the members on Kaggle's GPUs and forecasts the hidden run. It spends no submission.
    """
    from bihemi.delivery.laptop.bundle import make_bundle
    from bihemi.delivery.laptop.push import check_quota, push, push_commands

    settings = load_settings(settings_file)
    owner = owner_of(settings)
    made = make_bundle(settings, owner, recipe, hours)
    if dry_run:
        options.print_kaggle_commands(push_commands(settings, made, owner))
        return
    check_quota(settings)
    rows = _PUSH_ROWS if len(made.manifest["members"]) <= _MANY_MEMBERS else None
    _rehearse(settings, made, rows)
    record = push(settings, made, owner, wait_minutes)
    print(f"{record['kernel']} version {record['version']} ran on Kaggle and wrote a valid submission.csv")
    kaggle_tables.print_measurement(record)
    options.log_next_step(f"{settings.command('kaggle submit')}, which spends a submission")


@app.command()
def submit(
    dry_run: DryRun = False,
    message: Annotated[str | None, Option(help="Shown on your submissions page.")] = None,
    version: Annotated[int | None, Option(min=1, help="A kernel version that you pushed by hand.")] = None,
    again: Annotated[bool, Option("--again", help="Submit a version that was already submitted.")] = False,
    settings_file: options.SettingsFile = None,
) -> None:
    """Spend a submission on the pushed kernel; print its score."""
    from bihemi.delivery.laptop.submit import inference_kernel, pushed_kernel, submit, submit_command

    settings = load_settings(settings_file)
    if message and message.startswith("-"):
        raise BihemiError("--message: the kaggle command would take a leading hyphen for an option; reword it")
    if dry_run:
        pushed = pushed_kernel(settings, version)
        kernel = pushed.kernel if pushed else inference_kernel(settings)
        print(command_line(submit_command(kernel, pushed.version if pushed else "VERSION", message or "bihemi")))
        return
    submission = submit(settings, version, message, again)
    print("leaderboard: " + ", ".join(f"{board} {score}" for board, score in submission.scores.items()))
    validation = submission.validation
    local = f"{validation['kl']:.4f} ({validation['of']})" if validation else "none recorded"
    if submission.simulated:
        local += ", on simulated data"
    print(f"local validation: {local}")
    kaggle_tables.print_submissions([submission.row()])


@app.command()
def scores(as_json: options.AsJson = False, settings_file: options.SettingsFile = None) -> None:
    """List every submission with its scores.

    Scores that came late are filled in if Kaggle answers. The published ones are other people's, for comparison.
    """
    from bihemi.delivery.laptop.results import fill_in_late_scores
    from bihemi.delivery.laptop.scores import submission_rows

    settings = load_settings(settings_file)
    fill_in_late_scores(settings)
    rows = submission_rows(settings)
    if as_json:
        print(json.dumps(rows, indent=2))
    elif rows:
        kaggle_tables.print_submissions(rows)
    else:
        print("no submission has been made")
        options.log_next_step(f"{settings.command('kaggle push')}, then {settings.command('kaggle submit')}")
