"""Plan a job for each recipe, fold and seed, and run the unfinished ones on this computer or a cluster."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from bihemi.errors import BihemiError, counted, listing
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import HIGH_VOTES, find_table, frame_fingerprint, votes
from bihemi.hms.data.prepare import prepare
from bihemi.hms.learning.job import Job, run_job
from bihemi.hms.learning.trial.results import Trial, log_trial, trial_key
from bihemi.hms.learning.trial.trying import stored_trial, try_forms
from bihemi.hms.learning.workload import has_competition_size
from bihemi.hms.members.changed_code import change_since, group_for_todays_code, representative
from bihemi.hms.members.member import Member, group_members, member_name, member_path, read_member
from bihemi.hms.members.network import (
    build_network,
    load_starting_weights,
    patients_seen,
    weights_file,
    weights_identity,
)
from bihemi.hms.members.seen_patients import fingerprint_of_folds, patients_after_training
from bihemi.hms.recipe import Expectations, Recipe, group_name, trains_same_weights
from bihemi.hms.simulator.marker import is_simulated
from bihemi.models.network import WindowNetwork
from bihemi.storage.settings import Settings
from bihemi.training.config import stages_by_epoch
from bihemi.training.devices import CPU
from bihemi.training.gpu_locks import claim_device, plan_workers
from bihemi.training.parallel import run_jobs

log = logging.getLogger(__name__)


def plan_jobs(
    settings: Settings,
    recipes: Sequence[Recipe],
    folds: Sequence[int] | None,
    seeds: Sequence[int] | None,
    subfolder: str = "",
) -> list[Job]:
    """Return the jobs in the order of work, so that whatever is finished first makes the best ensemble.

    Begun jobs come first. Then every recipe's first seed comes before any second one, the recipes are in the order
    given, and all folds of one come before the next. Whatever would make a job fail at its start fails here.

    Args:
        settings: The project's folders.
        recipes: The recipes to train.
        folds: The folds to hold out, one in each job. None means all that have patients.
        seeds: The seeds to train with. None means each recipe's own.
        subfolder: The folder within MODEL_DIR in which the members are kept.
    """
    labels = labels_with_folds(settings)
    folds = _checked_folds(settings, labels, folds)
    planner = _Planner(settings, labels, settings.model_dir / subfolder)
    published_figures_apply = has_competition_size(labels) and not is_simulated(settings.raw_data_dir)

    jobs: dict[str, Job] = {}  # by their members' names, so that one that is asked for twice is trained once
    seed_ranks: dict[str, int] = {}  # 0 for the first seed of a recipe, 1 for the second, and so on
    for recipe in recipes:
        if not published_figures_apply:
            recipe = replace(recipe, expected=Expectations())
        for fold_jobs in planner.plan(recipe, folds, recipe.seeds if seeds is None else seeds):
            for rank, job in enumerate(fold_jobs):
                jobs.setdefault(job.member.name, job)
                seed_ranks.setdefault(job.member.name, rank)
    return begun_first(sorted(jobs.values(), key=lambda job: seed_ranks[job.member.name]))


def begun_first(jobs: Sequence[Job]) -> list[Job]:
    """Return these jobs, with those first that are begun and not finished."""
    return sorted(jobs, key=lambda job: job.finished or not job.begun)


def _checked_folds(settings: Settings, labels: pl.DataFrame, folds: Sequence[int] | None) -> list[int]:
    """Return each of these folds once, or all folds if none are given. Raise if one cannot be held out."""
    with_patients = sorted(set(labels["fold"]))
    if len(with_patients) < 2:
        raise BihemiError(f"{settings.raw_data_dir}: train.csv has one patient, so none can be held out; add more")
    if folds is None:
        return with_patients
    distinct = list(dict.fromkeys(folds))
    empty = [fold for fold in distinct if fold not in with_patients]
    if empty:
        raise BihemiError(f"--folds: fold {listing(empty)} has no patients; choose among {listing(with_patients)}")
    return distinct


class _Planner:
    """A planner makes the jobs of one recipe after another, and knows the members that exist or are planned."""

    def __init__(self, settings: Settings, labels: pl.DataFrame, model_dir: Path) -> None:
        self.settings = settings
        self.labels = labels
        self.model_dir = model_dir  # where the members go
        self.labels_hash = frame_fingerprint(labels)
        self.folds_hash = fingerprint_of_folds(labels)
        self.known = _readable_members(model_dir)

    def plan(self, recipe: Recipe, folds: Sequence[int], seeds: Sequence[int]) -> Iterator[list[Job]]:
        """Yield a list for each fold, with the recipe's job for each seed. Raise if one could not start."""
        network = build_network(recipe)
        # These remember the answers of slow checks from one fold to the next.
        groups: dict[tuple[str, str], str] = {}  # the folder to train into, by its inputs
        changes: dict[str, str | None] = {}  # how the code has changed since another folder was trained
        loaded: set[Path | None] = set()  # the starting weights that are known to fit the network

        for fold in folds:
            _check_for_rows(self.settings, recipe, self.labels, fold)
            weights = weights_file(recipe, self.settings.model_dir, fold)
            inputs = (self.labels_hash, weights_identity(recipe, weights))
            if inputs not in groups:
                name = group_name(recipe, *inputs)
                groups[inputs] = group_for_todays_code(name, recipe, self.known, self.settings.checkpoint_dir)
            group = groups[inputs]
            same_weights = self._same_weights(recipe, inputs, group, fold, changes)

            patients = patients_after_training(None, fold, self.labels, self.settings.raw_data_dir)
            jobs = []
            for seed in seeds:
                path = member_path(self.model_dir, member_name(group, fold, seed))
                member = Member(path, recipe, group, fold, seed, self.folds_hash, patients=patients)
                jobs.append(Job(self.settings, member, self.labels_hash, weights, same_weights=same_weights.get(seed)))
                self.known.append(member)  # a later recipe may learn the same weights, and so need no training

            needs_training = any(not job.trained_file for job in jobs)
            if needs_training and weights not in loaded:
                load_starting_weights(network, recipe, weights)
                loaded.add(weights)
            _warn_of_seen_patients(network, weights, self.labels, fold)
            yield jobs

    def _same_weights(
        self, recipe: Recipe, inputs: Sequence[str], group: str, fold: int, changes: dict[str, str | None]
    ) -> dict[int, Path]:
        """Return, by seed, the file of a member outside `group` that has the weights which `recipe` would learn.

        Folders whose code has changed do not count. Each is checked once, and the answer is kept in `changes`.
        """
        others = [member for member in self.known if member.fold == fold and member.group != group]
        same = [member for member in others if trains_same_weights(recipe, inputs, member.recipe, member.group)]
        for other_group, its_members in group_members(same).items():
            if other_group not in changes:
                changes[other_group] = change_since(representative(its_members), recipe)
        paths: dict[int, Path] = {}
        for member in same:
            if not changes[member.group]:
                paths.setdefault(member.seed, member.path)
        return paths


