"""The account's weekly GPU hours, on which both kernels draw."""

import json
from contextlib import suppress
from typing import NamedTuple

from bihemi.delivery.laptop.command import kaggle
from bihemi.delivery.names import PUSH_HOURS, TimeLimits

QUOTA_COMMAND = ["quota", "--format", "json"]
FEWEST_RUN_HOURS = 0.25  # in less, a training run would do little but prepare
_FEWEST_PUSH_HOURS = 0.05  # in less, a kernel would hardly have started


class Quota(NamedTuple):
    hours_left: float
    renewed: str

    def __str__(self) -> str:
        return f"{self.hours_left:.1f} GPU hours are left this week" + f", until {self.renewed}" * bool(self.renewed)

    @property
    def allows_a_push(self) -> bool:
        return self.hours_left >= _FEWEST_PUSH_HOURS

    def hours_for_a_run(self, limits: TimeLimits) -> float:
        """The longest training run that leaves the push its minutes, even if it lasts until Kaggle ends it."""
        return max(0.0, self.hours_left - limits.reserve - PUSH_HOURS)


def gpu_quota(*, running: bool = False) -> Quota | None:
    """None if Kaggle does not say."""
    found = kaggle(QUOTA_COMMAND, timeout=120, running=running).says(r"(?s)\[\s*\{.*\}\s*\]")
    with suppress(ValueError, KeyError):
        for row in json.loads(found[0]) if found else ():
            if row["resource"] == "GPU":
                return Quota(float(row["remaining"].removesuffix("h")), str(row.get("refreshAt") or ""))
    return None
