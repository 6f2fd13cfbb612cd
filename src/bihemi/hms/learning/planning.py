"""Plan a job for each recipe, fold and seed, and run the unfinished ones on this computer or a cluster."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import HIGH_VOTES, find_table, frame_fingerprint, votes
from bihemi.hms.data.prepare import prepare
from bihemi.hms.learning.job import Job, run_job
from bihemi.hms.learning.trial.results import Trial, log_trial, trial_key
from bihemi.hms.learning.trial.trying import remembered, try_forms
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
from bihemi.hms.recipe import Expectations, Recipe, group_name, trains_same_weights
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.settings import Settings
from bihemi.training.devices import CPU
from bihemi.training.gpu_locks import Wanted, claim_device, plan_workers
from bihemi.training.parallel import run_jobs

log = logging.getLogger(__name__)


def _readable_members(model_dir: Path) -> list[Member]:
    """A file that cannot be read is for the commands that need it to report."""
    members = []
    for path in sorted(model_dir.glob("*/fold*.safetensors")):
        with suppress(BihemiError):
            members.append(read_member(path))
    return members


def _check_for_rows(settings: Settings, recipe: Recipe, labels: pl.DataFrame, fold: int) -> None:
    """Raise unless some epoch has a row to learn from, once `fold` is held out."""
    by_epoch = [stage.rows.fewest_votes for stage in recipe.in_stages() for _ in range(stage.epochs)]
    fewest = min(n if epoch < recipe.first_high_vote_epoch else max(n, HIGH_VOTES) for epoch, n in enumerate(by_epoch))
    if (most := votes(labels.filter(pl.col("fold") != fold)).sum(axis=1).max()) < fewest:
        raise BihemiError(
            f"{find_table(settings.raw_data_dir, 'train')}: {recipe.name} learns only from rows with {fewest:g} votes "
            f"or more, and outside fold {fold} none has more than {most:g}, so it has no rows to learn from; "
            "give the counts of the votes, or choose another recipe or other --folds"
        )


def in_turn(jobs: Sequence[Job]) -> list[Job]:
    """These jobs, with those first that are begun and not finished."""
    return sorted(jobs, key=lambda job: job.finished or not job.begun)


def plan_jobs(
    settings: Settings,
    recipes: Sequence[Recipe],
    folds: Sequence[int] | None,
    seeds: Sequence[int] | None,
    subfolder: str = "",
) -> list[Job]:
    """The jobs in the order of work, so that whatever is finished first makes the best ensemble.

    Begun jobs come first. Then every recipe's first seed comes before any second one, the recipes are in the order
    given, and all folds of one come before the next. Whatever would make a job fail at its start fails here.
    """
    labels = labels_with_folds(settings)
    filled = sorted(set(labels["fold"]))
    if len(filled) < 2:
        raise BihemiError(f"{settings.raw_data_dir}: train.csv has one patient, so none can be held out; add more")
    folds = filled if folds is None else list(dict.fromkeys(folds))
    if empty := [fold for fold in folds if fold not in filled]:
        raise BihemiError(f"--folds: fold {listing(empty)} has no patients; choose among {listing(filled)}")
    labels_hash = frame_fingerprint(labels)
    folds_hash = frame_fingerprint(labels.select("patient_id", "fold").unique().sort("patient_id"))
    comparable = has_competition_size(labels) and not is_simulated(settings.raw_data_dir)
    known = _readable_members(settings.model_dir / subfolder)
    jobs: dict[str, tuple[int, Job]] = {}
    for recipe in recipes:
        recipe = recipe if comparable else replace(recipe, expected=Expectations())
        network, checked, groups = build_network(recipe), set(), {}
        changes: dict[str, str | None] = {}  # of the other folders with the same weights
        for fold in folds:
            _check_for_rows(settings, recipe, labels, fold)
            file = weights_file(recipe, settings.model_dir, fold)
            inputs = labels_hash, weights_identity(recipe, file)
            if inputs not in groups:
                name = group_name(recipe, *inputs)
                groups[inputs] = group_for_todays_code(name, recipe, known, settings.checkpoint_dir)
            group = groups[inputs]
            others = [each for each in known if each.fold == fold and each.group != group]
            same = [each for each in others if trains_same_weights(recipe, inputs, each.recipe, each.group)]
            for other, its_members in group_members(same).items():
                if other not in changes:
                    changes[other] = change_since(representative(its_members), recipe)
            alike = {each.seed: each.path for each in reversed(same) if not changes[each.group]}
            for rank, seed in enumerate(recipe.seeds if seeds is None else seeds):
                path = member_path(settings.model_dir / subfolder, member_name(group, fold, seed))
                member = Member(path, recipe, group, fold, seed, folds_hash)
                job = Job(settings, member, labels_hash, file, same_weights=alike.get(seed))
                jobs.setdefault(member.name, (rank, job))
                known.append(member)  # a later recipe of this call may need no training either
                if not job.trained and file not in checked:
                    load_starting_weights(network, recipe, file)
                    checked.add(file)
            if seen := patients_seen(network, file) & set(labels.filter(fold=fold)["patient_id"]):
                log.warning(
                    "%s was pretrained on %d patients of validation fold %d, so that score may be too good; "
                    "`bihemi pretrain --leave-out-fold %d` avoids it",
                    *(file, len(seen), fold, fold),
                )
    return in_turn([job for _, job in sorted(jobs.values(), key=lambda pair: pair[0])])


def _trial_on_gpu(job: Job) -> Trial:
    """The remembered trial of the job's recipe on the GPU that it gets, or else a new one."""
    settings, recipe = job.settings, job.member.recipe
    with claim_device(job.device, job.workers) as device:
        trial = remembered(settings, recipe, device)
        trial = trial or try_forms(settings, recipe, labels_with_folds(settings), job.weights, device)
    log_trial(recipe.name, trial)
    return trial


def train(
    settings: Settings,
    jobs: Sequence[Job],
    *,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[Job, Member | BihemiError]]:
    """Run the unfinished jobs, by default one per GPU, and yield every job's member or error."""
    waiting = [job for job in jobs if not job.finished]
    for job in jobs:
        if job not in waiting:
            log.info("%s: already trained", job)
            yield job, read_member(job.member.path)
    if not waiting:
        return
    recipes = {job.member.group: job.member.recipe for job in waiting}.values()
    context = any(build_network(recipe).uses_context for recipe in recipes)
    prepare(
        settings, [recipe.preprocessing for recipe in recipes], context=context, with_test=False, scheduler=scheduler
    )
    devices: Wanted = device  # on a cluster, each worker looks at its own machine
    if not scheduler:
        devices, workers = plan_workers(device, workers, on_cpu=1)
        members = f"{len(waiting)} member{'s' * (len(waiting) != 1)}"
        log.info("training %s on %s, %d at a time", members, listing(devices), workers)
    placed = [replace(job, device=devices, workers=workers or 1) for job in waiting]
    if devices != (CPU,) and not scheduler:
        untrained = {trial_key(job.member.recipe): job for job in reversed(placed) if not job.trained}
        tried = run_jobs(_trial_on_gpu, list(reversed(untrained.values())), workers=workers or 1)
        trials, runnable = {trial_key(job.member.recipe): result for job, result in tried}, []
        for job in placed:
            if isinstance(trial := trials.get(trial_key(job.member.recipe)), BihemiError):
                yield job, trial
            else:
                runnable.append(replace(job, trial=trial))
        placed = runnable
    yield from run_jobs(run_job, placed, workers=workers or 1, scheduler=scheduler)
