"""Forecast the hidden run from what the visible run measured, and say what is amiss with it."""

from typing import Any, NamedTuple

from bihemi.delivery.names import HIDDEN_ROWS, N_GPUS
from bihemi.errors import counted, listing
from bihemi.hms.learning.trial.results import FAR_FROM_CPU

_TIGHT_SHARE = 0.8  # of the budget; a forecast from a few batches can be wrong by the rest


class Forecast(NamedTuple):
    """How long the hidden run would take with all its members, and which of them its budget has no room for."""

    hours: float  # the sum of the next three
    loading_hours: float  # starting the kernel and loading every member
    reading_hours: float
    predicting_hours: float
    budget_hours: float
    left_out: list[str]
    unmeasured: list[str]  # the members whose time is unknown, and is not counted


def group_of(member_name: str) -> str:
    """Return the name of the group, which is the folder, of the member with this name."""
    return member_name.rpartition("/")[0]


def forecast(summary: dict[str, Any], members: list[str], budget_hours: float) -> Forecast | None:
    """Return the forecast for these members, given in the kernel's order, or None if none of them was measured.

    The visible run has started and has loaded every member, for next to no rows. So its whole time is the fixed cost.
    """
    measurement = summary.get("measurement") or {}
    hours_by_group = {
        group_of(name): figures["seconds_a_window"] * HIDDEN_ROWS / 3600
        for name, figures in measurement.get("members", {}).items()
        if "error" not in figures
    }
    if not hours_by_group:
        return None
    loading_hours = summary["seconds"] / 3600
    reading_hours = measurement["reading"]["seconds_a_row"] * HIDDEN_ROWS / 3600
    member_hours = {name: hours_by_group[group_of(name)] for name in members if group_of(name) in hours_by_group}

    left_out = []
    hours_used = loading_hours + reading_hours
    for name, hours in member_hours.items():
        if hours_used + hours > budget_hours:
            left_out.append(name)
        else:
            hours_used += hours
    predicting_hours = sum(member_hours.values())
    total = loading_hours + reading_hours + predicting_hours
    unmeasured = [name for name in members if name not in member_hours]
    return Forecast(total, loading_hours, reading_hours, predicting_hours, budget_hours, left_out, unmeasured)


def _member_concerns(figures: dict[str, Any]) -> list[str]:
    if "error" in figures:
        return [f"it could not be measured ({figures['error']}), so the hidden run may leave out its folder's members"]
    found = []
    if figures["batch"] < figures["planned_batch"]:
        found.append(f"it ran out of memory on {figures['planned_batch']} windows, and went on with {figures['batch']}")
    if (figures["cpu_distance"] or 0) > FAR_FROM_CPU:
        found.append(f"its probabilities differ from the CPU's by up to {figures['cpu_distance']:.2f}")
    if figures["kl"] >= figures["prior_kl"]:
        found.append(f"on {counted(figures['rows'], 'training row')} it is no better than the prior")
    return found


def concerns(measurement: dict[str, Any], expected: Forecast | None) -> list[str]:
    """Return a line for each thing that the user should know before spending a submission."""
    if "error" in measurement:
        return [f"the members could not be measured ({measurement['error']}), so the hidden run has no forecast"]
    found = []
    reading = measurement["reading"]
    n_gpus = sum(device != "cpu" for device in reading["devices"])
    if n_gpus < N_GPUS:
        found.append(f"the measurement had {n_gpus} of Kaggle's {N_GPUS} GPUs")
    if reading["problems"]:
        found.append(
            f"{counted(len(reading['problems']), 'training file')} could not be read: {reading['problems'][0]}"
        )
    for name, figures in measurement["members"].items():
        found += [f"{name}: {concern}" for concern in _member_concerns(figures)]
    if expected is None:
        return found
    budget = f"the budget of {expected.budget_hours:g} hours"
    if expected.left_out:
        left_out = f"{counted(len(expected.left_out), 'member')} ({listing(expected.left_out, 3)})"
        found.append(f"{budget} would leave out {left_out}; push again with fewer recipes, or more --hours if you can")
    elif expected.hours > _TIGHT_SHARE * expected.budget_hours:
        found.append(f"the forecast is close to {budget}, so a slower machine would leave members out")
    return found
