"""What `kaggle push` prints of its measurement, and what `kaggle submit` and `kaggle scores` print of submissions."""

import logging
from typing import Any

from bihemi.cli import options
from bihemi.delivery.laptop.forecast import Forecast, concerns
from bihemi.delivery.names import HIDDEN_ROWS
from bihemi.errors import counted, listing

log = logging.getLogger(__name__)

_MEASURED_COLUMNS = ("member", "batch", "s/window", "peak GB", "from CPU", "rows", "KL", "prior's KL")
_SUBMISSION_COLUMNS = {
    "version": "version",
    "date": "date (UTC)",
    "status": "status",
    "validation": "validation",
    "public": "public",
    "private": "private",
    "published_public": "published public",
    "published_private": "published private",
    "contents": "contents",
}


def _measured_row(name: str, figures: dict[str, Any]) -> list[object]:
    if "error" in figures:
        return [name, *[None] * (len(_MEASURED_COLUMNS) - 1)]
    peak = f"{figures['peak_bytes'] / 1e9:.2f}" if figures["peak_bytes"] else None
    distance = None if figures["cpu_distance"] is None else f"{figures['cpu_distance']:.0e}"
    speed = figures["seconds_a_window"]
    return [name, figures["batch"], speed, peak, distance, figures["rows"], figures["kl"], figures["prior_kl"]]


def _print_forecast(expected: Forecast) -> None:
    total = f"{expected.hours:.2f} hours"
    if expected.unmeasured:
        total += f" without the {counted(len(expected.unmeasured), 'member')} of unknown speed"
    print(f"forecast for the hidden run's {HIDDEN_ROWS:,} rows: {total}, of a budget of {expected.budget_hours:g}")
    print(
        f"  in minutes: {60 * expected.loading_hours:.1f} to start and load, {60 * expected.reading_hours:.1f} to "
        f"read, and {60 * expected.predicting_hours:.1f} to predict"
    )


def print_measurement(record: dict[str, Any]) -> None:
    """Print the figures and the forecast in a push's record, and warn of whatever is amiss with them."""
    measurement = record["measurement"]
    if measurement is None:
        log.info("the kernel reports no measurement, as happens without training data, so there is no forecast")
        return
    if "error" not in measurement:
        reading = measurement["reading"]
        print(f"measured on {listing(reading['devices'])} ({reading['hardware']}), with high-vote training rows:")
        options.print_table(_MEASURED_COLUMNS, [_measured_row(*each) for each in measurement["members"].items()])
        print("This KL is no validation, since the members may have learnt these rows.")
    expected = Forecast(**record["forecast"]) if record["forecast"] else None
    if expected:
        _print_forecast(expected)
    for concern in concerns(measurement, expected):
        log.warning("%s", concern)


def print_submissions(rows: list[dict[str, Any]]) -> None:
    """Print a table of submissions, each given as `Submission.row` gives it, and then why any has failed."""
    cells = [[row[key] for key in _SUBMISSION_COLUMNS] for row in rows]
    options.print_table(list(_SUBMISSION_COLUMNS.values()), cells)
    for row in rows:
        if row["error"]:
            print(f"version {row['version']} ended without a score. {options.printable(row['error'])}")
