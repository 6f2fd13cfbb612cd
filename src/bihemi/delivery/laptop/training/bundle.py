"""Write the training bundle, and rehearse its kernel on this computer.

The bundle holds the code, the labels and folds, and each unfinished job with whatever it starts from.
"""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from bihemi.delivery.job_spec import FORMAT_VERSION, TABLES_FILE, JobSpec, project_in
from bihemi.delivery.laptop.bundle import (
    MANIFEST_FILE,
    Bundle,
    new_dataset,
    package_code,
    packed_checksums,
    with_kernel,
)
from bihemi.delivery.laptop.rehearsal import run_offline
from bihemi.delivery.laptop.training.records import STUDY_SUFFIX, TRIAL_SUFFIX, Forecast, RunRecords, forecast
from bihemi.delivery.laptop.training.results import errors_in, failures_in, store_results
from bihemi.delivery.names import TRAINING_LIMITS, Purpose, TimeLimits, flat_name, time_limits
from bihemi.errors import BihemiError
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import VOTE_COLUMNS, read_train
from bihemi.hms.learning.job import Job
from bihemi.hms.learning.planning import plan_jobs
from bihemi.hms.learning.trial.trying import other_forms
from bihemi.hms.learning.workload import workload
from bihemi.hms.members.member import job_files, read_member
from bihemi.hms.members.network import build_network, hub_weights, load_starting_weights
from bihemi.hms.recipe import Recipe
from bihemi.hms.simulator.dataset import simulate
from bihemi.hms.simulator.marker import MARKER, is_simulated
from bihemi.storage.atomic import locked, write_json, write_text
from bihemi.storage.fingerprint import checksum, fingerprint
from bihemi.storage.links import link
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import write_tensors

log = logging.getLogger(__name__)

REHEARSAL_OVERRIDES = ["epochs=1", "batch_size=2", "accumulate=1"]  # they leave the network as it is
_REHEARSAL_EEGS = 6


@dataclass(frozen=True)
class Request:
    """What a run on Kaggle is to do. It carries the labels and the records, so that no step reads them anew."""

    settings: Settings
    jobs: Sequence[Job]  # in the order of work
    labels: pl.DataFrame  # train.csv with each row's fold
    records: RunRecords
    owner: str
    hours: float  # the time limit of each run
    is_trial: bool = False  # try each recipe of the jobs, and train none
    is_study: bool = False  # the jobs are those of `bihemi ablate`, whose members join no ensemble

    @classmethod
    def of(
        cls,
        settings: Settings,
        jobs: Sequence[Job],
        owner: str,
        hours: float,
        is_trial: bool = False,
        is_study: bool = False,
    ) -> "Request":
        """Return the request for these jobs, with the labels and the records of the project that `settings` give."""
        return cls(settings, jobs, labels_with_folds(settings), RunRecords(settings), owner, hours, is_trial, is_study)

    @property
    def limits(self) -> TimeLimits:
        """Return the time limits of this kind of run."""
        return time_limits(self.is_trial)

    @property
    def purpose(self) -> Purpose:
        """Return the names of the training kernel and its dataset."""
        return Purpose("training", self.settings.kaggle_prefix)

    @property
    def kernel(self) -> str:
        """Return the name of the training kernel, as OWNER/SLUG."""
        return f"{self.owner}/{self.purpose.kernel}"

    def forecast(self) -> list[Forecast]:
        """Return what each job that is unfinished by now will still take."""
        return forecast(self.jobs, self.labels, self.records)


def work_id_of(run_id: str) -> str:
    """Return the part of a run's id that is the same for the same code, labels, jobs and starting points."""
    return run_id.partition("-")[0]


def _tables(request: Request) -> dict[str, str]:
    """Return the text of each table by its file name.

    The labels are sent as they are read here, with the user's edits, since a member's name depends on them.
    """
    folds = request.labels.select("patient_id", "fold").unique().sort("patient_id")
    tables = {"train.csv": request.labels.drop("fold").write_csv(), "folds.csv": folds.write_csv()}
    raw_dir = request.settings.raw_data_dir
    if is_simulated(raw_dir):
        tables[MARKER] = (raw_dir / MARKER).read_text("utf-8")
    return tables


def _add_weights(staging: Path, job: Job) -> str | None:
    """Add the job's starting weights, and return the name of their file, or None if it starts from random ones."""
    recipe = job.member.recipe
    file = staging / "weights"
    if job.weights:
        shutil.copyfile(job.weights, file)
    elif recipe.weights == "hub":
        write_tensors(file, hub_weights(recipe), "trunk", FORMAT_VERSION, {})
        load_starting_weights(build_network(recipe), recipe, file)  # fail here, not on Kaggle
    else:
        return None
    # The checksum lets jobs share a file. The suffix is not .pth, since Kaggle may unpack such an archive.
    name = f"weights-{checksum(file)[:12]}.bin"
    file.replace(staging / name)
    return name


def _group_spec(request: Request, recipe: Recipe) -> JobSpec:
    """Return a spec with only those fields filled in that all jobs of this recipe have in common."""
    network = build_network(recipe)
    trial = None if request.is_trial else request.records.trial_of(recipe)
    return JobSpec(
        name="",
        fields={},
        uses_context=network.uses_context,
        n_bytes=sum(tensor.nbytes for tensor in network.state_dict().values()),
        epochs=recipe.epochs,
        epochs_done=0,
        weights=None,
        files={},
        workload=asdict(workload(recipe, request.labels)),
        trial=asdict(trial) if trial else None,
        other_forms=other_forms(recipe),
    )


