"""Short stable names for contents."""

import hashlib
import json
from pathlib import Path


def fingerprint(content: object, length: int = 8) -> str:
    """A hash of anything that JSON can hold, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:length]


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stamp(path: Path) -> str:
    """Changes when the file does, without reading it. The change time catches copies that keep the old date."""
    status = path.stat()
    return fingerprint([status.st_size, status.st_mtime_ns, status.st_ctime_ns], 12)
