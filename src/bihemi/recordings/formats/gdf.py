"""GDF 1 and 2: EDF's records under a binary header. MNE's reader has the faults of its EDF reader."""

import struct
from datetime import datetime
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Channel
from bihemi.recordings.formats.contents import FileContents
from bihemi.recordings.formats.headers import clock_seconds, clock_time, field_text, number
from bihemi.recordings.formats.records import INT24, Records, calibration, unpacked
from bihemi.recordings.pauses import Note

# The codes of the specification, for the samples' types, their units, and the event that starts a new segment.
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "<i2",
    4: "<u2",
    5: "<i4",
    6: "<u4",
    7: "<i8",
    8: "<u8",
    16: "<f4",
    17: "<f8",
    279: INT24,
}
_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV", 4288: "Ohm", 4291: "kOhm"}
_NEW_SEGMENT = 0x7FFE
_DAY_OF_1970 = 719_529  # GDF 2 counts days from the year 0, as MATLAB does


def is_gdf(head: bytes, name: str) -> bool:
    """Whether a file starts as GDF does, whatever its name."""
    return head.startswith(b"GDF ") and number(field_text(head[4:8])) > 0


def _events(table: bytes, version: float, sfreq: float) -> list[Note]:
    short, rest = int.from_bytes(table[1:4], "little"), table[4:8].ljust(4, b"\0")
    rate, count = (short, *struct.unpack("<I", rest)) if version < 1.94 else (*struct.unpack("<f", rest), short)
    if len(table) < 8 + 6 * count:
        return []
    onsets = (np.frombuffer(table, "<u4", count, 8) - 1.0) / (rate if rate > 0 else sfreq)
    codes = np.frombuffer(table, "<u2", count, 8 + 4 * count)
    texts = ["boundary" if code == _NEW_SEGMENT else str(code) for code in codes.tolist()]
    return sorted(Note(onset, 0.0, text) for onset, text in zip(onsets.tolist(), texts, strict=True))


def _start_time(fixed: bytes, old: bool) -> datetime | None:
    if old:
        return clock_time(clock_seconds(field_text(fixed[168:182]), "%Y%m%d%H%M%S"))
    days = int.from_bytes(fixed[168:176], "little") / 2**32
    return clock_time(round((days - _DAY_OF_1970) * 86_400, 3)) if days else None


def read_gdf(path: Path, scratch: Path) -> FileContents:
    """Read GDF. The fields are those of Schlögl's specification, arXiv cs/0608052."""
    content = unpacked(path, scratch)
    with content.open("rb") as file:
        fixed = file.read(256)
        version = number(field_text(fixed[4:8]))
        old = version < 1.9  # the drafts of version 2 already have its layout

        def column(dtype: str) -> list:
            return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count).tolist()

        try:
            claimed, numerator, denominator, count = struct.unpack_from("<qIIH", fixed, 236)
            seconds = numerator / denominator if version < 2.21 else struct.unpack_from("<d", fixed, 244)[0]
            offset = struct.unpack_from("<q", fixed, 184)[0] if old else 256 * struct.unpack_from("<H", fixed, 184)[0]
            labels, _, spelt, codes = column("S16"), column("S80"), column("S8" if old else "S6"), [0] * count
            codes = codes if old else column("<u2")
            ranges = np.array([column(dtype) for dtype in ("<f8", "<f8", *["<i8" if old else "<f8"] * 2)], float)
            _, lengths, dtypes = column("S80"), column("<u4"), [_DTYPES[code] for code in column("<u4")]
            # Some writers of the later versions keep the fraction.
            seconds = seconds if 1e-9 < seconds < 1e8 else numerator / denominator
            rates = [length / seconds for length in lengths]
            if not sum(lengths) or offset < 256:
                raise ValueError
        except (ValueError, KeyError, ZeroDivisionError, struct.error):
            raise BihemiError(f"{path}: its GDF header is damaged or cut short; export the file again") from None
        gains, offsets, ranged = calibration(ranges)
        records = Records(path, content, offset, lengths, dtypes, gains, offsets)
        n_records = claimed if 0 < claimed <= records.held else records.count(claimed)  # events follow the records
        file.seek(offset + n_records * records.edges[-1])
        notes = _events(file.read(2**26), version, max(rates)) if n_records == claimed else []
    channels = [
        Channel(field_text(label), _UNITS.get(code, field_text(unit)), "eeg" if ok else "dead")
        for label, unit, code, ok in zip(labels, spelt, codes, ranged, strict=True)
    ]
    n_times = n_records * max(lengths)
    return FileContents(channels, rates, n_times, records.read, notes=notes, start_time=_start_time(fixed, old))
