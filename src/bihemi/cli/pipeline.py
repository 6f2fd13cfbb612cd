"""The main commands are `prepare`, `train` and `predict`. `pretrain`, `import-weights` and `doctor` serve them."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bihemi.cli import options, summaries
from bihemi.errors import BihemiError
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.models.hemispheric import reads_context
from bihemi.progress import progress_bar
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    import torch

    from bihemi.hms.learning.job import Job

log = logging.getLogger(__name__)


def prepare(
    recipe: options.Recipes = None,
    overrides: options.Overrides = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    settings_file: options.SettingsFile = None,
) -> None:
    """Preprocess the data into a cache, and assign folds.

    It caches what the recipes read: those given, or RECIPES in the settings. `train` adds whatever else it needs.
    """
    from bihemi.hms.data.folds import labels_with_folds
    from bihemi.hms.data.prepare import prepare
    from bihemi.hms.recipe import chosen_recipes, load_recipe

    settings = load_settings(settings_file)
    has_choice = bool(recipe or settings.recipes)
    names = chosen_recipes(settings, recipe) if has_choice else ["eeg1d"]
    recipes = [load_recipe(name, overrides or [], check_model=False) for name in names]
    streams = [each.preprocessing for each in recipes]
    # Without a choice, `train` takes an ensemble that has a model with context.
    context = any(reads_context(each.model) for each in recipes) or not has_choice
    labels = labels_with_folds(settings)
    built, total = prepare(settings, streams, context=context, workers=jobs or 0, scheduler=scheduler)
    print(f"{len(labels):,} rows, {labels['eeg_id'].n_unique():,} EEGs, {labels['patient_id'].n_unique():,} patients")
    print(f"{built:,} files cached, {total - built:,} already up to date, in {settings.clean_data_dir}")
    options.log_next_step(settings.command("train"))


def hours_here(settings: Settings, jobs: "list[Job]", device: "torch.device") -> list[float]:
    """Return the hours that each job still needs, judged by a trial of its recipe on `device`."""
    from bihemi.hms.data.folds import labels_with_folds
    from bihemi.hms.learning.trial.trying import stored_trial, try_recipe
    from bihemi.hms.learning.workload import workload

    labels = labels_with_folds(settings)
    one_job_per_group = {job.member.group: job for job in jobs}
    paces = {}
    workloads = {}
    for group, job in one_job_per_group.items():
        recipe = job.member.recipe
        trial = stored_trial(settings, recipe, device)
        if trial is None:
            trial = try_recipe(settings, recipe, labels, job.weights, device)
        paces[group] = trial.pace
        workloads[group] = workload(recipe, labels)
    return [paces[job.member.group].hours(workloads[job.member.group], job.epochs_done) for job in jobs]


def _warn_of_an_idle_card(settings: Settings, jobs: "list[Job]") -> None:
    """If the machine has a GPU that training cannot use, say why, and how long the jobs will take on the CPU."""
    from bihemi.training.devices import CPU
    from bihemi.training.gpu_diagnosis import why_no_gpu
    from bihemi.training.gpu_locks import working_devices

    if not jobs or working_devices("auto") != (CPU,):
        return
    cause = why_no_gpu()
    if cause:
        log.warning("%s", cause)
        hours = sum(hours_here(settings, jobs, CPU))
        log.warning("training on the CPU instead, for about %.1f hours; Ctrl-C stops it and keeps every epoch", hours)


def _print_estimates(settings: Settings, jobs: "list[Job]", device: "torch.device") -> None:
    """Print each job with the hours that it still needs on `device`, and their sum."""
    estimates = hours_here(settings, jobs, device)
    for job, hours in zip(jobs, estimates, strict=True):
        print(summaries.job_line(job, hours))
    if jobs:
        print(f"one after another on {device}, about {sum(estimates):.2f} hours, judged from a few steps")


def train(
    recipe: options.Recipes = None,
    folds: options.Folds = None,
    seeds: options.Seeds = None,
    epochs: options.Epochs = None,
    overrides: options.Overrides = None,
    device: options.Device = "auto",
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    settings_file: options.SettingsFile = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List the jobs with their hours here, and train none.")] = False,
    from_members: Annotated[
        str | None,
        Option(
            "--from", metavar="MEMBERS", help="Fine-tune a member's file, a folder of members or an adopted source."
        ),
    ] = None,
) -> None:
    """Train a network for each recipe, fold and seed.

    Each is a member of the ensemble. By default all are trained, one job per GPU. Finished members are skipped and
    interrupted ones resume. With --from, members are trained on with their own recipes, briefly and at a low rate,
    and --recipe chooses among them.
    """
    from bihemi.hms.learning.fine_tuning import FineTuning, fine_tunings
    from bihemi.hms.learning.planning import plan_jobs, train
    from bihemi.hms.recipe import Recipe, chosen_recipes, load_recipe
    from bihemi.training.devices import usable_devices
    from bihemi.training.parallel import results_or_raise

    settings = load_settings(settings_file)
    changes = options.with_epochs(overrides, epochs)
    recipes: Sequence[Recipe | FineTuning]
    if from_members is None:
        recipes = [load_recipe(name, changes) for name in chosen_recipes(settings, recipe)]
    else:
        recipes = fine_tunings(from_members, settings.model_dir, recipe or [], changes)
    planned = plan_jobs(
        settings, recipes, options.parse_numbers("--folds", folds), options.parse_numbers("--seeds", seeds)
    )
    waiting = [job for job in planned if not job.finished]
    if dry_run:
        _print_estimates(settings, waiting, usable_devices(device)[0])
        print(f"{len(waiting)} of {len(planned)} members are left to train")
        return
    if device == "auto" and not scheduler:
        _warn_of_an_idle_card(settings, waiting)
    is_for_kaggle = not is_own_recordings(settings.raw_data_dir)
    try:
        outcomes = list(train(settings, planned, device=device, workers=jobs, scheduler=scheduler))
    except KeyboardInterrupt:
        if is_for_kaggle:
            summaries.print_what_can_be_submitted(settings, planned)
        raise
    outcomes.sort(key=lambda outcome: str(outcome[0]))  # by the job's name
    members = [result for _, result in outcomes if not isinstance(result, BihemiError)]
    if members:
        summaries.print_scores(members)
    summaries.print_scores_beside_published(planned)
    if is_for_kaggle and len(members) < len(planned):
        summaries.print_what_can_be_submitted(settings, planned)
    results_or_raise(iter(outcomes))
    options.log_next_step(summaries.step_after_training(settings, members))


def predict(
    recipe: options.Recipes = None,
    keep_going: Annotated[
        bool,
        Option("--keep-going", help="Predict the mean training votes for an unreadable recording, instead of failing."),
    ] = False,
    hours: Annotated[float | None, Option(min=0, help="A time limit, which is kept by leaving members out.")] = None,
    device: options.Device = "auto",
    settings_file: options.SettingsFile = None,
) -> None:
    """Predict the test set, and write submission.csv.

    It uses each adopted source, and your own members with their saved blend or else with equal weights.
    """
    from bihemi.hms.members.selection import recipe_options, select_ensemble

    settings = load_settings(settings_file)
    ensemble = select_ensemble(settings.model_dir, recipe or [])
    output = settings.submission_dir / "submission.csv"

    from bihemi.hms.prediction.budgeted_run import predict_test_set
    from bihemi.training.devices import usable_devices

    with progress_bar("predict") as show:
        outcome = predict_test_set(
            ensemble,
            settings.raw_data_dir,
            settings.clean_data_dir,
            output,
            usable_devices(device),
            budget_seconds=math.inf if hours is None else 3600 * hours,
            keep_going=keep_going,
            on_progress=show,
        )
    print(f"{output}: {outcome.predicted} of {outcome.rows} rows predicted by {ensemble.describe()}")
    options.log_next_step(settings.command(f"kaggle push {recipe_options(recipe or [])}".strip()))


def pretrain(
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Recordings; by default the competition's.")] = None,
    recipe: Annotated[str, Option(metavar="R", help="The recipe that will start from the encoder.")] = "seqclr",
    epochs: options.Epochs = None,
    leave_out_fold: Annotated[int | None, Option(min=0, help="Never see this fold's patients.")] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    overrides: options.Overrides = None,
    sfreq: options.Rate = None,
    unit: options.Unit = None,
    device: options.Device = "auto",
    settings_file: options.SettingsFile = None,
) -> None:
    """Pretrain a recipe's encoder on unlabelled EEG with SeqCLR."""
    from bihemi.hms.learning.pretraining import build_contrastive, pretrain
    from bihemi.hms.learning.unlabelled import competition_pieces, folder_pieces
    from bihemi.hms.recipe import load_recipe

    settings = load_settings(settings_file)
    chosen = load_recipe(recipe, options.with_epochs(overrides, epochs, "pretrain.epochs"))
    build_contrastive(chosen)  # refuses a recipe without an encoder before any file is read
    if folder:
        pieces = folder_pieces(settings, folder, chosen.preprocessing, sfreq, unit)
    else:
        pieces = competition_pieces(settings, chosen.preprocessing)
    encoder_file = pretrain(settings, chosen, pieces, fold=leave_out_fold, seed=seed, device=device)
    print(encoder_file)
    command = f"train --recipe {recipe}"
    if chosen.weights != "pretrained":
        command += " --set weights=pretrained"
    if leave_out_fold is not None:
        command += f" --folds {leave_out_fold}"
    options.log_next_step(settings.command(command))


