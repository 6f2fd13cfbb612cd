"""The tables that lie beside a recording in a BIDS folder."""

import logging
import re
from pathlib import Path

from bihemi.storage.text import open_text
from bihemi.tables.cells import Table
from bihemi.tables.reading import read_table

log = logging.getLogger(__name__)

_RECORDING = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+)*)_eeg\.[\w.]+", re.IGNORECASE)
_SIDECAR = re.compile(
    r"(participants|samples|(.*_)?(events|channels|electrodes|scans|sessions|physio|stim|beh))\.tsv(\.gz)?"
)
_CHANNEL_COLUMNS = ("name", "type", "status", "reference")


def is_bids(path: Path) -> bool:
    """Whether a recording is named as BIDS asks, such as `sub-01_task-rest_eeg.edf`."""
    return bool(_RECORDING.fullmatch(path.name))


def is_sidecar(path: Path) -> bool:
    """Whether a table is one of those that describe a study, and so no recording."""
    return bool(_SIDECAR.fullmatch(path.name))


def _has_rows(path: Path) -> bool:
    """Converters write a header alone, or nothing, for a task without events."""
    if not path.stat().st_size:
        return False
    with open_text(path) as file:
        return sum(bool(line.strip()) for line in file) > 1


def find_sidecar(path: Path, kind: str) -> Path | None:
    """A recording's `events` or `channels`: the nearest such table, up to the study's root, whose name fits its own."""
    if not (match := _RECORDING.fullmatch(path.name)):
        return None
    entities = set(match[1].split("_"))
    for folder in path.absolute().parents[:4]:  # eeg/, the session, the subject and the study
        fitting = [file for file in folder.glob(f"*{kind}.tsv") if set(file.stem.split("_")) - entities == {kind}]
        if fitting:
            return max(fitting, key=lambda file: len(file.name))
        if folder.name != "eeg" and folder.name not in entities:
            break
    return None


def sidecar(path: Path, kind: str, required: list[str]) -> Table | None:
    """The table that `find_sidecar` finds, which must have the `required` columns. None if it has no rows."""
    file = find_sidecar(path, kind)
    return read_table(file, required) if file and _has_rows(file) else None


def channel_rows(path: Path) -> list[dict[str, str]]:
    """The `name`, `type`, `status` and `reference` of each row of `channels.tsv`. What is not given is empty."""
    if (table := sidecar(path, "channels", ["name"])) is None:
        if empty := find_sidecar(path, "channels"):
            log.warning("%s: it lists no channels, so any marks of bad ones are lost; export it again", empty)
        return []
    columns = {key: table.texts(key) if table.has(key) else [""] * len(table) for key in _CHANNEL_COLUMNS}
    return [
        {key: "" if (cell or "n/a").lower() == "n/a" else cell for key, cell in zip(columns, row, strict=True)}
        for row in zip(*columns.values(), strict=True)
    ]
