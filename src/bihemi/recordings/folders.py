"""Find the recordings in a folder, and the files that make up one recording."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from bihemi.errors import BihemiError, listing, one_line
from bihemi.recordings.bids import find_sidecar, is_bids, is_sidecar
from bihemi.recordings.formats.foreign import ARCHIVE, FOREIGN_SUFFIXES, MATLAB_IN_A_FOLDER, Foreign
from bihemi.recordings.formats.headers import sibling
from bihemi.recordings.formats.registry import FORMAT_NAMES, FORMATS, identify
from bihemi.recordings.formats.through_mne import is_derived_fif
from bihemi.recordings.notes_and_labels import is_notes_or_labels
from bihemi.storage.links import files_under
from bihemi.storage.text import FailedDownloadError, first_bytes

log = logging.getLogger(__name__)

_MOST_NAMES = 40  # in one warning
# Files that are part of a recording or describe one. A `.fif` among them is the later part of a split file.
_COMPANIONS = (".json", ".fif", ".fif.gz", *(suffix for form in FORMATS for suffix in form.parts))


def _foreign(path: Path) -> Foreign | None:
    """Return the format that a file's suffix shows, if it is one that a search of a folder does not read."""
    name = path.name.lower()
    if name.endswith(".tar.gz"):
        return ARCHIVE
    if name.endswith(MATLAB_IN_A_FOLDER.suffixes):
        return MATLAB_IN_A_FOLDER
    return FOREIGN_SUFFIXES.get(path.suffix.lower())


def _is_recording(path: Path) -> bool:
    if _foreign(path):
        return False
    if part := re.fullmatch(r"(.*)-\d+(\.fif(?:\.gz)?)|(.*_split-)(?!0*1_)\d+(_.*\.fif)", path.name):
        # MNE reads on into the later parts of a split FIF file by itself.
        return not path.with_name(part[1] + part[2] if part[1] else f"{part[3]}01{part[4]}").exists()
    forms = [form for form in FORMATS if form.sought and path.name.lower().endswith(form.suffixes)]
    if path.is_dir():
        return any(form.is_folder for form in forms)
    if forms and all(form.signatures for form in forms):  # without one, it is the samples of some header
        try:
            return path.is_file() and path.stat().st_size > 0 and first_bytes(path, 16).startswith(forms[0].signatures)
        except FailedDownloadError:  # opening it will say so, and the other recordings can still be read
            return True
    return bool(forms) and not is_sidecar(path)


def _entries(folder: Path) -> list[Path]:
    """List what is not hidden. In a BIDS study only the subjects count, as the other folders hold copies and code."""
    pattern = "sub-*" if (folder / "dataset_description.json").exists() else "[!.]*"
    return [path for path in folder.iterdir() if fnmatchcase(path.name, pattern)]


def _files_under(folder: Path) -> Iterator[Path]:
    """Yield the files under `folder`, and the folders that are recordings. No folder is searched twice."""
    return files_under(folder, _entries, lambda path: path.is_dir() and not _is_recording(path), once=True)


def _without_repeats(files: list[Path]) -> list[Path]:
    """Each file by its first path. Two BIDS names are two recordings, though, since git-annex links equal files."""
    names: dict[str, list[str]] = {}
    kept = []
    for file in sorted(files, key=lambda file: not is_bids(file)):
        earlier = names.setdefault(os.path.realpath(file), [])
        if not earlier or (is_bids(file) and file.name not in earlier):
            kept.append(file)
        earlier.append(file.name)
    return kept


def _nothing_found(folder: Path, foreign: dict[Foreign, list[Path]], derived: list[Path]) -> BihemiError:
    """Return the error for a folder without recordings. It names whatever may hold the data instead."""
    likely = [form for form in foreign if form.is_recording]
    errors = [form.error(min(foreign[form])) for form in likely[:1] or foreign]
    if derived:
        cause = "it holds epochs or something else that MNE derived"
        errors.append(BihemiError(f"{min(derived)}: {cause}; give the continuous recording"))
    if errors:
        return BihemiError("\n".join(map(str, errors)))
    return BihemiError(f"{folder}: it holds no recording in one of these formats: {FORMAT_NAMES}; check the path")


