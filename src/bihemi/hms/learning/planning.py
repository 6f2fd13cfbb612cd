"""Plan the grid of recipes x folds x seeds, and run its unfinished jobs."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import frame_fingerprint
from bihemi.hms.data.prepare import prepare
from bihemi.hms.learning.job import Job, labels_with_folds, run_job
from bihemi.hms.members.member import Member, member_name, member_path, read_member
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.recipe_loading import group_name
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.hms.members.starting_weights import load_starting_weights, patients_seen, weights_file, weights_identity
from bihemi.storage.settings import Settings
from bihemi.training.gpu_locks import plan_workers
from bihemi.training.parallel import run_jobs

log = logging.getLogger(__name__)


def plan_jobs(
    settings: Settings,
    recipes: Sequence[Recipe],
    folds: Sequence[int] | None,
    seeds: Sequence[int] | None,
    subfolder: str = "",
) -> list[Job]:
    """The jobs of a grid. Whatever would make one of them fail at its start fails here, before hours are spent."""
    labels = labels_with_folds(settings)
    filled = sorted(set(labels["fold"]))
    if len(filled) < 2:
        raise BihemiError(f"{settings.raw_data_dir}: train.csv has one patient, so none can be held out; add more")
    folds = filled if folds is None else list(dict.fromkeys(folds))
    if empty := [fold for fold in folds if fold not in filled]:
        raise BihemiError(f"--folds: fold {listing(empty)} has no patients; choose among {listing(filled)}")
    labels_print = frame_fingerprint(labels)
    folds_print = frame_fingerprint(labels.select("patient_id", "fold").unique().sort("patient_id"))
    jobs: dict[str, Job] = {}
    for recipe in recipes:
        network, checked = build_network(recipe), set()
        for fold in folds:
            file = weights_file(recipe, settings.model_dir, fold)
            group = group_name(recipe, labels_print, weights_identity(recipe, file))
            for seed in recipe.seeds if seeds is None else seeds:
                path = member_path(settings.model_dir / subfolder, member_name(group, fold, seed))
                member = Member(path, recipe, group, fold, seed, folds_print)
                jobs[member.name] = job = Job(settings, member, labels_print, file)
                if not job.finished and file not in checked:
                    load_starting_weights(network, recipe, file)
                    checked.add(file)
            if seen := patients_seen(network, file) & set(labels.filter(fold=fold)["patient_id"]):
                log.warning(
                    "%s was pretrained on %d patients of validation fold %d, so that score may be too good; "
                    "`bihemi pretrain --leave-out-fold %d` avoids it",
                    *(file, len(seen), fold, fold),
                )
    return list(jobs.values())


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
    if not scheduler:  # on a cluster, each worker looks at its own machine
        device, workers = plan_workers(device, workers, on_cpu=1)
        log.info("training %d members on %s, %d at a time", len(waiting), device, workers)
    placed = [replace(job, device=device, workers=workers or 1) for job in waiting]
    yield from run_jobs(run_job, placed, workers=workers or 1, scheduler=scheduler)
