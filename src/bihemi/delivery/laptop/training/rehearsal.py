"""Run the training kernel here, offline, on a few simulated EEGs, and store its output as that of a real run."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from bihemi.delivery.job_spec import project_in
from bihemi.delivery.laptop.rehearsal import run_offline
from bihemi.delivery.laptop.training.bundle import Request, make_training_bundle
from bihemi.delivery.laptop.training.failures import errors_in, failures_in
from bihemi.delivery.laptop.training.results import store_results
from bihemi.delivery.names import TRAINING_LIMITS
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import VOTE_COLUMNS, read_train
from bihemi.hms.learning.planning import plan_jobs
from bihemi.hms.members.member import job_files, read_member
from bihemi.hms.recipe import Recipe
from bihemi.hms.simulator.dataset import simulate
from bihemi.storage.atomic import locked, write_text
from bihemi.storage.links import link
from bihemi.storage.settings import Settings

BRIEFLY = ["epochs=1", "batch_size=2", "accumulate=1"]  # overrides that leave the network as it is
_EEGS = 6


def _simulate(folder: Path) -> None:
    """With many votes on every row, since some recipes learn from no others."""
    simulate(folder, _EEGS)
    times = (10 / pl.sum_horizontal(VOTE_COLUMNS)).ceil()
    write_text(folder / "train.csv", read_train(folder).with_columns(pl.col(VOTE_COLUMNS) * times).write_csv())


def rehearse_training(
    settings: Settings, recipes: Sequence[Recipe], layout: str = "current", packages: Path | None = None
) -> dict[str, Any]:
    """Train one member of each recipe, and return the kernel's summary. The user's own folders are only read."""
    root = settings.submission_dir / "training-rehearsal"
    mock = project_in(root / "laptop")

    def mount_competition(place: Path) -> None:
        for path in mock.raw_data_dir.rglob("*.*"):
            link(path, place / path.relative_to(mock.raw_data_dir))

    with locked(root):
        shutil.rmtree(root, ignore_errors=True)
        try:
            _simulate(mock.raw_data_dir)
            jobs = plan_jobs(replace(mock, model_dir=settings.model_dir), recipes, [0], [0])  # encoders are there
            bundle = make_training_bundle(Request(mock, jobs, "your-name", TRAINING_LIMITS.most), root)
            summary, _ = run_offline(root, bundle, layout, packages, mount_competition)
            # Here a recipe that is passed over is a failure too. The kernel's log has shown the warnings.
            if failures := errors_in(summary) or failures_in(summary | {"warnings": []}):
                raise BihemiError("\n".join(failures))
            store_results(mock, root / "working", summary)
            for job in jobs:
                read_member(job_files(mock, str(job))["member"]).load()
        finally:
            shutil.rmtree(root, ignore_errors=True)
    return summary