def unread_data(path: Path) -> str:
    """Name the archives and MATLAB files at or under `path`, as the end of a message about data that was not found.

    The text is empty if there are none, and otherwise starts with a semicolon.
    """
    files = sorted(_files_under(path))
    text = ""
    for form, remedy in ((ARCHIVE, "unpack"), (MATLAB_IN_A_FOLDER, "convert MATLAB's")):
        names = [file.relative_to(path) if file != path else file.name for file in files if _foreign(file) is form]
        if names:
            text += f"; if the data is there, {remedy} {listing(names)}"
    return text


def find_recordings(
    folder: Path, is_electrode: Callable[[str], bool] | None = None, holds_samples: Callable[[Path], bool] | None = None
) -> list[Path]:
    """The recordings under `folder`, in order, and each once however many files and links it has.

    Hidden files and the tables of a BIDS study are passed over. Recordings in a foreign format and broken links get a
    warning. If `is_electrode` is given, notes and tables of labels are told from tables of samples, and are named in a
    warning with MNE's derived files and any other stray ones. `holds_samples` may then overrule that for a table. It is
    an error if nothing is found.
    """
    if folder.is_file():
        raise BihemiError(f"{folder}: it is a file; give a folder{unread_data(folder)}")
    if not folder.is_dir():
        raise BihemiError(f"{folder}: no such folder; check the path")
    files, broken, passed_over = list[Path](), list[Path](), list[Path]()
    derived = []
    foreign: dict[Foreign, list[Path]] = {}

    def is_notes(path: Path) -> bool:
        if is_electrode is None or not is_notes_or_labels(path, is_electrode):
            return False
        return holds_samples is None or not holds_samples(path)

    try:
        for path in _files_under(folder):
            form = _foreign(path)
            if _is_recording(path):
                if is_electrode and is_derived_fif(path):
                    derived.append(path)
                elif is_notes(path):
                    passed_over.append(path)
                else:
                    files.append(path)
            elif not path.exists():
                broken.append(path)
            elif form:
                foreign.setdefault(form, []).append(path)
            elif is_electrode and not (is_sidecar(path) or path.name.lower().endswith(_COMPANIONS)):
                passed_over.append(path)
    except OSError as error:
        raise BihemiError(f"{error.filename}: cannot search it ({one_line(error)}); check its permissions") from error
    unread = {
        "links that lead nowhere": broken,
        "notes, labels and other files": passed_over,
        "MNE's derived files": derived,
    }
    for what, paths in unread.items():
        if paths:
            names = listing(sorted(path.relative_to(folder) for path in paths), _MOST_NAMES)
            log.warning("%s: passed over %s: %s", folder, what, names)
    if not files:
        raise _nothing_found(folder, foreign, derived)
    for form, paths in sorted(foreign.items(), key=lambda item: not item[0].is_recording):
        names = listing(sorted(path.name for path in paths))
        if form.is_recording:
            log.warning("%s: left out %s, in %s; %s", folder, names, form.name, form.remedy)
        elif is_electrode:
            log.warning("%s: passed over %s (%s)", folder, names, form.name)
    return sorted(_without_repeats(files))


def files_of(path: Path, named_files: Iterable[Path]) -> list[Path]:
    """Every file that the reading of a recording depends on, so that a change to any of them can be seen.

    `named_files` are those of the `OpenRecording`. The rest are found without opening it, and so include a file that
    has been put beside it since.
    """
    form, header = identify(path)
    parts = sorted(header.rglob("*")) if form.is_folder else [sibling(header, header.stem + end) for end in form.parts]
    files = (header, *named_files, *parts, find_sidecar(path, "channels"), find_sidecar(path, "events"))
    return [file for file in dict.fromkeys(files) if file and file.is_file()]
