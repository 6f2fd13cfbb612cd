"""The command `classify` gives class probabilities and events for any recording."""

import json
import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bihemi.cli import options
from bihemi.errors import BihemiError, counted, listing, one_line
from bihemi.storage.atomic import write_bytes
from bihemi.storage.settings import load_settings

if TYPE_CHECKING:
    from bihemi.hms.clinical.events import Event, EventRule
    from bihemi.hms.clinical.run import Run
    from bihemi.hms.clinical.timeline import Classifier, Timeline

log = logging.getLogger(__name__)

_MOST_PLOTS = 20  # each takes 1,200 pixels of one picture's height
# --minutes sets these aside for what it cannot measure beforehand.
_START_AND_END_SECONDS = 2.0  # of Python itself
_PLOT_SECONDS = 2.0  # for each recording, and once more to import matplotlib


def _event_rule(
    folder: Path | None, threshold: float | None, min_duration: float | None, max_gap: float | None
) -> "EventRule":
    """Check --events and the options that go with it, and return the rule that they give."""
    from bihemi.hms.clinical.events import EventRule

    rule = {"threshold": threshold, "min_duration": min_duration, "max_gap": max_gap}
    given = {name: value for name, value in rule.items() if value is not None}
    if given and not folder:
        raise BihemiError("--threshold, --min-duration and --max-gap shape events; give --events DIR too")
    if folder and folder.exists() and not folder.is_dir():
        raise BihemiError(f"{folder}: it is a file; give --events a folder to write to")
    return EventRule(**given)


def _find_files(paths: list[Path]) -> tuple[list[Path], list[str]]:
    """Return the files among `paths` and the recordings under its folders, and an error for each folder without any."""
    from bihemi.hms.clinical.event_files import is_event_file
    from bihemi.hms.data.electrodes import is_electrode
    from bihemi.recordings.folders import find_recordings

    files = []
    failures = []
    for path in paths:
        try:
            if path.is_dir():
                files += [file for file in find_recordings(path, is_electrode) if not is_event_file(file)]
            else:
                files.append(path)
        except BihemiError as error:
            failures.append(str(error))
    return files, failures


def _select_classifier(
    model_dir: Path, recipes: list[str], n_members: int | None, device: str, *, check: bool
) -> "Classifier":
    """Select the ensemble, or only its `n_members` most valuable members. With `check`, look for changed code."""
    from bihemi.hms.clinical.timeline import Classifier
    from bihemi.hms.members.changed_code import refuse_changed
    from bihemi.hms.members.selection import select_ensemble
    from bihemi.training.devices import usable_devices

    ensemble = select_ensemble(model_dir, recipes, check=check and not n_members)
    if n_members:
        ensemble = ensemble.best(n_members)
        if check:  # only those are checked, as that takes each a window's time
            refuse_changed(ensemble.members)
    return Classifier(ensemble, usable_devices(device))


@contextmanager
def _warning_once_for_all(files: list[Path]) -> Iterator[None]:
    """Give one warning of each kind about several files, at the end. A single file's warnings come at once."""
    from bihemi.hms.clinical.run import held_file_warnings
    from bihemi.recordings.repeats import merged

    if len(files) < 2:
        yield
        return
    held: list[str] = []
    try:
        with held_file_warnings() as held:
            yield
    finally:
        for message in merged(held):
            log.warning("%s", message)


def _classify_file(run: "Run", file: Path, sfreq: float | None, unit: str | None) -> "Timeline":
    """Return a file's timeline. Whatever goes wrong becomes an error about this file, so that the others go on."""
    from polars.exceptions import PanicException

    from bihemi.hms.data.standard_form import open_in_standard_form

    try:
        with open_in_standard_form(file, sfreq, unit) as recording:
            return run.classify(recording, listing([file.name]))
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

    windows = []
    for timeline in timelines:
        for start, probabilities in zip(timeline.start_seconds.tolist(), timeline.probabilities.tolist(), strict=True):
            windows.append((str(timeline.path), start, probabilities))
    header = ["file", "start_seconds", *CLASSES]
    if as_json:
        records = []
        for file, start, probabilities in windows:
            by_class = dict(zip(CLASSES, probabilities, strict=True))
            records.append({"file": file, "start_seconds": start, "probabilities": by_class})
        print(json.dumps(records, indent=2))
    elif as_csv:
        rows = [[file, start, *probabilities] for file, start, probabilities in windows]
        print(csv_text(header, rows), end="")
    elif windows:
        rows = []
        for file, start, probabilities in windows:
            likeliest = CLASSES[probabilities.index(max(probabilities))]
            rows.append([file, start, *probabilities, likeliest])
        options.print_table([*header, "likeliest"], rows, digits=2)


