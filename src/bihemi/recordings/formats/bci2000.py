"""BCI2000. MNE reads the stored numbers and the stimulus codes, but not the channels' names, gains and offsets."""

import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.channels import microvolts_per
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import number
from bihemi.recordings.formats.through_mne import contents_of_raw, mne_errors
from bihemi.storage.text import first_bytes


def _list(header: str, name: str) -> list[str]:
    """A parameter that is a list. Its values follow their count, or a label for each of them in braces."""
    found = re.search(rf"\s{name}=[ \t]*(?:(\d+)|[{{\[]([^}}\]]*)[}}\]])(.*)", header)
    if not found:
        return []
    values = found[3].partition("//")[0].split()[: int(found[1]) if found[1] else len(found[2].split())]
    return ["" if value == "%" else unquote(value) for value in values]


def _microvolts(gain: str) -> float:
    """`0.1`, `0.1muV` and `1e-4mV` are the same gain. NaN for what is none."""
    digits, unit = re.split(r"(?=[a-zA-Z\xb5]*$)", gain, maxsplit=1)
    return number(digits) * (microvolts_per(unit.replace("mu", "u") or "uV") or np.nan)


def read_bci2000(path: Path, scratch: Path) -> FileContents:
    """Read a `.dat` file, whole. A sample is its stored number, less `SourceChOffset`, times `SourceChGain`."""
    import mne

    with mne_errors(path):
        raw = mne.io.read_raw_bci2k(path, preload=True)
    contents = contents_of_raw(path, raw, "")
    first_line = dict(re.findall(r"(\w+)=\s*(\d+)", first_bytes(path, 256).decode("latin-1").partition("\n")[0]))
    header, n_chans = first_bytes(path, int(first_line["HeaderLen"])).decode("latin-1"), int(first_line["SourceCh"])
    stated = [_microvolts(gain) for gain in _list(header, "SourceChGain")][:n_chans]
    gains, offsets = np.ones(len(contents.channels)), np.zeros(len(contents.channels))  # the last may be the codes
    levels = [number(offset) for offset in _list(header, "SourceChOffset")][:n_chans] or [0.0] * n_chans
    if len(stated) not in (0, n_chans) or len(levels) < n_chans or np.isnan([*stated, *levels]).any():
        raise BihemiError(f"{path}: its SourceChGain or SourceChOffset lacks a number for a channel; export it as EDF")
    gains[: len(stated)], offsets[:n_chans] = stated, levels
    channels, names = list(contents.channels), dict(enumerate(_list(header, "ChannelNames")))
    for index, channel in enumerate(channels[:n_chans]):
        name, unit = names.get(index) or channel.name, "uV" if stated else ""
        channels[index] = channel._replace(name=name, unit=unit, kind="eeg" if gains[index] else "dead")

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        return (contents.read(picks, start, stop) - offsets[picks, None]) * gains[picks, None]

    return replace(contents, channels=channels, read=read)
