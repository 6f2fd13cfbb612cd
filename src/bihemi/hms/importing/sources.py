"""Find the recordings to import, with their patients, and give them ids that are the same in every import."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from bihemi.errors import counted, listing
from bihemi.hms.data.electrodes import is_electrode
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.hms.importing.annotations import PATTERNS_SUFFIX
from bihemi.hms.importing.label_table import LabelledFile, patient_key, read_label_table
from bihemi.hms.importing.labels import Label, Vocabulary
from bihemi.recordings.folders import find_recordings
from bihemi.recordings.notes_and_labels import is_notes_or_labels
from bihemi.storage.fingerprint import fingerprint

log = logging.getLogger(__name__)

_LOWEST_ID = 10**14  # the competition's ids are under 2**32, and a float holds every id of 15 digits exactly


@dataclass(frozen=True)
class Source:
    """A source is one recording that is to be imported."""

    path: Path
    name: str  # the file's name without its suffix, or its path in the folder if another file has that name too
    patient: str
    labels: list[Label] | None  # from the table; None if they are to be read from the recording

    @property
    def patient_id(self) -> int:
        """Return the id of the recording's patient, which depends on the patient's name alone."""
        return stable_id("patient", patient_key(self.patient))


def stable_id(*parts: object) -> int:
    """Return an id that depends only on `parts`, and is none of the competition's."""
    return _LOWEST_ID + int(fingerprint(parts, 12), 16)


def _bids_subject(file: Path) -> str | None:
    match = re.match(r"sub-[^\W_]+", file.name)
    return match[0] if match else None


def _recordings(folder: Path, has_table: bool) -> list[Path]:
    """Return the recordings under `folder`, without files of events and those of an earlier import."""
    # Beside a table, other files are expected, and so they are passed over without a warning.
    found = find_recordings(folder, None if has_table else is_electrode)
    files = [file for file in found if not is_own_recordings(file.parent.parent)]
    return [file for file in files if not file.name.endswith(PATTERNS_SUFFIX)]


def find_sources(folder: Path, table: Path | None, vocabulary: Vocabulary) -> list[Source]:
    """Return the recordings that the `table` names, or without one all that lie under `folder`."""
    recordings = _recordings(folder, table is not None)
    if table:
        files = read_label_table(table, folder, recordings, vocabulary)
        unlisted = [
            file.name for file in recordings if file not in files and not is_notes_or_labels(file, is_electrode)
        ]
        if unlisted:
            log.warning(
                "%s: left out %s that it lacks: %s", table, counted(len(unlisted), "file"), listing(unlisted, 3)
            )
    else:
        files = {file: LabelledFile() for file in recordings}

    stems = Counter(file.stem.casefold() for file in files)
    sources = []
    without_patient = []
    for file, entry in sorted(files.items()):
        name = file.stem
        if stems[name.casefold()] > 1:
            name = (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
        patient = entry.patient or _bids_subject(file)
        if patient is None:
            without_patient.append(file.name)
        sources.append(Source(file, name, patient or name, entry.labels if table else None))
    if without_patient:
        log.warning(
            "no patient is given for %s (%s), so each file counts as one patient; if two are of the same person, the "
            "scores will be too good, so give --labels a table with a column patient",
            counted(len(without_patient), "file"),
            listing(without_patient, 3),
        )
    return sources
