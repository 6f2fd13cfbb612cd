"""Find the recordings in a folder, and the files that make up one recording."""

import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bihemi.errors import BihemiError, listing, one_line
from bihemi.recordings.bids import find_sidecar, is_sidecar
from bihemi.recordings.formats.foreign import FOREIGN_SUFFIXES, Foreign
from bihemi.recordings.formats.headers import sibling
from bihemi.recordings.formats.registry import FORMAT_NAMES, FORMATS, identify
from bihemi.storage.text import first_bytes

log = logging.getLogger(__name__)


def _is_recording(path: Path) -> bool:
    if part := re.fullmatch(r"(.*)-\d+(\.fif(?:\.gz)?)|(.*_split-)(?!0*1_)\d+(_.*\.fif)", path.name):
        # MNE reads on into the later parts of a split FIF file by itself.
        return not path.with_name(part[1] + part[2] if part[1] else f"{part[3]}01{part[4]}").exists()
    forms = [form for form in FORMATS if form.sought and path.name.lower().endswith(form.suffixes)]
    if path.is_dir():
        return any(form.is_folder for form in forms)
    if forms and all(form.signatures for form in forms):  # without one, it is the samples of some header
        return path.is_file() and path.stat().st_size > 0 and first_bytes(path, 16).startswith(forms[0].signatures)
    return bool(forms) and not is_sidecar(path)


def _recordings_under(folder: Path, foreign: dict[Foreign, list[Path]]) -> Iterator[Path]:
    """Files in formats that are not read are added to `foreign`."""
    study = (folder / "dataset_description.json").exists()  # in BIDS, the other folders hold copies and code
    for path in sorted(folder.iterdir()):
        if path.name[0] == "." or (study and not path.name.startswith("sub-")):
            continue
        if _is_recording(path):
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _recordings_under(path, foreign)
        elif form := FOREIGN_SUFFIXES.get(path.suffix.lower()):
            foreign.setdefault(form, []).append(path)


def find_recordings(folder: Path) -> list[Path]:
    """The recordings under `folder`, in order, and each once however many files it has.

    Hidden files and the tables of a BIDS study are passed over, and recordings in a foreign format get a warning.
    It is an error if nothing is found.
    """
    if not folder.is_dir():
        raise BihemiError(f"{folder}: no such folder; check the path")
    foreign: dict[Foreign, list[Path]] = {}
    try:
        files = [folder] if _is_recording(folder) else list(_recordings_under(folder, foreign))
    except OSError as error:
        raise BihemiError(f"{error.filename}: cannot search it ({one_line(error)}); check its permissions") from error
    for form, paths in sorted(foreign.items(), key=lambda item: not item[0].is_recording):
        if not files:
            raise form.error(paths[0])
        if form.is_recording:
            log.warning("%s: left out %s, in %s; %s", folder, listing(p.name for p in paths), form.name, form.remedy)
    if not files:
        raise BihemiError(f"{folder}: it holds no recording in one of these formats: {FORMAT_NAMES}; check the path")
    return files


def files_of(path: Path, named_files: Iterable[Path]) -> list[Path]:
    """Every file that the reading of a recording depends on, so that a change to any of them can be seen.

    `named_files` are those of the `OpenRecording`. The rest are found without opening it, and so include a file that
    has been put beside it since.
    """
    form, header = identify(path)
    parts = sorted(header.rglob("*")) if form.is_folder else [sibling(header, header.stem + end) for end in form.parts]
    files = (header, *named_files, *parts, find_sidecar(path, "channels"), find_sidecar(path, "events"))
    return [file for file in dict.fromkeys(files) if file and file.is_file()]
