"""Names and limits on Kaggle's side. The kernel's script repeats the competition's name, as it can import nothing."""

import re
from typing import Literal, NamedTuple

COMPETITION = "hms-harmful-brain-activity-classification"
SUMMARY_FILE = "bihemi-run.json"


class Purpose(NamedTuple):
    """A kernel and the dataset that feeds it."""

    name: Literal["inference", "training"]  # also that of its script, and of its module in `kernel/`
    prefix: str  # KAGGLE_PREFIX in the settings

    @property
    def dataset(self) -> str:
        return f"{self.prefix}-{'members' if self.name == 'inference' else 'training-jobs'}"

    @property
    def kernel(self) -> str:
        return f"{self.prefix}-{self.name}"

    @property
    def entry(self) -> str:
        """The module whose `run` the script calls."""
        return f"bihemi.delivery.kernel.{self.name}"


def flat_name(index: int, name: str) -> str:
    """A member's name as part of a file name that Kaggle leaves as it is."""
    return f"{index:03}-{re.sub(r'[^A-Za-z0-9]+', '-', name)}"


class TimeLimits(NamedTuple):
    """Of a run of the training kernel, in hours."""

    most: float  # it aims to end within this time, or within less if the user or the quota says so
    grace: float  # this much later, it ends its own jobs and saves what they have
    reserve: float  # this much later, Kaggle ends it, and may keep nothing


TRAINING_LIMITS = TimeLimits(11.5, 10 / 60, 25 / 60)  # Kaggle's own limit is 12 hours
TRIAL_LIMITS = TimeLimits(22 / 60, 4 / 60, 8 / 60)  # half an hour in all
PUSH_HOURS = 0.25  # of quota, which a training run leaves for the push that follows it

HIDDEN_ROWS = 2_640
MOST_HOURS = 9.0  # of the kernel that predicts
DEFAULT_HOURS = 8.5
N_GPUS = 2
MOST_DATASET_FILES = 50
MOST_OUTPUT_BYTES = 19e9  # of 20 GB
DISK_BYTES = 57 * 2**30  # the output counts towards it
# Of the Colab image on which Kaggle's is built (googlecolab/backend-info). It has Python 3.13 and torch 2.11.
IMAGE_VERSIONS = {
    "numpy": "2.1.3",
    "scipy": "1.16.3",
    "polars": "1.35.2",
    "numba": "0.61.2",
    "timm": "1.0.28",
    "safetensors": "0.8.0",
}
# The compiled parts of numba and polars, which are packages of their own and must match them.
IMAGE_RUNTIMES = {"llvmlite": "0.44.0", "polars-runtime-32": IMAGE_VERSIONS["polars"]}
