"""BrainVision. MNE decodes the samples, from a header that is rewritten to hold only what they depend on."""

import logging
import re
from datetime import datetime
from pathlib import Path

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import Sections, clock_seconds, clock_time, companion, find_companion, number
from bihemi.recordings.formats.through_mne import contents_of_raw, open_raw
from bihemi.recordings.limits import check_whole
from bihemi.recordings.pauses import Note, Pause, pauses_between
from bihemi.storage.links import link

log = logging.getLogger(__name__)

_COMMON = "Common Infos"
_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def _markers(
    path: Path, named: str, file: Path | None, sfreq: float
) -> tuple[list[Pause], list[Note], datetime | None]:
    """The pauses, the other markers, and the time of the first sample."""
    if file is None or not file.stat().st_size:
        if named:
            log.warning("%s: its marker file %s is missing or empty, so any pause goes unseen", path, named)
        return [], [], None
    stamps, notes, markers = [], [], Sections(file).pairs("Marker Infos")
    if markers and markers[-1][1].count(",") < 3 and not file.read_bytes().rstrip(b"\0").endswith((b"\n", b"\r")):
        log.warning("%s: its last line is torn off, and was left out", file)
        markers.pop()
    for key, value in markers:
        kind, text, position, length, _, date, *_ = [cell.replace(r"\1", ",") for cell in value.split(",")] + [""] * 5
        if not (sample := number(position) - 1) >= -1:
            raise BihemiError(f"{file}: marker {key[:20]} has no position; correct or delete it")
        if kind.strip().lower() == "new segment":
            stamps.append((max(0, int(sample)), clock_seconds(date, "%Y%m%d%H%M%S%f")))
        else:
            notes.append(Note(sample / sfreq, number(length) / sfreq, f"{kind}/{text}"))
    stamps.sort(key=lambda stamp: stamp[0])
    return pauses_between(stamps, sfreq, 1.5 / sfreq), notes, clock_time(dict(stamps).get(0))


def _channels(header: Sections, n_chans: int) -> tuple[list[Channel], list[float]]:
    lines = {key.lower(): value for key, value in header.pairs("Channel Infos")}
    channels, resolutions = [], []
    for index in range(n_chans):
        if (line := lines.get(f"ch{index + 1}")) is None:
            raise header.damaged(f"does not describe channel {index + 1}")
        line = re.sub(r"^([^,]*,[^,]*,-?\d+),(\d+(?:[eE][-+]?\d+)?)(?=,|$)", r"\1.\2", line)  # a decimal comma
        cells = [cell.strip().replace(r"\1", ",") for cell in line.split(",")]
        name, reference, resolution, unit, *_ = cells + [""] * 3
        ranged = abs(gain := number(resolution or "1")) > 0
        channels.append(Channel(name, unit or "uV", "eeg" if ranged else "dead", reference=reference))
        resolutions.append(gain if ranged else 1.0)
    return channels, resolutions


def read_brainvision(path: Path, scratch: Path) -> FileContents:
    """Read a `.vhdr` or `.ahdr` header, and the samples and markers that it names."""
    header = Sections(path)
    interval = header.number(_COMMON, "SamplingInterval", least=1e-3)
    channels, resolutions = _channels(header, int(header.number(_COMMON, "NumberOfChannels", least=1)))
    data = companion(path, header.text(_COMMON, "DataFile"), (".eeg", ".dat"))
    form = header.text(_COMMON, "DataFormat", "BINARY").upper()
    order = header.text(_COMMON, "DataOrientation", "MULTIPLEXED").upper()
    binary = header.text("Binary Infos", "BinaryFormat", "INT_16").upper()
    if header.text("Binary Infos", "UseBigEndianOrder").upper() == "YES" or binary not in _SAMPLE_BYTES:
        raise BihemiError(f"{path}: MNE reads only little-endian {', '.join(_SAMPLE_BYTES)}; save it as one of those")
    if form not in ("BINARY", "ASCII") or order not in ("MULTIPLEXED", "VECTORIZED"):
        raise header.damaged("has no usable DataFormat and DataOrientation")
    if form == "ASCII" and (order == "VECTORIZED" or header.number("ASCII Infos", "SkipColumns", "0")):
        raise BihemiError(f"{path}: MNE reads text only with a sample a line and no leading column; save it as binary")
    suffix = path.suffix.lower()
    if form == "BINARY":
        held = data.stat().st_size / (_SAMPLE_BYTES[binary] * (len(channels) + (suffix == ".ahdr")))
        claimed = int(max(0, number(header.text(_COMMON, "DataPoints"))))
        if order == "VECTORIZED" and (held % 1 or claimed not in (0, held)):  # where each channel starts is unknown
            raise BihemiError(f"{data}: its size does not fit its header; copy or export it again")
        check_whole(data, claimed, held, "samples")
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        f"[{_COMMON}]\nDataFile={link(data, scratch / 'samples.eeg').name}\nMarkerFile=",
        f"DataFormat={form}\nDataOrientation={order}\nNumberOfChannels={len(channels)}\nSamplingInterval={interval}",
        f"[Binary Infos]\nBinaryFormat={binary}\n[ASCII Infos]",
        f"SkipLines={int(header.number('ASCII Infos', 'SkipLines', '0'))}",
        f"DecimalSymbol={header.text('ASCII Infos', 'DecimalSymbol', '.')}\n[Channel Infos]",
        # In volts, MNE leaves the numbers as they are.
        *(f"Ch{index}=c{index},,{resolution},V" for index, resolution in enumerate(resolutions, 1)),
    ]
    (plain := scratch / f"header{suffix}").write_text("\n".join(lines) + "\n", "utf-8")
    contents = contents_of_raw(path, open_raw(path, plain), "V")
    # An interval such as 3906.25 is often rounded.
    sfreq = round(1e6 / interval) if abs(1e6 / round(max(1, 1e6 / interval)) - interval) < 0.01 else 1e6 / interval
    named = header.text(_COMMON, "MarkerFile")
    marker_file = find_companion(path, named, (".vmrk", ".amrk"))
    pauses, notes, start_time = _markers(path, named, marker_file, sfreq)
    files = [data, marker_file] if marker_file else [data]
    rates = [float(sfreq)] * len(channels)
    return FileContents(channels, rates, contents.n_times, contents.read, pauses, notes, files, start_time)
