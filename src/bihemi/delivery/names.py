"""Names and limits on Kaggle's side. The kernel's script repeats the competition's name, as it can import nothing."""

import re
from typing import Literal, NamedTuple

COMPETITION = "hms-harmful-brain-activity-classification"
SUMMARY_FILE = "bihemi-run.json"  # in which either kernel reports on its run

HIDDEN_ROWS = 2_640  # of the test set on which a submission is scored
MOST_HOURS = 9.0  # after which Kaggle stops the kernel that predicts
DEFAULT_HOURS = 8.5  # the time budget of the kernel that predicts
MEASURING_SECONDS = 300  # the most that its visible run spends on measuring the members
N_GPUS = 2
MOST_DATASET_FILES = 50
MOST_OUTPUT_BYTES = 19e9  # of the 20 GB that Kaggle keeps
DISK_BYTES = 57 * 2**30  # the output counts towards it


class Purpose(NamedTuple):
    """What a kernel is for, which decides its name at Kaggle and that of the dataset that it reads."""

    name: Literal["inference", "training"]  # also that of its script, and of its module in `kernel/`
    prefix: str  # KAGGLE_PREFIX in the settings

    @property
    def dataset(self) -> str:
        """Return the dataset's slug, which is its name in an address, without the owner."""
        content = "members" if self.name == "inference" else "training-jobs"
        return f"{self.prefix}-{content}"

    @property
    def kernel(self) -> str:
        """Return the kernel's slug."""
        return f"{self.prefix}-{self.name}"

    @property
    def entry(self) -> str:
        """Return the name of the module whose `run` the kernel's script calls."""
        return f"bihemi.delivery.kernel.{self.name}"


def flat_name(index: int, name: str) -> str:
    """Return a member's name, after its index, as part of a file name that Kaggle leaves as it is."""
    plain = re.sub(r"[^A-Za-z0-9]+", "-", name)
    return f"{index:03}-{plain}"


class TimeLimits(NamedTuple):
    """The limits of one run of the training kernel, in hours."""

    most: float  # it aims to end within this time, or within less if the user or the quota says so
    grace: float  # this much later, it ends its own jobs and saves what they have
    reserve: float  # this much later, Kaggle ends it, and may keep nothing


TRAINING_LIMITS = TimeLimits(most=11.5, grace=10 / 60, reserve=25 / 60)  # Kaggle's own limit is 12 hours
TRIAL_LIMITS = TimeLimits(most=22 / 60, grace=4 / 60, reserve=8 / 60)  # half an hour in all
PUSH_HOURS = 0.25  # of quota, which a training run leaves for the push that follows it


def time_limits(is_trial: bool) -> TimeLimits:
    """Return the limits of a run that only tries its recipes, or else those of a run that trains."""
    return TRIAL_LIMITS if is_trial else TRAINING_LIMITS
