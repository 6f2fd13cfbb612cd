"""Check a study for what would make its scores too good: trials that are there twice, and channels that are no EEG."""

import logging
from pathlib import Path

import numpy as np

from bihemi.erp.trials import FEWEST_OF_A_CLASS, Trials, join
from bihemi.errors import BihemiError, listing
from bihemi.recordings.copies import copied_rows, outlines
from bihemi.recordings.non_eeg import find_predictors, warn_of_odd_names, warn_of_predictors
from bihemi.recordings.repeats import merged_warnings

log = logging.getLogger(__name__)

_WHOLE_COPY = 0.9  # of a recording's trials; the rest lie at its ends, where a filter or a cut has changed them


def _new_trials(file: Path, outline: np.ndarray, seen: dict[Path, np.ndarray]) -> np.ndarray:
    """Return whether each of a file's trials is new, and warn if some are among those of the files in `seen`."""
    is_new = np.ones(len(outline), bool)
    originals = []
    for other, other_outline in seen.items():
        rows = copied_rows(outline, other_outline)
        if rows:
            is_new[rows] = False
            originals.append(other)
    if (~is_new).mean() >= _WHOLE_COPY:
        is_new[:] = False
    if originals:
        message = "%s: %d of its %d trials are a copy of those in another file (%s); they count once"
        log.warning(message, file, (~is_new).sum(), len(is_new), ", ".join(map(str, originals[:3])))
    return is_new


def _without_copies(folder: Path, sessions: list[Trials]) -> list[Trials]:
    """Keep each trial where it first occurs. A session goes if too few of its trials are left."""
    seen: dict[Path, np.ndarray] = {}
    kept = []
    with_copies = []
    for session in sessions:
        files = np.array([file for file, _ in session.origins])
        outline = outlines(session.microvolts)
        is_new = np.ones(len(files), bool)
        for file in dict.fromkeys(files):
            rows = np.flatnonzero(files == file)
            is_new[rows] = _new_trials(file, outline[rows], seen)
            seen[file] = outline[rows[is_new[rows]]]
        with_copies += list(dict.fromkeys(files[~is_new]))
        rest = session.only_trials(is_new)
        if rest.fewest_of_a_class >= FEWEST_OF_A_CLASS:
            kept.append(rest)
        elif is_new.any():
            log.warning("%s: without the copies, its session has too few trials of one class; left out", files[0])
    if len(kept) < 2:
        names = listing(file.relative_to(folder) for file in with_copies)
        raise BihemiError(f"{folder}: without the copies ({names}) it has only one session; add another recording")
    return kept


def screen(folder: Path, sessions: list[Trials]) -> list[Trials]:
    """Return the sessions of the study in `folder` with each trial once, and warn of doubtful channels."""
    with merged_warnings():
        sessions = _without_copies(folder, sessions)
    trials = join(sessions)
    warn_of_odd_names(folder, trials.channels)
    warn_of_predictors(folder, find_predictors(trials.channels, trials.microvolts, trials.is_target))
    log.info("%d sessions, %d trials, electrodes %s", len(sessions), len(trials.is_target), listing(trials.channels))
    return sessions
