"""The training bundle: the code, the labels and folds, and each unfinished job with whatever it starts from."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from bihemi.delivery.job_spec import FORMAT_VERSION, TABLES_FILE, JobSpec
from bihemi.delivery.laptop.bundle import MANIFEST_FILE, Bundle, checksums, new_dataset, package_code, with_kernel
from bihemi.delivery.names import TRAINING, flat_name
from bihemi.hms.learning.job import Job, labels_with_folds
from bihemi.hms.learning.job_files import job_files
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.starting_weights import hub_weights, load_starting_weights
from bihemi.hms.simulator.marker import MARKER, is_simulated
from bihemi.storage.atomic import write_json
from bihemi.storage.fingerprint import checksum, fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_header, write_tensors
from bihemi.training import checkpoints

log = logging.getLogger(__name__)


def epochs_in(checkpoint: Path) -> int:
    if not checkpoint.exists():
        return 0
    return len(read_header(checkpoint, "checkpoint", checkpoints.FORMAT_VERSION)["progress"]["history"])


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


def _add_jobs(staging: Path, jobs: Sequence[Job]) -> list[JobSpec]:
    specs, networks, weights = [], {}, {}
    for index, job in enumerate(jobs):
        member, start = job.member, (job.member.group, job.weights)
        if member.group not in networks:
            network = build_network(member.recipe)
            networks[member.group] = network.uses_context, sum(each.nbytes for each in network.state_dict().values())
        if start not in weights:
            weights[start] = _add_weights(staging, job)
        own, files = job_files(job.settings, member.name), {}
        done = epochs_in(job.checkpoint)
        for role in ("checkpoint", "member"):  # a member that is there has lost only its out-of-fold table
            if own[role].exists():
                files[role] = f"{flat_name(index, member.name)}-{role}.bin"
                shutil.copyfile(own[role], staging / files[role])
        fields = {key: value for key, value in asdict(member).items() if key != "path"}
        epochs = member.recipe.epochs
        specs.append(JobSpec(member.name, fields, *networks[member.group], epochs, done, weights[start], files))
    return specs


def make_training_bundle(
    settings: Settings, folder: Path, jobs: Sequence[Job], owner: str, hours: float, number: int = 1
) -> Bundle:
    """Write the dataset and the kernel of run `number` into `folder`, for which the caller has the lock."""
    folder.mkdir(parents=True, exist_ok=True)
    with new_dataset(folder / "bundle", package_code()) as staging:
        write_json(staging / TABLES_FILE, _tables(settings))
        specs = _add_jobs(staging, jobs)
        work = {"labels": jobs[0].labels_fingerprint, "jobs": list(map(asdict, specs)), "files": checksums(staging)}
        about = {"format_version": FORMAT_VERSION, "id": f"{fingerprint(work, 12)}-{number}", "hours": hours}
        about["entry"] = TRAINING.entry
        write_json(staging / MANIFEST_FILE, about | work)
        size = sum(path.stat().st_size for path in staging.iterdir())
    log.info("bundle %s: %d jobs, %.0f MB, %.3g hours at most", about["id"], len(jobs), size / 1e6, hours)
    return with_kernel(folder / "bundle", folder / "kernel", owner, TRAINING)
