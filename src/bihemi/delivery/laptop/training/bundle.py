"""The training bundle: the code, the labels and folds, and each unfinished job with whatever it starts from."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from bihemi.delivery.job_spec import FORMAT_VERSION, TABLES_FILE, JobSpec
from bihemi.delivery.laptop.bundle import (
    MANIFEST_FILE,
    Bundle,
    new_dataset,
    package_code,
    packed_checksums,
    with_kernel,
)
from bihemi.delivery.laptop.training.records import TRIAL_SUFFIX, RunRecords
from bihemi.delivery.names import TRAINING_LIMITS, TRIAL_LIMITS, Purpose, TimeLimits, flat_name
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.learning.job import Job
from bihemi.hms.learning.trial.trying import other_forms
from bihemi.hms.learning.workload import workload
from bihemi.hms.members.member import job_files
from bihemi.hms.members.network import build_network, hub_weights, load_starting_weights
from bihemi.hms.simulator.marker import MARKER, is_simulated
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import checksum, fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import write_tensors

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What a run on Kaggle is to do."""

    settings: Settings
    jobs: Sequence[Job]  # in the order of work
    owner: str
    hours: float
    is_trial: bool = False  # try each recipe of the jobs, and train none

    @property
    def limits(self) -> TimeLimits:
        return TRIAL_LIMITS if self.is_trial else TRAINING_LIMITS

    @property
    def purpose(self) -> Purpose:
        return Purpose("training", self.settings.kaggle_prefix)

    @property
    def kernel(self) -> str:
        return f"{self.owner}/{self.purpose.kernel}"


def work_of(bundle_id: str) -> str:
    """The part of an id that is the same for the same code, labels, jobs and starting points."""
    return bundle_id.partition("-")[0]


def _tables(settings: Settings) -> dict[str, str]:
    """The labels as they are read here, edits and all, since a member's name stands for them."""
    labels = labels_with_folds(settings)
    folds = labels.select("patient_id", "fold").unique().sort("patient_id")
    tables = {"train.csv": labels.drop("fold").write_csv(), "folds.csv": folds.write_csv()}
    if is_simulated(settings.raw_data_dir):
        tables[MARKER] = (settings.raw_data_dir / MARKER).read_text("utf-8")
    return tables


def _add_weights(staging: Path, job: Job) -> str | None:
    """Named by content, so that jobs share a file, and not .pth, which is an archive."""
    file = staging / "weights"
    if job.weights:
        shutil.copyfile(job.weights, file)
    elif job.member.recipe.weights == "hub":
        write_tensors(file, hub_weights(job.member.recipe), "trunk", FORMAT_VERSION, {})
        load_starting_weights(build_network(job.member.recipe), job.member.recipe, file)  # fail here, not on Kaggle
    else:
        return None
    return file.replace(staging / f"weights-{checksum(file)[:12]}.bin").name


def _common_spec(job: Job, records: RunRecords | None) -> JobSpec:
    """What the jobs of a group have in common."""
    recipe, network = job.member.recipe, build_network(job.member.recipe)
    trial = records.trial_of(recipe) if records else None
    return JobSpec(
        name="",
        fields={},
        uses_context=network.uses_context,
        n_bytes=sum(each.nbytes for each in network.state_dict().values()),
        epochs=recipe.epochs,
        epochs_done=0,
        weights=None,
        files={},
        workload=asdict(workload(recipe, labels_with_folds(job.settings))),
        trial=asdict(trial) if trial else None,
        other_forms=other_forms(recipe),
    )


def _add_progress(staging: Path, index: int, job: Job, spec: JobSpec) -> JobSpec:
    """Add what the job has so far: a checkpoint, or weights that lack only their out-of-fold table."""

    def add(path: Path, role: str) -> str:
        return shutil.copyfile(path, staging / f"{flat_name(index, spec.name)}-{role}.bin").name

    own = job_files(job.settings, spec.name)
    files = {role: add(own[role], role) for role in ("checkpoint", "member") if own[role].exists()}
    same_weights = add(job.trained_file, "same") if job.trained_file and "member" not in files else None
    return replace(spec, files=files, same_weights=same_weights, epochs_done=job.epochs_done)


def _add_jobs(staging: Path, request: Request) -> list[JobSpec]:
    """A trial needs one job of each recipe, and makes no use of earlier trials or of progress."""
    specs, common, weights = [], {}, {}
    for index, job in enumerate(request.jobs):
        member, start = job.member, (job.member.group, job.weights)
        if member.group not in common:
            common[member.group] = _common_spec(job, None if request.is_trial else RunRecords(request.settings))
        elif request.is_trial:
            continue
        if start not in weights:
            weights[start] = _add_weights(staging, job)
        fields = {key: value for key, value in asdict(member).items() if key != "path"}
        spec = replace(common[member.group], name=member.name, fields=fields, weights=weights[start])
        specs.append(spec if request.is_trial else _add_progress(staging, index, job, spec))
    return specs


def make_training_bundle(request: Request, folder: Path, number: int = 1) -> Bundle:
    """Write the dataset and the kernel of run `number` into `folder`, for which the caller has the lock."""
    folder.mkdir(parents=True, exist_ok=True)
    with new_dataset(folder / "bundle", package_code()) as staging:
        write_json(staging / TABLES_FILE, _tables(request.settings))
        specs = _add_jobs(staging, request)
        work: dict[str, object] = {"labels": request.jobs[0].labels_hash, "trial": request.is_trial}
        work["files"] = packed_checksums(staging)
        # Earlier trials are left out of the id, as they are lost together with the record that would recognise it.
        work_id = fingerprint([work, [asdict(replace(spec, trial=None)) for spec in specs]], 12)
        run_id = f"{work_id}-{number}" + TRIAL_SUFFIX * request.is_trial
        about = {"format_version": FORMAT_VERSION, "id": run_id, "hours": request.hours, "entry": request.purpose.entry}
        write_json(staging / MANIFEST_FILE, about | work | {"jobs": list(map(asdict, specs))})
        size = sum(path.stat().st_size for path in staging.iterdir())
    what = "recipes to try" if request.is_trial else "jobs"
    log.info("bundle %s: %d %s, %.0f MB, %.3g hours at most", run_id, len(specs), what, size / 1e6, request.hours)
    return with_kernel(folder / "bundle", folder / "kernel", request.owner, request.purpose)