def _clock(seconds: float) -> str:
    """Return a time as H:MM:SS."""
    minutes, whole_seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{whole_seconds:02}"


def _print_events(timeline: "Timeline", events: list["Event"], rule: "EventRule") -> None:
    """Print a recording's events, the rule that found them, and each pattern's burden."""
    from bihemi.hms.clinical.events import burdens, judged_seconds

    judged = _clock(judged_seconds(timeline))
    total = _clock(timeline.duration_seconds)
    print(f"{options.printable(timeline.path)}: {counted(len(events), 'event')}; {judged} of {total} could be judged")
    print(
        f"An event has a probability of {rule.threshold:g} or more for at least {rule.min_duration:g} s, with gaps of "
        f"up to {rule.max_gap:g} s bridged. This rule was not tuned on patients."
    )
    if timeline.caution:
        print(f"Caution: {timeline.caution}.")
    if events:
        print()
        rows = [[event.pattern, _clock(event.onset), _clock(event.duration), event.confidence] for event in events]
        options.print_table(["pattern", "onset", "duration", "confidence"], rows, digits=2)
    print()
    rows = []
    for burden in burdens(timeline, events):
        onset = "-" if burden.worst_hour_onset is None else _clock(burden.worst_hour_onset)
        rows.append([burden.pattern, _clock(burden.seconds), 100 * burden.share, 100 * burden.worst_hour_share, onset])
    options.print_table(["burden", "time", "% of all", "% of worst hour", "that hour's onset"], rows, digits=1)
    print(flush=True)


def classify(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Parquet, CSV, EDF, BDF or any format of MNE, or folders of them.")
    ],
    as_json: options.AsJson = False,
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
    sfreq: options.Rate = None,
    unit: options.Unit = None,
    recipe: options.Recipes = None,
    members: Annotated[int | None, Option(min=1, metavar="N", help="Only the N most valuable, to save time.")] = None,
    minutes: Annotated[
        float | None, Option(metavar="N", help="Finish within this time, with the best members that fit.")
    ] = None,
    device: options.Device = "auto",
    settings_file: options.SettingsFile = None,
) -> None:
    """Class probabilities over time, or events, for clinical recordings.

    Each row is a 50 s window from start_seconds, and describes the middle 10 s of it.

    The defaults for events are conventions, and were not tuned on patients.

    The probabilities are saved, so the same command goes on after a stop, and takes a new --threshold in seconds.
    """
    started = time.monotonic()  # before the imports, which count towards --minutes

    from bihemi.hms.clinical.event_files import write_event_files
    from bihemi.hms.clinical.events import find_events
    from bihemi.hms.clinical.run import MembersError, Run, RunOptions
    from bihemi.hms.clinical.saved import FOLDER, SavedWork
    from bihemi.recordings.repeats import merged

    if as_json and as_csv:
        raise BihemiError("give --json or --csv, not both")
    rule = _event_rule(events, threshold, min_duration, max_gap)
    run_options = RunOptions(step, minutes, sfreq, unit)
    files, failures = _find_files(files)
    if plot and (plot.suffix.lower() != ".png" or len(files) > _MOST_PLOTS):
        raise BihemiError(f"{plot}: --plot writes a .png file, of at most {_MOST_PLOTS} recordings")
    settings = load_settings(settings_file)
    # With --minutes, a group's code is checked when it is measured, so that no time goes to those that cannot be used.
    classifier = _select_classifier(settings.model_dir, recipe or [], members, device, check=not minutes)
    set_aside = _START_AND_END_SECONDS
    if plot:
        set_aside += _PLOT_SECONDS * (len(files) + 1)
    run = Run(classifier, SavedWork(settings.clean_data_dir / FOLDER), run_options, files, started - set_aside)

    program_reads_stdout = as_json or as_csv
    timelines = []
    events_by_recording = []
    with _warning_once_for_all(files):
        for file in files:
            try:
                timeline = _classify_file(run, file, sfreq, unit)
                timelines.append(timeline)
                if events:
                    found = find_events(timeline, rule)
                    events_by_recording.append(found)
                    with redirect_stdout(sys.stderr if program_reads_stdout else sys.stdout):
                        _print_events(timeline, found, rule)
                    written = write_event_files(events, timeline, found)
                    log.info("%s: wrote %s", file, " and ".join(map(str, written)))
            except MembersError:
                raise
            except BihemiError as error:
                failures.append(str(error))

    if program_reads_stdout or not events:
        _print_windows(timelines, as_json, as_csv)
    if plot and timelines:
        from bihemi.hms.clinical.plot import timeline_png

        write_bytes(plot, timeline_png(timelines, events_by_recording if events else None))
    run.warn_if_late(started)
    if failures:
        raise BihemiError("\n".join(merged(failures)))
