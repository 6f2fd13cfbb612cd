"""Short stable names for contents."""

import hashlib
import json
from pathlib import Path


def fingerprint(content: object, length: int = 8) -> str:
    """Return a short hash of anything that JSON can hold. The order of its keys makes no difference."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:length]


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stamp(path: Path) -> str:
    """Return a short hash that changes when the file does, without reading the file.

    It includes the change time, which catches copies that keep the old date.
    """
    status = path.stat()
    return fingerprint([status.st_size, status.st_mtime_ns, status.st_ctime_ns], 12)
