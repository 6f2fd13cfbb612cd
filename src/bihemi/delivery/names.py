"""Names and facts of Kaggle's side. The kernel's script repeats the competition's, as it can import nothing of ours."""

import re
from typing import NamedTuple

COMPETITION = "hms-harmful-brain-activity-classification"
DATASET = "bihemi-members"
KERNEL = "bihemi-inference"
SUMMARY_FILE = "bihemi-run.json"


class Purpose(NamedTuple):
    """A kernel and the dataset that feeds it. `name` is that of its script, and of its module in `kernel/`."""

    name: str
    dataset: str
    kernel: str

    @property
    def entry(self) -> str:
        """The module whose `run` the script calls."""
        return f"bihemi.delivery.kernel.{self.name}"


INFERENCE = Purpose("inference", DATASET, KERNEL)
TRAINING = Purpose("training", "bihemi-training-jobs", "bihemi-training")


def flat_name(index: int, name: str) -> str:
    """A member's name as part of a file name that Kaggle leaves as it is."""
    return f"{index:03}-{re.sub(r'[^A-Za-z0-9]+', '-', name)}"


HIDDEN_ROWS = 2_640
MOST_HOURS = 9.0
DEFAULT_HOURS = 8.5
# A training run aims to end within its hours. Later than that by the grace, it ends its own jobs and saves what they
# have; later by the reserve, Kaggle ends it, and may keep nothing. Kaggle's own limit is 12 hours.
TRAINING_HOURS = 11.5
GRACE_HOURS, RESERVE_HOURS = 10 / 60, 25 / 60
MOST_OUTPUT_BYTES = 19e9  # of 20 GB
# Inferred from the Colab image on which Kaggle's is built.
IMAGE_VERSIONS = {
    "numpy": "2.0.2",
    "scipy": "1.16.3",
    "polars": "1.35.2",
    "numba": "0.60.0",
    "timm": "1.0.26",
    "safetensors": "0.7.0",
}
