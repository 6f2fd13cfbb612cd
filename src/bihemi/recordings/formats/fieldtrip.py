"""FieldTrip's raw data in a MATLAB file, through pymatreader. MNE's reader takes every unit for volts."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.errors import BihemiError, one_line
from bihemi.recordings.channels import Channel, other_kind
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.foreign import MATLAB, foreign_format


def _cells(struct: Any, field: str) -> list[Any]:
    """A cell array, which comes as its one element if it has no more. Empty if there is no such field."""
    value = struct.get(field, []) if isinstance(struct, dict) else []
    return [value] if isinstance(value, str) else list(value) if isinstance(value, list) else np.ravel(value).tolist()


def _raw_struct(path: Path) -> dict[str, Any]:
    """The variable `data`, or else the only one that has the fields of raw data."""
    from pymatreader import read_mat

    try:
        with warnings.catch_warnings(action="ignore"):
            variables = read_mat(path, ignore_fields=["previous"])
    except Exception as error:  # SciPy and h5py raise many types on a damaged file
        raise BihemiError(f"{path}: it is no whole MATLAB file ({one_line(error)}); save it again") from error
    found = {key: each for key, each in variables.items() if isinstance(each, dict) and {"trial", "label"} <= set(each)}
    if not found:
        raise (foreign_format(path, b"") or MATLAB).error(path)
    if len(found) > 1 and "data" not in found:
        raise BihemiError(f"{path}: it holds {len(found)} of FieldTrip's data sets; save each in a file of its own")
    return found.get("data") or next(iter(found.values()))


def _channels(data: dict[str, Any], names: list[str]) -> list[Channel]:
    """`hdr` describes the file that the data once came from, so its channels may be more, and in another order."""
    header = data.get("hdr")
    labels = [str(label) for label in _cells(header, "label")] or names
    units, types = (dict(zip(labels, map(str, _cells(header, key)), strict=False)) for key in ("chanunit", "chantype"))
    units = {name: unit for name, unit in units.items() if unit not in ("unknown", "", "[]")}
    # A channel that was renamed or derived since has the unit of the rest. With none at all, it is volts, as in MNE.
    stated = {unit for name, unit in units.items() if types.get(name) == "eeg"} or set(units.values())
    usual, placed = stated.pop() if len(stated) == 1 else "V", _cells(data.get("elec"), "label")
    channels = []
    for name in names:
        is_eeg = types.get(name) == "eeg" or name in placed
        kind = other_kind(types.get(name, "")) or ("eeg" if is_eeg else "unsure")
        channels.append(Channel(name, units.get(name, usual), kind))
    return channels


def read_fieldtrip(path: Path, scratch: Path) -> FileContents:
    """Read a `.mat` file with one continuous trial, whole."""
    data = _raw_struct(path)
    names, trials = _cells(data, "label"), data["trial"]
    if not all(isinstance(name, str) for name in names):
        raise BihemiError(f"{path}: its channels' names (`label`) are not text; name the electrodes, as in Fp1")
    x = np.atleast_2d(trials) if isinstance(trials, np.ndarray) else np.empty(0)
    if x.ndim != 2 or len(x) != len(names) or x.dtype.kind not in "fiu":
        raise BihemiError(f"{path}: its `trial` is not one stretch with a row for each label; save continuous data")
    steps = np.diff(np.ravel(data.get("time", [])))
    rates = _cells(data, "fsample") or ([round(1 / steps.mean(), 4)] if len(steps) and steps.mean() else [])
    if not rates:
        raise BihemiError(f"{path}: it has neither `fsample` nor `time`, so its rate is unknown; add one")
    return FileContents(_channels(data, names), [float(rates[0])] * len(x), x.shape[1], lambda rows, a, b: x[rows, a:b])
