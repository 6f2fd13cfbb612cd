"""Class probabilities and events for any recording."""

import json
import logging
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bihemi.cli import options as o
from bihemi.errors import BihemiError, listing, one_line
from bihemi.progress import progress_bar
from bihemi.storage.atomic import write_bytes
from bihemi.storage.settings import load_settings

if TYPE_CHECKING:
    from bihemi.hms.clinical.events import Event, EventRule
    from bihemi.hms.clinical.timeline import Classifier, Timeline

log = logging.getLogger(__name__)

_MOST_PLOTS = 20  # each takes 1,200 pixels of one picture's height


def _recordings(paths: list[Path], failures: list[str]) -> list[Path]:
    """The files among `paths`, and the recordings under its folders. A folder without any is added to `failures`."""
    from bihemi.hms.clinical.event_files import is_event_file
    from bihemi.hms.data.electrodes import is_electrode
    from bihemi.recordings.folders import find_recordings

    files = []
    for path in paths:
        try:
            if path.is_dir():
                files += [file for file in find_recordings(path, is_electrode) if not is_event_file(file)]
            else:
                files.append(path)
        except BihemiError as error:
            failures.append(str(error))
    return files


def _timeline(classifier: "Classifier", file: Path, step: float, sfreq: float | None, unit: str | None) -> "Timeline":
    """Whatever goes wrong becomes an error about this file, so that the other files keep their results."""
    from polars.exceptions import PanicException

    from bihemi.hms.data.standard_form import open_in_standard_form

    try:
        with open_in_standard_form(file, sfreq, unit) as recording, progress_bar(listing([file.name])) as show:
            return classifier(recording, step, show)
    except BihemiError:
        raise
    except OSError as error:
        raise BihemiError(f"{file}: cannot read it ({one_line(error)}); check permissions and free space") from error
    except (Exception, PanicException) as error:  # a bug, whose traceback is worth having
        log.warning("%s", traceback.format_exc())
        raise BihemiError(f"{file}: failed with {type(error).__name__}: {one_line(error)}") from error


def _print_windows(timelines: list["Timeline"], as_json: bool, as_csv: bool) -> None:
    from bihemi.hms.data.labels import CLASSES
    from bihemi.tables.reading import csv_text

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


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _print_events(timeline: "Timeline", events: list["Event"], rule: "EventRule") -> None:
    from bihemi.hms.clinical.events import burdens, judged_seconds

    name = text if (text := str(timeline.path)).isprintable() else repr(text)
    judged, total = _clock(judged_seconds(timeline)), _clock(timeline.duration_seconds)
    print(f"{name}: {len(events)} event{'s' * (len(events) != 1)}; {judged} of {total} could be judged")
    print(
        f"An event has a probability of {rule.threshold:g} or more for at least {rule.min_duration:g} s, with gaps of "
        f"up to {rule.max_gap:g} s bridged. This rule was not tuned on patients."
    )
    if timeline.caution:
        print(f"Caution: {timeline.caution}.")
    if events:
        print()
        rows = [[pattern, _clock(onset), _clock(duration), mean] for onset, duration, pattern, mean in events]
        o.print_table(["pattern", "onset", "duration", "confidence"], rows, digits=2)
    print()
    rows = [
        [pattern, _clock(seconds), 100 * share, 100 * worst, "-" if onset is None else _clock(onset)]
        for pattern, seconds, share, worst, onset in burdens(timeline, events)
    ]
    o.print_table(["burden", "time", "% of all", "% of worst hour", "that hour's onset"], rows, digits=1)
    print(flush=True)


def classify(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Parquet, CSV, EDF, BDF or any format of MNE, or folders of them.")
    ],
    as_json: o.AsJson = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Draw the timeline, quality and traces.")] = None,
    events: Annotated[
        Path | None, Option(metavar="DIR", help="Join windows into events, write them here, and print the burdens.")
    ] = None,
    threshold: Annotated[
        float | None, Option(metavar="P", help="The probability that an event needs. Default: 0.5.")
    ] = None,
    min_duration: Annotated[float | None, Option(metavar="SECONDS", help="The shortest event. Default: 10.")] = None,
    max_gap: Annotated[
        float | None, Option(metavar="SECONDS", help="The longest gap within an event. Default: 10.")
    ] = None,
    step: Annotated[float, Option(metavar="SECONDS", help="From one window to the next.")] = 10,
    sfreq: o.Rate = None,
    unit: o.Unit = None,
    recipe: o.Recipes = None,
    members: Annotated[int | None, Option(min=1, metavar="N", help="Only the N most valuable, to save time.")] = None,
    device: o.Device = "auto",
    settings_file: o.SettingsFile = None,
) -> None:
    """Class probabilities over time, or events, for clinical recordings.

    Each row is a 50 s window from start_seconds, and describes the middle 10 s of it.

    The defaults for events are conventions, and were not tuned on patients.
    """
    from bihemi.hms.clinical.event_files import write_event_files
    from bihemi.hms.clinical.events import EventRule, find_events
    from bihemi.hms.clinical.timeline import Classifier
    from bihemi.hms.members.changed_code import refuse_changed
    from bihemi.hms.members.selection import select_ensemble
    from bihemi.training.devices import usable_devices

    if as_json and as_csv:
        raise BihemiError("give --json or --csv, not both")
    options = {"threshold": threshold, "min_duration": min_duration, "max_gap": max_gap}
    given = {name: value for name, value in options.items() if value is not None}
    if given and not events:
        raise BihemiError("--threshold, --min-duration and --max-gap shape events; give --events DIR too")
    if events and events.exists() and not events.is_dir():
        raise BihemiError(f"{events}: it is a file; give --events a folder to write to")
    rule, failures = EventRule(**given), list[str]()
    files = _recordings(files, failures)
    if plot and (plot.suffix.lower() != ".png" or len(files) > _MOST_PLOTS):
        raise BihemiError(f"{plot}: --plot writes a .png file, of at most {_MOST_PLOTS} recordings")
    ensemble = select_ensemble(load_settings(settings_file).model_dir, recipe or [], check=not members)
    if members:  # only those are checked, as that takes each a window's time
        ensemble = ensemble.best(members)
        refuse_changed(ensemble.members)
    classifier = Classifier(ensemble, usable_devices(device))
    timelines, found = [], []
    for file in files:
        try:
            timelines.append(timeline := _timeline(classifier, file, step, sfreq, unit))
            if events:
                found.append(find_events(timeline, rule))
                with redirect_stdout(sys.stderr if as_json or as_csv else sys.stdout):  # a program reads those two
                    _print_events(timeline, found[-1], rule)
                written = write_event_files(events, timeline, found[-1])
                log.info("%s: wrote %s", file, " and ".join(map(str, written)))
        except BihemiError as error:
            failures.append(str(error))
    if as_json or as_csv or not events:
        _print_windows(timelines, as_json, as_csv)
    if plot and timelines:
        from bihemi.hms.clinical.plot import timeline_png

        write_bytes(plot, timeline_png(timelines, found if events else None))
    if failures:
        raise BihemiError("\n".join(dict.fromkeys(failures)))
