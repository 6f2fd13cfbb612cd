"""Choose the members that fit into the time that is given, or say how long all of them will take."""

import logging
import math
import time
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from bihemi.errors import BihemiError, counted
from bihemi.hms.clinical.costs import Cost, Stopwatch
from bihemi.hms.clinical.timeline import Classifier
from bihemi.hms.members.changed_code import changed_groups, refuse_changed
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member, group_members

log = logging.getLogger(__name__)

_PLANNED_SHARE = 0.9  # of the time that is left; the rest is for the error of a short measurement
_BOLD_SHARE = 0.95  # is planned instead, where the members are so coarse that too much of the time would go unused
_MOST_UNUSED_SHARE = 0.15
_MEASURING_SHARE = 0.15  # of the time, after which further groups are measured only if there is time to spare
_GROUP_SHARE = 0.001  # of the time, for which each group is timed
_TRIAL_SHARE = 0.02  # of the time, for which the chosen members are timed together
_LONGEST_TRIAL_SECONDS = 30.0


@dataclass(frozen=True)
class Workload:
    """The windows of all recordings that are to be classified, and what they cost besides the members' time."""

    n_windows: int
    longest: int  # the windows of the longest recording
    step_frames: int
    reading_seconds: float  # to open and read them all


def best_members(ensemble: EnsembleSpec, costs: dict[str, Cost], n_windows: int, seconds: float) -> list[Member]:
    """Return the members that are worth the most together and fit into `seconds`, of the groups that have `costs`.

    They include a 1D and a 2D model if any such pair fits, since the two kinds make different mistakes.
    """
    members = [member for member in ensemble.members if member.group in costs]
    if not members or seconds <= 0:
        return []
    worth = ensemble.worth
    losses = [-worth[member.name] for member in members]
    shares_of_time = [costs[member.group].seconds(n_windows) / seconds for member in members]
    is_2d = np.array([costs[member.group].is_2d for member in members])
    in_time = LinearConstraint([shares_of_time], ub=1)
    both_kinds = LinearConstraint(np.array([is_2d, ~is_2d], float), lb=1)
    for constraints in ([in_time, both_kinds], [in_time]):
        knapsack = milp(losses, constraints=constraints, integrality=1, bounds=Bounds(0, 1))
        if knapsack.success:
            return [member for member, taken in zip(members, knapsack.x.round(), strict=True) if taken]
    return []


def _smallest_first(classifier: Classifier) -> list[list[Member]]:
    """Return the groups by the size of their networks' activations, on which their time and their memory depend."""
    groups = list(group_members(classifier.ensemble.members).values())
    sizes = {}
    for members in groups:
        try:
            sizes[members[0].group] = members[0].load().largest_activation
        except BihemiError:  # its code has changed, which the check will say
            sizes[members[0].group] = 0
    return sorted(groups, key=lambda members: sizes[members[0].group])


