"""How the laptop describes a training job to the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bihemi.dsp.conditioning import Preprocessing
from bihemi.hms.learning.trial.results import Form, Trial, Workload
from bihemi.hms.members.member import Member
from bihemi.storage.settings import DEFAULT_FOLDERS, Settings
from bihemi.training.config import restore

FORMAT_VERSION = 1  # of the bundle's manifest, the run's summary, and the laptop's records
TABLES_FILE = "tables.json"  # not CSV files, which Kaggle may rewrite
LOG_PREFIX = "bihemi "  # by which the laptop picks our lines out of Kaggle's log
LAST_LOG_LINE = "the run has ended"


@dataclass(frozen=True)
class JobSpec:
    """A job as the bundle's manifest lists it. The names of the fields are the manifest's keys."""

    name: str
    fields: dict[str, Any]  # of its Member, less the path
    uses_context: bool
    n_bytes: int  # of its network
    epochs: int
    epochs_done: int
    weights: str | None  # a file of the bundle
    files: dict[str, str]  # of the bundle, by their role in `job_files`
    workload: dict[str, Any]  # the fields of its Workload
    same_weights: str | None = None  # a file of the bundle: a member that has the weights that this job would learn
    trial: dict[str, Any] | None = None  # the fields of its recipe's Trial, if an earlier run has made one
    other_forms: Sequence[Form] = ()  # of its recipe, which are tried after the default one

    def __str__(self) -> str:
        return self.name

    @cached_property
    def member(self) -> Member:
        """Return the member that the job trains. Its path is empty, since only the kernel knows where it belongs."""
        return restore(Member, self.fields | {"path": Path()})

    def seconds(self, trial: Trial) -> list[float]:
        """Return the seconds that each epoch takes at the trial's pace, and last those of the out-of-fold pass."""
        return trial.pace.seconds(restore(Workload, self.workload))

    @property
    def group(self) -> str:
        """Return the name of the member's group, which all folds and seeds of its recipe share."""
        return self.member.group

    @property
    def stream(self) -> Preprocessing:
        """Return the preprocessing of the EEG that the job reads from the cache."""
        return self.member.recipe.preprocessing


def project_in(folder: Path) -> Settings:
    """Return settings that have every path inside `folder`."""
    folders: dict[str, Any] = {key.lower(): folder / path for key, path in DEFAULT_FOLDERS.items()}
    return Settings(file=folder / "SETTINGS.json", kaggle_username=None, **folders)
