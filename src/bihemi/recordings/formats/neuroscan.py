"""Neuroscan's continuous `.cnt`. MNE reads it."""

from dataclasses import replace
from pathlib import Path

from bihemi.errors import BihemiError
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.through_mne import contents_of_raw, mne_errors


def read_neuroscan(path: Path, scratch: Path) -> FileContents:
    """Read a `.cnt` that is not ANT's. MNE's `read_raw` would hand a damaged one to ANT's reader, which crashes."""
    import mne

    try:
        with mne_errors(path):
            # By default MNE also looks for the mark of a bad channel in the fifth letter of its name.
            raw = mne.io.read_raw_cnt(path, header="new")
    except BihemiError as error:
        raise BihemiError(
            f"{path}: its Neuroscan header is damaged, or its count of samples and the place of its events do not fit "
            "its size, so the samples may have 16 bits or 32; export it again as EDF, or give `data_format` to "
            "mne.io.read_raw_cnt and save the result as FIF"
        ) from error
    date = raw.info["meas_date"]  # MNE has taken the header's time for one in this computer's zone
    return replace(contents_of_raw(path, raw, "uV"), start_time=date and date.astimezone().replace(tzinfo=None))
