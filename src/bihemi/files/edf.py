"""What MNE does not tell about an EDF or BDF file: whether it is whole, its units, and where it was paused."""

import re
from dataclasses import dataclass
from pathlib import Path

from bihemi.errors import BihemiError

ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")


def is_edf(head: bytes) -> bool:
    return head.startswith((b"0       ", b"\xffBIOSEMI"))


@dataclass(frozen=True)
class EdfHeader:
    sample_bytes: int  # 2 in EDF, 3 in BDF
    discontinuous: bool
    n_records: int
    record_seconds: float
    labels: list[str]
    units: list[str]
    samples_per_record: list[int]
    calibrated: list[bool]


def read_edf_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        fixed = file.read(256)

        def fields(width: int) -> list[str]:
            return [file.read(width).strip().decode("latin-1").strip("\0 ") for _ in range(n_signals)]

        def number(text: str) -> float:
            return float(text.replace(",", ".").strip("\0 "))

        try:
            n_signals = int(number(fixed[252:256].decode()))
            claimed, record_seconds = int(number(fixed[236:244].decode())), number(fixed[244:252].decode())
            labels, _, units = fields(16), fields(80), fields(8)
            ranges = [[number(text) for text in fields(8)] for _ in range(4)]
            fields(80)
            samples = [int(number(text)) for text in fields(8)]
            if not samples or min(samples) < 0 or not sum(samples) or not 0 <= record_seconds < 1e8:
                raise ValueError
        except (ValueError, OverflowError):
            raise BihemiError(f"{path}: its EDF header is damaged or cut short; export the file again") from None
    sample_bytes = 3 if fixed[0] == 0xFF else 2
    held = max(0, path.stat().st_size - 256 * (n_signals + 1)) // (sample_bytes * sum(samples))
    if claimed > held:
        raise BihemiError(
            f"{path}: its header claims {claimed:,} data records but the file holds {held:,}; copy or export it again"
        )
    calibrated = [low != high and bottom != top for low, high, bottom, top in zip(*ranges, strict=True)]
    # A recorder that was never stopped leaves -1 or too low a count; like MNE, believe the file's size.
    return EdfHeader(sample_bytes, fixed[195:197] == b"+D", held, record_seconds, labels, units, samples, calibrated)


def record_runs(path: Path, header: EdfHeader) -> list[tuple[float, int, int]]:
    """(start in seconds, first record, end record) of each stretch that was recorded without a pause."""
    if not header.discontinuous:
        return [(0.0, 0, header.n_records)]
    clock = next((index for index, label in enumerate(header.labels) if label in ANNOTATION_LABELS), None)
    if clock is None:
        raise BihemiError(f"{path}: it is marked discontinuous but has no time stamps; export it again")
    offset = 256 * (len(header.labels) + 1) + header.sample_bytes * sum(header.samples_per_record[:clock])
    tolerance = header.record_seconds / max(header.samples_per_record)
    runs: list[tuple[float, int, int]] = []
    with path.open("rb") as file:
        for record in range(header.n_records):
            file.seek(offset + record * header.sample_bytes * sum(header.samples_per_record))
            stamp = re.match(rb"[+-]\d+(\.\d*)?", file.read(40))
            if not stamp:
                raise BihemiError(f"{path}: data record {record + 1} has no time stamp; export the file again")
            start, first, _ = runs[-1] if runs else (float("inf"), 0, 0)
            if abs(float(stamp[0]) - start - (record - first) * header.record_seconds) < tolerance:
                runs[-1] = (start, first, record + 1)
            else:
                runs.append((float(stamp[0]), record, record + 1))
    return [(start - runs[0][0], first, end) for start, first, end in runs]