class Budget:
    """The `seconds` from `started`, a value of `time.monotonic`, in which a classifier is to do this work.

    With `check`, each group that is measured is first checked for changed code.
    """

    def __init__(self, classifier: Classifier, work: Workload, started: float, seconds: float, *, check: bool) -> None:
        self._classifier = classifier
        self._work = work
        self._seconds = seconds
        self._deadline = started + seconds
        self._check = check
        self._stopwatch = Stopwatch.for_blocks(classifier, work.longest, work.step_frames)
        self._costs: dict[str, Cost] = {}
        self._other_seconds = work.reading_seconds

    def _seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _members_seconds(self, share: float = _PLANNED_SHARE) -> float:
        return share * self._seconds_left() - self._other_seconds

    def _best(self) -> list[Member]:
        ensemble = self._classifier.ensemble
        n_windows = self._work.n_windows
        chosen = best_members(ensemble, self._costs, n_windows, self._members_seconds())
        unused = self._members_seconds(share=1) - sum(self._costs[each.group].seconds(n_windows) for each in chosen)
        if unused <= _MOST_UNUSED_SHARE * self._seconds:
            return chosen
        return best_members(ensemble, self._costs, n_windows, self._members_seconds(_BOLD_SHARE))

    def _has_measured_enough(self) -> bool:
        """Return whether a 1D and a 2D model are measured, and the measured groups have more members than fit."""
        kinds = {cost.is_2d for cost in self._costs.values()}
        measured = [member for member in self._classifier.ensemble.members if member.group in self._costs]
        return len(kinds) == 2 and len(self._best()) < len(measured)

    def _measure_groups(self) -> None:
        """Find the groups' costs, but not of those that are plainly too slow, or for which there is no time."""
        seconds = self._seconds_left()
        too_slow = set()  # the models of which a smaller network does not fit even alone
        last_seconds = 0.0
        for members in _smallest_first(self._classifier):
            first = members[0]
            is_late = self._seconds_left() < (1 - _MEASURING_SHARE) * seconds
            may_overrun = self._seconds_left() < 3 * last_seconds
            if self._costs and (may_overrun or (is_late and self._has_measured_enough())):
                break
            if first.recipe.model["name"] in too_slow:
                continue
            started = time.monotonic()
            changed = changed_groups(members) if self._check else []
            if changed:
                log.warning("%s; it is left out, so %s", changed[0], first.remedy_for_changed_code)
                continue
            cost = self._stopwatch.member_cost(first, min(1.0, _GROUP_SHARE * seconds))
            if self._costs:  # the first group's time is mostly that of imports and compiling
                last_seconds = time.monotonic() - started
            self._costs[first.group] = cost
            if cost.seconds(self._work.n_windows) > self._members_seconds(_BOLD_SHARE):
                too_slow.add(first.recipe.model["name"])
        if not self._costs:
            refuse_changed(self._classifier.ensemble.members)

    def _correct_costs(self, trial: Classifier) -> None:
        """Time the chosen members together, as they will run, and scale all costs to agree with that."""
        seconds = min(_LONGEST_TRIAL_SECONDS, _TRIAL_SHARE * self._seconds_left())
        expected = sum(self._costs[member.group].window_seconds for member in trial.ensemble.members)
        factor = self._stopwatch.window_seconds(trial, seconds) / expected
        for group, cost in self._costs.items():
            self._costs[group] = cost._replace(window_seconds=factor * cost.window_seconds)
        self._other_seconds += self._work.n_windows * self._stopwatch.encoding_seconds(trial)

    def choose(self) -> list[Member]:
        """Return the members to run, which are none if not even one fits."""
        self._measure_groups()
        chosen = self._best()
        if chosen:
            one_of_each_group = [members[0].name for members in group_members(chosen).values()]
            self._correct_costs(self._classifier.only(one_of_each_group))
        return self._best()

    def refusal(self, step_name: str, step_seconds: float) -> BihemiError:
        """Return the error for a time that is too short for any member, with the minutes and the step that would do."""
        n_windows = self._work.n_windows
        working_seconds = self._other_seconds + min(cost.seconds(n_windows) for cost in self._costs.values())
        minutes = self._seconds / 60
        spent = self._seconds - self._seconds_left()
        enough_minutes = math.ceil(1.2 * (spent + working_seconds / _PLANNED_SHARE) / 6) / 10
        remedy = f"allow {enough_minutes:g} minutes"
        if self._members_seconds() > 0 and n_windows > 1:  # otherwise starting and reading take all the time
            larger_step = math.ceil(1.5 * step_seconds * working_seconds / self._members_seconds())
            remedy += f", or give {step_name} {larger_step}, which judges only 10 s in every {larger_step}"
        return BihemiError(
            f"not even one member can classify {counted(n_windows, 'window')} in {minutes:g} minutes: starting took "
            f"{spent:.0f} s, and reading with the quickest member would take {working_seconds:.0f} s more; {remedy}"
        )


def estimate_seconds(classifier: Classifier, work: Workload, *, in_batches: bool) -> float:
    """Return how long all of a classifier's members will take over this work.

    Without `in_batches` they are timed on single windows, which is quicker, and gives too much if anything.
    """
    stopwatch = Stopwatch.for_blocks(classifier, work.longest if in_batches else 1, work.step_frames)
    seconds = work.reading_seconds
    for members in group_members(classifier.ensemble.members).values():
        cost = stopwatch.member_cost(members[0], seconds=0)
        seconds += len(members) * cost.seconds(work.n_windows)
    return seconds