def _readable_members(model_dir: Path) -> list[Member]:
    """Return the folder's trained members. A file that cannot be read is for the commands that need it to report."""
    members = []
    for path in sorted(model_dir.glob("*/fold*.safetensors")):
        with suppress(BihemiError):
            members.append(read_member(path))
    return members


def _check_for_rows(settings: Settings, recipe: Recipe, labels: pl.DataFrame, fold: int) -> None:
    """Raise unless some epoch has a row to learn from, once `fold` is held out."""
    needed_by_epoch = []
    for epoch, stage in enumerate(stages_by_epoch(recipe)):
        needed: float = stage.rows.fewest_votes
        if epoch >= recipe.first_high_vote_epoch:
            needed = max(needed, HIGH_VOTES)
        needed_by_epoch.append(needed)
    fewest = min(needed_by_epoch)
    training_rows = labels.filter(pl.col("fold") != fold)
    most = votes(training_rows).sum(axis=1).max()
    if most < fewest:
        raise BihemiError(
            f"{find_table(settings.raw_data_dir, 'train')}: {recipe.name} learns only from rows with {fewest:g} votes "
            f"or more, and outside fold {fold} none has more than {most:g}, so it has no rows to learn from; "
            "give the counts of the votes, or choose another recipe or other --folds"
        )


