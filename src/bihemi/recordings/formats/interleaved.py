"""Persyst and Nicolet: a text header beside bare samples. MNE's readers stop at dates and patients, and miss pauses."""

from datetime import datetime
from pathlib import Path

import numpy as np

from bihemi.recordings.channels import Channel
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import Sections, clock_seconds, clock_time, companion, number
from bihemi.recordings.formats.records import Records
from bihemi.recordings.limits import MAX_CHANNELS
from bihemi.recordings.pauses import Note, Pause, pauses_between


def _records(data: Path, offset: int, n_chans: int, dtype: str, gain: float) -> Records:
    return Records(data, data, offset, [1] * n_chans, [dtype] * n_chans, np.full(n_chans, gain), np.zeros(n_chans))


def _sample_times(header: Sections, sfreq: float) -> list[Pause]:
    pairs = np.array([[number(text) for text in pair] for pair in header.pairs("SampleTimes")]).reshape(-1, 2)
    if np.isnan(pairs).any():
        raise header.damaged("has SampleTimes that are not numbers")
    if not len(pairs):
        return []
    samples, seconds = pairs[pairs[:, 0].argsort()].T
    tolerance = max(0.05, 1.5 / sfreq) if (seconds % 1).any() else 0.999  # whole seconds hide less than one
    # They are times of day, which may start again at midnight.
    seconds = seconds + 86_400 * np.cumsum(np.diff(seconds - samples / sfreq, prepend=-np.inf) < -43_200)
    stamps = [(0, seconds[0] - samples[0] / sfreq), *zip(samples.astype(int).tolist(), seconds.tolist(), strict=True)]
    return pauses_between(stamps, sfreq, tolerance, drift=1e-4)


def _test_time(header: Sections) -> datetime | None:
    """Persyst writes a date with the year first, or in the American order."""
    text = f"{header.text('Patient', 'TestDate')} {header.text('Patient', 'TestTime')[:8]}"
    forms = ("%Y.%m.%d", "%Y/%m/%d", "%Y-%m-%d", "%m/%d/%Y", "%m/%d/%y")
    return clock_time(next(filter(None, (clock_seconds(text, f"{form} %H:%M:%S") for form in forms)), None))


def read_persyst(path: Path, scratch: Path) -> FileContents:
    """Read a `.lay` header and the `.dat` that it names."""
    header = Sections(path)
    sfreq = header.number("FileInfo", "SamplingRate", least=1e-3)
    n_chans = int(header.number("FileInfo", "WaveformCount", least=1))
    dtype = {0.0: "<i2", 7.0: "<i4"}.get(header.number("FileInfo", "DataType", "0"))
    if dtype is None or header.text("FileInfo", "FileType", "Interleaved").lower() != "interleaved":
        raise header.damaged("describes other samples than interleaved integers of 16 or 32 bits")
    names = {number(position) - 1: name for name, position in header.pairs("ChannelMap")}
    if n_chans > 64 * MAX_CHANNELS or not names or not set(names) <= set(range(n_chans)):
        raise header.damaged("has no ChannelMap that fits its WaveformCount")
    records = _records(
        companion(path, header.text("FileInfo", "File"), (".dat",)),
        int(header.number("FileInfo", "HeaderLength", "0", least=0)),
        n_chans,
        dtype,
        header.number("FileInfo", "Calibration"),
    )
    comments = [cells for line in header.lines("Comments") if len(cells := line.split(",", 4)) == 5]
    notes = [Note(number(cells[0]), number(cells[1]), cells[4]) for cells in comments if number(cells[0]) >= 0]
    channels = [Channel(names.get(index, ""), "uV") for index in range(n_chans)]
    n_times, pauses = records.count(0, "samples"), _sample_times(header, sfreq)
    return FileContents(
        channels, [sfreq] * n_chans, n_times, records.read, pauses, notes, [records.path], _test_time(header)
    )


def read_nicolet(path: Path, scratch: Path) -> FileContents:
    """Read a `.head` header and the `.data` beside it."""
    header = Sections(path)
    names = [name.strip() for name in header.text("", "elec_names").strip("[]").split(",")]
    if len(names) != header.number("", "num_channels", str(len(names))):
        raise header.damaged("has no elec_names that fit its num_channels")
    dtype = {2.0: "<i2", 4.0: "<i4"}.get(header.number("", "sample_bytes", "2"))
    if dtype is None:
        raise header.damaged("has no usable sample_bytes")
    records = _records(companion(path, "", (".data",)), 0, len(names), dtype, header.number("", "conversion_factor"))
    n_times = records.count(int(header.number("", "num_samples", "0")), "samples")
    rates = [header.number("", "sample_freq", least=1e-3)] * len(names)
    start_time = clock_time(clock_seconds(header.text("", "start_ts")[:19], "%Y-%m-%d %H:%M:%S"))
    return FileContents([Channel(name, "uV") for name in names], rates, n_times, records.read, start_time=start_time)
