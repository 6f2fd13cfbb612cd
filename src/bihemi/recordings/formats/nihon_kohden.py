"""Nihon Kohden. MNE reads the samples, and the times of the pauses are read here."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import clock_seconds, clock_time, sibling
from bihemi.recordings.formats.through_mne import contents_of_raw, open_raw
from bihemi.recordings.pauses import pauses_between
from bihemi.storage.links import link

log = logging.getLogger(__name__)

NK_SIGNATURES = (b"EEG-", b"QI-403A", b"DAE-2100")  # its files start with the recorder's model


def read_nihon_kohden(path: Path, scratch: Path) -> FileContents:
    """Read an `.EEG` file, with the channels' names from its `.21E` and the notes from its `.LOG`."""
    # MNE finds these in capitals only. The patient's file is not linked, since an odd date in it would stop MNE.
    for suffix in (".21E", ".LOG"):
        if file := sibling(path, path.stem + suffix):
            link(file, scratch / f"recording{suffix}")
        elif suffix == ".21E":
            log.warning("%s: %s.21E is missing, so its channels get the recorder's usual names", path, path.stem)
    contents = contents_of_raw(path, open_raw(path, link(path, scratch / "recording.EEG")), "uV")
    sfreq = contents.rates[0]
    stamps = list(_block_starts(path, sfreq))
    pauses = pauses_between(stamps, sfreq, 1.0)  # times are whole seconds
    return replace(contents, pauses=pauses, start_time=clock_time(dict(stamps).get(0)))


def _block_starts(path: Path, sfreq: float) -> Iterator[tuple[int, float | None]]:
    """The first sample and the time of each block of samples. MNE marks where a recording resumed, but not when."""
    with path.open("rb") as file:

        def at(offset: int, size: int) -> bytes:
            file.seek(offset)
            return file.read(size)

        # Byte 146 points to a list of the blocks. Each block gives its time, and its length in tenths of a second.
        control, sample = int.from_bytes(at(146, 4), "little"), 0
        for index in range(at(control + 17, 1)[0]):
            block = int.from_bytes(at(control + 18 + 20 * index, 4), "little")
            yield sample, clock_seconds(at(block + 20, 6).hex(), "%y%m%d%H%M%S")
            sample += int(int.from_bytes(at(block + 28, 4), "little") * sfreq // 10)
