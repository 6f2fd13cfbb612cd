"""Find the recordings of a study, and read them as sessions of trials."""

import logging
import os
import re
from functools import partial
from pathlib import Path

from bihemi.erp.markers import NoMarkers, Reading, is_marker
from bihemi.erp.trials import FEWEST_OF_A_CLASS, Trials, join, read_file
from bihemi.errors import BihemiError, listing
from bihemi.recordings.bids import is_bids
from bihemi.recordings.folders import find_recordings, unread_data
from bihemi.recordings.non_eeg import is_numbered, is_position
from bihemi.recordings.repeats import merged_error, merged_warnings
from bihemi.tables.cells import column_key
from bihemi.tables.reading import read_table

__all__ = ["Reading", "Trials", "join", "read_sessions", "read_trials"]

log = logging.getLogger(__name__)

_MOST_LOGGED_TRIALS = 2000  # a longer table with markers has a row for each sample, and not for each trial


def _is_electrode(name: str) -> bool:
    """Tell whether a cell of a table's header names an electrode. A sentence that mentions one does not."""
    return len(name.split()) <= 3 and not name.isdigit() and (is_position(name) or is_numbered(name))


def _is_long_with_markers(path: Path, reading: Reading) -> bool:
    """Tell a recording whose few electrodes have unusual names from a table of labels, which it may look like."""
    is_column = partial(is_marker, reading=reading)
    try:
        table = read_table(path, [], is_column=is_column)
    except BihemiError:
        return False
    return len(table) > _MOST_LOGGED_TRIALS and any(map(is_column, table.names))


def _find(folder: Path, reading: Reading) -> list[Path]:
    return find_recordings(folder, _is_electrode, partial(_is_long_with_markers, reading=reading))


def read_trials(path: Path, reading: Reading, channels: list[str] | None = None) -> Trials:
    """One file, or every recording under a folder; in the order of `channels`, or else of the first file.

    A channel that any of the files marks as bad is left out of all. If it is one of `channels`, that is an error.
    """
    parts = _read_files(_find(path, reading) if path.is_dir() else [path], reading, channels)
    return join(list(parts.values()))


def _lacking(trials: Trials, channels: list[str]) -> list[str]:
    kept = {column_key(name) for name in trials.channels}
    return [name for name in channels if column_key(name) not in kept]


@merged_warnings()
def _read_files(files: list[Path], reading: Reading, needed: list[str] | None) -> dict[Path, Trials]:
    """Read each file with the channels that all of them have, and report each kind of fault once.

    A BIDS study keeps the recordings of other tasks in the same folders, so there they are passed over.
    """
    parts = {}
    errors: list[BihemiError] = []
    other_tasks: list[BihemiError] = []
    channels = needed or []
    lost = []
    for file in files:
        try:
            trials = read_file(file, reading, channels, keep_states=bool(needed))
        except BihemiError as error:
            is_other_task = isinstance(error, NoMarkers) and is_bids(file)
            (other_tasks if is_other_task else errors).append(error.with_traceback(None))
            continue
        lacking = _lacking(trials, channels)
        if lacking and needed:
            cause = f"the model needs {listing(lacking)}, marked as bad"
            errors.append(BihemiError(f"{file}: {cause}; train one with --exclude"))
            continue
        lost += lacking
        parts[file] = trials
        channels = trials.channels
    if errors or not parts:
        raise merged_error(errors or other_tasks)
    if lost:
        log.warning("left %s out of every recording, since all must have the same channels", listing(lost, 40))
    for skipped in other_tasks:
        log.warning("%s (until then it is left out)", skipped)
    return {file: trials.only(channels) for file, trials in parts.items()}


def _study_folder(folder: Path, files: list[Path]) -> Path:
    """Return the folder that holds the sessions. It lies further down if a download was unpacked into `folder`."""
    parents = [file.parent for file in files if folder not in (file, file.parent)]
    if not parents:
        return folder
    shared = Path(os.path.commonpath(parents))
    return shared if len(set(parents) - {shared}) > 1 else folder


def _sessions(folder: Path, files: list[Path]) -> dict[Path, list[Path]]:
    """A subfolder each. In BIDS, each subject's each session; or if there is only one, each of its runs."""
    bids = all(map(is_bids, files))
    study = _study_folder(folder, files)
    sessions: dict[Path, list[Path]] = {}
    for file in files:
        if bids:
            sessions.setdefault(file.parent, []).append(file)
        elif study in file.parent.parents:
            sessions.setdefault(study / file.relative_to(study).parts[0], []).append(file)
    sessions = {file: [file] for file in files} if bids and len(sessions) == 1 else sessions
    if len(sessions) < 2:
        cause = f"it has {len(sessions)} session folders with recordings"
        raise BihemiError(f"{folder}: {cause}; put each of two or more in its own{unread_data(folder)}")
    names = sorted(sessions, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(9), str(path)))
    return {name: sessions[name] for name in names}


def read_sessions(folder: Path, reading: Reading) -> list[Trials]:
    """Read one session from each subfolder, or from each session of a BIDS study."""
    files = _find(folder, reading)
    in_sessions = [file for own in _sessions(folder, files).values() for file in own]
    outside = [file.relative_to(folder) for file in files if file not in in_sessions]
    if outside:
        log.warning("%s: left out %s, outside any session's folder; move each into one", folder, listing(outside))
    study = _study_folder(folder, files)
    if study != folder:
        log.info("the sessions are those in %s", study)
    parts = _read_files(in_sessions, reading, None)
    sessions = []
    errors = []
    for name, own in _sessions(folder, list(parts)).items():
        session = join([parts[file] for file in own])
        sessions.append(session)
        if session.fewest_of_a_class < FEWEST_OF_A_CLASS:
            cause = f"one class has only {session.fewest_of_a_class} trials"
            errors.append(BihemiError(f"{name}: {cause}; check --target, --non-target and --marker-column"))
    if errors:
        raise merged_error(errors)
    absent = frozenset.intersection(*(session.absent_codes for session in sessions))
    if absent:
        log.warning(
            "%s: no recording has the marker %s; check --target and --non-target", folder, listing(sorted(absent))
        )
    return sessions