def _add_progress(staging: Path, index: int, job: Job, spec: JobSpec) -> JobSpec:
    """Add what the job has so far, and return its spec with that.

    It may have a checkpoint, or weights that lack only their out-of-fold table.
    """

    def add(path: Path, role: str) -> str:
        name = f"{flat_name(index, spec.name)}-{role}.bin"
        shutil.copyfile(path, staging / name)
        return name

    files = {}
    for role, path in (("checkpoint", job.checkpoint), ("member", job.member.path)):
        if path.exists():
            files[role] = add(path, role)
    same_weights = None
    if job.trained_file and "member" not in files:
        same_weights = add(job.trained_file, "same")
    return replace(spec, files=files, same_weights=same_weights, epochs_done=job.epochs_done)


def _add_jobs(staging: Path, request: Request) -> list[JobSpec]:
    """Add the files that the jobs start from, and return their specs.

    A run that only tries the recipes gets one job of each, without earlier trials or progress.
    """
    specs = []
    group_specs: dict[str, JobSpec] = {}
    weight_files: dict[tuple[str, Path | None], str | None] = {}
    for index, job in enumerate(request.jobs):
        member = job.member
        if member.group not in group_specs:
            group_specs[member.group] = _group_spec(request, member.recipe)
        elif request.is_trial:
            continue
        start = (member.group, job.weights)
        if start not in weight_files:
            weight_files[start] = _add_weights(staging, job)
        fields = {key: value for key, value in asdict(member).items() if key != "path"}
        spec = replace(group_specs[member.group], name=member.name, fields=fields, weights=weight_files[start])
        if not request.is_trial:
            spec = _add_progress(staging, index, job, spec)
        specs.append(spec)
    return specs


def _run_id(work: dict[str, Any], specs: list[JobSpec], number: int) -> str:
    """Return the id of a run: a fingerprint of its work, its number and, for a trial or a study, a suffix."""
    # Earlier trials are left out of the id, as they are lost together with the record that would recognise it.
    jobs = [asdict(replace(spec, trial=None)) for spec in specs]
    suffix = ""
    if work["trial"]:
        suffix = TRIAL_SUFFIX
    elif work["study"]:
        suffix = STUDY_SUFFIX
    return f"{fingerprint([work, jobs], 12)}-{number}{suffix}"


def make_training_bundle(request: Request, folder: Path, number: int = 1) -> Bundle:
    """Write the dataset and the kernel of run `number` into `folder`, for which the caller has the lock."""
    folder.mkdir(parents=True, exist_ok=True)
    with new_dataset(folder / "bundle", package_code()) as staging:
        write_json(staging / TABLES_FILE, _tables(request))
        specs = _add_jobs(staging, request)
        checksums = packed_checksums(staging)
        work = {
            "labels": request.jobs[0].labels_hash,
            "trial": request.is_trial,
            "study": request.is_study,
            "files": checksums,
        }
        run_id = _run_id(work, specs, number)
        manifest = {
            "format_version": FORMAT_VERSION,
            "id": run_id,
            "hours": request.hours,
            "entry": request.purpose.entry,
            **work,
            "jobs": [asdict(spec) for spec in specs],
        }
        write_json(staging / MANIFEST_FILE, manifest)
        megabytes = sum(path.stat().st_size for path in staging.iterdir()) / 1e6
    what = "recipes to try" if request.is_trial else "jobs"
    log.info("bundle %s: %d %s, %.0f MB, %.3g hours at most", run_id, len(specs), what, megabytes, request.hours)
    return with_kernel(folder / "bundle", folder / "kernel", request.owner, request.purpose)


def _simulate_with_many_votes(folder: Path) -> None:
    """Simulate a few EEGs that have ten votes or more on every row, since some recipes learn from no others."""
    simulate(folder, _REHEARSAL_EEGS)
    factor = (10 / pl.sum_horizontal(VOTE_COLUMNS)).ceil()
    labels = read_train(folder).with_columns(pl.col(VOTE_COLUMNS) * factor)
    write_text(folder / "train.csv", labels.write_csv())


def rehearse_training(
    settings: Settings, recipes: Sequence[Recipe], layout: str = "current", packages: Path | None = None
) -> dict[str, Any]:
    """Train one member of each recipe with the real kernel, offline and on simulated EEGs, and return its summary.

    The output is stored and loaded as that of a real run would be, but in a mock project. The user's own folders are
    only read. `layout` and `packages` are as for `run_offline`.
    """
    root = settings.submission_dir / "training-rehearsal"
    mock = project_in(root / "laptop")

    def mount_competition(folder: Path) -> None:
        for path in mock.raw_data_dir.rglob("*.*"):
            link(path, folder / path.relative_to(mock.raw_data_dir))

    with locked(root):
        shutil.rmtree(root, ignore_errors=True)
        try:
            _simulate_with_many_votes(mock.raw_data_dir)
            with_encoders = replace(mock, model_dir=settings.model_dir)  # a recipe may start from a pretrained one
            jobs = plan_jobs(with_encoders, recipes, folds=[0], seeds=[0])
            bundle = make_training_bundle(Request.of(mock, jobs, "your-name", TRAINING_LIMITS.most), root)
            summary, _ = run_offline(root, bundle, layout, packages, mount_competition)
            failures = errors_in(summary)  # here a recipe that fails its trial is a failure too
            if not failures:
                failures = failures_in(summary | {"warnings": []})  # the kernel's log has shown the warnings
            if failures:
                raise BihemiError("\n".join(failures))
            store_results(mock, root / "working", summary)
            for job in jobs:
                read_member(job_files(mock, job.member.name)["member"]).load()
        finally:
            shutil.rmtree(root, ignore_errors=True)
    return summary