def import_weights(
    file: Annotated[Path, Argument(help="A PyTorch, safetensors or Keras file. FILE::ema takes averaged weights.")],
    recipe: Annotated[str, Option(metavar="R", help="The recipe of the model that it holds.")] = "eeg1d",
    fold: Annotated[int, Option(min=0, help="The fold to store it under.")] = 0,
    seed: Annotated[int, Option(min=0, help="The seed to store it under.")] = 0,
    overrides: options.Overrides = None,
    settings_file: options.SettingsFile = None,
) -> None:
    """Import a checkpoint of a model's original code."""
    from bihemi.hms.adoption.checkpoints import import_weights
    from bihemi.hms.members.ensemble import BLEND_FILE
    from bihemi.hms.members.selection import recipe_options
    from bihemi.hms.recipe import load_recipe
    from bihemi.storage.tensors import split_choice

    settings = load_settings(settings_file)
    name, choice = split_choice(str(file))
    member = import_weights(settings, Path(name), load_recipe(recipe, overrides or []), fold, seed, choice)
    print(member.path)
    if (settings.model_dir / BLEND_FILE).exists():
        log.info("Imported weights cannot enter your fitted blend, so they are used only when --recipe names them.")
    command = "evaluate" if is_own_recordings(settings.raw_data_dir) else "predict"
    options.log_next_step(settings.command(f"{command} {recipe_options([member.group])}"))


def doctor(
    recipe: options.Recipes = None,
    overrides: options.Overrides = None,
    device: options.Device = "auto",
    settings_file: options.SettingsFile = None,
) -> None:
    """Check this machine before a long run, and try each recipe on it."""
    from bihemi.delivery.laptop.doctor import Doctor
    from bihemi.hms.recipe import chosen_recipes, load_recipe

    settings = load_settings(settings_file)
    recipes = [load_recipe(name, overrides or []) for name in chosen_recipes(settings, recipe)]
    checks = Doctor(settings, recipes, device)
    failed = []
    for verdict, subject, finding in checks.examine():
        print(f"{verdict:<5}{subject}: {finding}", flush=True)
        if verdict == "FAIL":
            failed.append(subject)
    print()
    summaries.print_trials([summaries.Tried(name, *found) for name, found in checks.trials.items()])
    if failed:
        raise BihemiError(f"not ready: fix {', '.join(failed)} as the lines above say")
    options.log_next_step(settings.command("prepare"))