def _warn_of_seen_patients(network: WindowNetwork, weights: Path | None, labels: pl.DataFrame, fold: int) -> None:
    """Warn if the starting weights were pretrained on patients that `fold` holds out."""
    held_out = set(labels.filter(fold=fold)["patient_id"])
    seen = patients_seen(network, weights) & held_out
    if seen:
        log.warning(
            "%s was pretrained on %d patients of validation fold %d, so that score may be too good; "
            "`bihemi pretrain --leave-out-fold %d` avoids it",
            weights,
            len(seen),
            fold,
            fold,
        )


def train(
    settings: Settings,
    jobs: Sequence[Job],
    *,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[Job, Member | BihemiError]]:
    """Run the unfinished jobs, and yield every job with its member or its error.

    Args:
        settings: The project's folders.
        jobs: What `plan_jobs` returned.
        device: What --device gave.
        workers: How many jobs run at once. None means one for each GPU, or one on a CPU.
        scheduler: The address of a Dask cluster, if the jobs are to run there.
    """
    waiting = [job for job in jobs if not job.finished]
    for job in jobs:
        if job not in waiting:
            log.info("%s: already trained", job)
            yield job, read_member(job.member.path)
    if not waiting:
        return
    _prepare_data(settings, waiting, scheduler)
    if scheduler:
        yield from _train_on_cluster(waiting, device, workers or 1, scheduler)
    else:
        yield from _train_here(waiting, device, workers)


def _prepare_data(settings: Settings, jobs: Sequence[Job], scheduler: str | None) -> None:
    """Cache the streams that these jobs read, and the spectrograms if one of their networks reads those."""
    recipes = {job.member.group: job.member.recipe for job in jobs}.values()
    streams = [recipe.preprocessing for recipe in recipes]
    context = any(build_network(recipe).uses_context for recipe in recipes)
    prepare(settings, streams, context=context, with_test=False, scheduler=scheduler)


def _train_on_cluster(
    jobs: Sequence[Job], device: str, workers: int, scheduler: str
) -> Iterator[tuple[Job, Member | BihemiError]]:
    """Run the jobs on a cluster, where each worker looks for the `device` on its own machine."""
    placed = [replace(job, device=device, workers=workers) for job in jobs]
    yield from run_jobs(run_job, placed, workers=workers, scheduler=scheduler)


def _train_here(jobs: Sequence[Job], device: str, workers: int | None) -> Iterator[tuple[Job, Member | BihemiError]]:
    """Run the jobs on this computer. On GPUs their recipes are tried first, and a job whose trial fails is not run."""
    devices, workers = plan_workers(device, workers, on_cpu=1)
    log.info("training %s on %s, %d at a time", counted(len(jobs), "member"), listing(devices), workers)
    placed = [replace(job, device=devices, workers=workers) for job in jobs]
    if devices == (CPU,):
        yield from run_jobs(run_job, placed, workers=workers)
        return

    trials = _run_trials(placed, workers)
    runnable = []
    for job in placed:
        trial = trials.get(trial_key(job.member.recipe))
        if isinstance(trial, BihemiError):
            yield job, trial
        else:
            runnable.append(replace(job, trial=trial))
    yield from run_jobs(run_job, runnable, workers=workers)


def _run_trials(jobs: Sequence[Job], workers: int) -> dict[str, Trial | BihemiError]:
    """Return a trial or its error for each `trial_key` among the jobs that have weights to learn."""
    # The jobs are gone through backwards, so that each key is left with its first one.
    first_jobs = {trial_key(job.member.recipe): job for job in reversed(jobs) if not job.trained_file}
    outcomes = run_jobs(_trial_on_gpu, list(reversed(first_jobs.values())), workers=workers)
    return {trial_key(job.member.recipe): result for job, result in outcomes}


def _trial_on_gpu(job: Job) -> Trial:
    """Return the remembered trial of the job's recipe on the GPU that it gets, or else make a new one."""
    recipe = job.member.recipe
    with claim_device(job.device, job.workers) as device:
        trial = stored_trial(job.settings, recipe, device)
        if trial is None:
            trial = try_forms(job.settings, recipe, labels_with_folds(job.settings), job.weights, device)
    log_trial(recipe.name, trial)
    return trial
