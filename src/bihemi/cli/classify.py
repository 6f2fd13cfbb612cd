"""Class probabilities for any recording."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bihemi.cli import options as o
from bihemi.errors import BihemiError, listing
from bihemi.progress import progress_bar
from bihemi.storage.atomic import write_bytes
from bihemi.storage.settings import load_settings

_MOST_PLOTS = 20


def classify(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Parquet, CSV, EDF, BDF or any format of MNE.")],
    as_json: o.AsJson = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Draw the timeline, quality and traces.")] = None,
    step: Annotated[float, Option(metavar="SECONDS", help="From one window to the next.")] = 10,
    sfreq: o.Rate = None,
    unit: o.Unit = None,
    recipe: o.Recipes = None,
    members: Annotated[int | None, Option(min=1, metavar="N", help="Only the N most valuable, to save time.")] = None,
    device: o.Device = "auto",
    settings_file: o.SettingsFile = None,
) -> None:
    """Class probabilities over time for clinical recordings.

    Each row is a 50 s window from start_seconds, and describes the middle 10 s of it.
    """
    from bihemi.hms.clinical.timeline import Classifier
    from bihemi.hms.data.labels import CLASSES
    from bihemi.hms.data.standard_form import open_in_standard_form
    from bihemi.hms.members.lineup import load_lineup
    from bihemi.tables.reading import csv_text
    from bihemi.training.devices import usable_devices

    if as_json and as_csv:
        raise BihemiError("give --json or --csv, not both")
    if plot and (plot.suffix.lower() != ".png" or len(files) > _MOST_PLOTS):
        raise BihemiError(f"{plot}: --plot writes a .png file, of at most {_MOST_PLOTS} recordings")
    lineup = load_lineup(load_settings(settings_file).model_dir, recipe or [])
    classifier = Classifier(lineup.best(members) if members else lineup, usable_devices(device))
    timelines, failures = [], []
    for file in files:
        try:
            with open_in_standard_form(file, sfreq, unit) as recording, progress_bar(listing([file.name])) as show:
                timelines.append(classifier(recording, step, show))
        except BihemiError as error:
            failures.append(str(error))
    rows = [
        (str(timeline.path), start, probabilities)
        for timeline in timelines
        for start, probabilities in zip(timeline.start_seconds.tolist(), timeline.probabilities.tolist(), strict=True)
    ]
    if as_json:
        records = [
            {"file": file, "start_seconds": t, "probabilities": dict(zip(CLASSES, p, strict=True))}
            for file, t, p in rows
        ]
        print(json.dumps(records, indent=2))
    elif as_csv:
        print(csv_text(["file", "start_seconds", *CLASSES], ([file, t, *p] for file, t, p in rows)), end="")
    elif rows:
        table = [[file, t, *p, CLASSES[p.index(max(p))]] for file, t, p in rows]
        o.print_table(["file", "start_seconds", *CLASSES, "likeliest"], table, digits=2)
    if plot and timelines:
        from bihemi.hms.clinical.plot import timeline_png

        write_bytes(plot, timeline_png(timelines))
    if failures:
        raise BihemiError("\n".join(dict.fromkeys(failures)))
