"""The commands `blend`, `report` and `ablate` help to decide what to submit."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bihemi.cli import options, summaries
from bihemi.cli.pipeline import hours_here
from bihemi.errors import BihemiError, listing
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    from bihemi.hms.analysis.ablation import Grid

log = logging.getLogger(__name__)


def _print_blend(stored: dict[str, Any], names: dict[str, str]) -> None:
    """Print a stored blend's groups, which its JSON calls "sources", under their `names`, and then its candidates."""
    groups = []
    for group, kl, weight in zip(stored["sources"], stored["source_kl"], stored["weights"], strict=True):
        groups.append([names.get(group["name"], group["name"]), kl, weight])
    options.print_table(["model", "KL alone", "weight"], groups)
    print()
    candidates = [[each["name"], each["cv_kl"], each["noise"]] for each in stored["candidates"]]
    options.print_table(["candidate", "cv KL", "noise"], [*candidates, ["(class prior)", stored["prior_kl"], None]])
    print(f"\nKept {stored['method']}: cv KL {stored['cv_kl']:.4f} on {stored['eegs']} EEGs, each counted once")
    print("It is the simplest candidate whose distance from the best is within its noise (one standard error).")
    for candidate in stored["candidates"]:
        if candidate["ignores_models"]:
            print(
                f"{candidate['name']} was set aside: it gives the models next to no weight, and only repeats the prior."
            )


def blend(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="[OOF_FILE]...", help="Tables of out-of-fold predictions. Default: your members'."),
    ] = None,
    labels: Annotated[Path | None, Option(metavar="CSV", help="The votes to fit to. Default: train.csv.")] = None,
    recipe: options.Recipes = None,
    bags: Annotated[
        int,
        Option(min=0, help="Also try the mean of this many blends, each fitted to a sample of models and patients."),
    ] = 0,
    as_json: options.AsJson = False,
    settings_file: options.SettingsFile = None,
) -> None:
    """Fit and save the weights of the ensemble's recipes.

    They are fitted to out-of-fold predictions. `predict` and the Kaggle kernel use them.
    """
    from bihemi.hms.analysis.blend import fit_blend, own_tables
    from bihemi.hms.analysis.variants import variant_names
    from bihemi.hms.data.labels import find_table, read_labels
    from bihemi.hms.members.ensemble import adopted_sources
    from bihemi.hms.members.member import find_members
    from bihemi.hms.members.selection import warn_of_gaps

    settings = load_settings(settings_file)
    if not files and not recipe:
        members = find_members(settings.model_dir)
        if members and all(member.origin for member in members):
            print("There is nothing to fit: all members are adopted, and each source is blended by its published rule.")
            options.log_next_step(options.way_to_use_members(settings, "kaggle push"))
            return
    uses_own_tables = bool(recipe) or not files
    paths = list(files or [])
    if uses_own_tables:
        paths += own_tables(settings.model_dir, recipe or [])
    labels_file = labels or find_table(settings.raw_data_dir, "train")
    label_rows = read_labels(labels_file, with_windows=False)
    if uses_own_tables:
        blended_members = [member for member in find_members(settings.model_dir) if member.oof_path in paths]
        reason = "as it was not chosen with --recipe" if recipe else None
        warn_of_gaps(settings, "the blend", blended_members, reason)

    stored = fit_blend(paths, label_rows, settings.model_dir, bags)
    if as_json:
        print(json.dumps(stored, indent=2))
    else:
        _print_blend(stored, variant_names(find_members(settings.model_dir)))
    adopted = adopted_sources(settings.model_dir)
    if adopted:
        log.info("the adopted %s stay beside this blend, each with its share", listing(adopted))
    can_predict = all(group["members"] for group in stored["sources"])
    if can_predict:
        is_local = (settings.raw_data_dir / "train_eegs").is_dir()  # or its members were trained on Kaggle
        options.log_next_step(options.way_to_use_members(settings, "predict" if is_local else "kaggle push"))
    else:
        options.log_next_step(
            f"to predict, copy the members behind these tables to {settings.model_dir} and blend again"
        )


def report(
    output: Annotated[
        Path | None, Option(metavar="HTML", help="Where to write it. Default: report.html in LOGS_DIR.")
    ] = None,
    settings_file: options.SettingsFile = None,
) -> None:
    """Write an HTML page on what will be submitted, and its scores."""
    from bihemi.delivery.laptop.bundle import standing_recipes
    from bihemi.delivery.laptop.scores import submission_rows
    from bihemi.hms.analysis.report.page import write_report

    settings = load_settings(settings_file)
    output = output or settings.logs_dir / "report.html"
    write_report(settings, output, standing_recipes(settings), submission_rows(settings))
    print(output)
    options.log_next_step(f"open that page in a browser, then {options.way_to_use_members(settings, 'kaggle push')}")


def _print_study_hours(settings: Settings, grid: "Grid", device: str) -> None:
    """Print each run that is left, under the keys of its variant, with the hours that it needs on this machine."""
    from bihemi.hms.analysis.ablation import distinct_jobs, keys_by_group, plan_study
    from bihemi.training.devices import usable_devices

    planned = distinct_jobs(plan_study(settings, grid))
    waiting = [job for job in planned if not job.finished]
    keys = keys_by_group(planned)
    first_device = usable_devices(device)[0]
    estimates = []
    for group, variant in keys.items():  # one at a time, since each needs a trial, which can take a minute on a CPU
        jobs = [job for job in waiting if job.member.group == group]
        for job, hours in zip(jobs, hours_here(settings, jobs, first_device), strict=True):
            print(f"{options.printable(variant or group)}: {summaries.job_line(job, hours)}", flush=True)
            estimates.append(hours)
    if waiting:
        print(f"one after another on {first_device}, about {sum(estimates):.2f} hours, judged from a few steps")
    print(f"{len(waiting)} of {len(planned)} runs are left to train")


def ablate(
    grid: Annotated[
        str | None, Argument(help="A TOML file of variants. Default: the fourth place's study of 12.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B", help="A recipe key and the values to compare, instead of a grid file. Repeatable."),
    ] = None,
    recipe: Annotated[str | None, Option(metavar="R", help="The recipe to vary. Default: the grid's.")] = None,
    folds: options.Folds = None,
    seeds: options.Seeds = None,
    epochs: options.Epochs = None,
    overrides: options.Overrides = None,
    device: options.Device = "auto",
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    settings_file: options.SettingsFile = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List the runs with their hours here, and train none.")] = False,
) -> None:
    """Train variants of a recipe, and compare their scores.

    Members that are already trained are used again.
    """
    from bihemi.hms.analysis.ablation import PUBLISHED_T4_HOURS, ablate, grid_of_switches, load_grid

    settings = load_settings(settings_file)
    if grid and vary:
        raise BihemiError(f"{grid}: give a grid file or --vary, not both")
    base = grid_of_switches(vary) if vary else load_grid(grid or "published")
    chosen = options.changed_grid(base, recipe, folds, seeds, epochs, overrides)
    if dry_run:
        if base == load_grid("published"):
            fewest, most = PUBLISHED_T4_HOURS
            print(
                f"As published, the study has 108 runs. An estimate, not a measurement: on the competition's data they "
                f"take {fewest} to {most} hours on one T4, and half as long on Kaggle's two.",
                flush=True,
            )
        _print_study_hours(settings, chosen, device)
        return
    table, path = ablate(settings, chosen, device=device, workers=jobs, scheduler=scheduler)
    print(f"{table}\nSaved as {path} and {path.with_suffix('.csv').name}")
    options.log_next_step(f"{settings.command('train')}, with the best switches given by --set")
