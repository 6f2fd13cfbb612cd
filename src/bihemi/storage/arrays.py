"""NumPy arrays in .npy files that can be rebuilt, such as the entries of a cache."""

import io
import math
import mmap
from functools import lru_cache
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError
from bihemi.storage.atomic import atomic


def write_array(path: Path, array: np.ndarray) -> None:
    """Write an array as a .npy file, whole or not at all. It is not flushed to disk, since it can be rebuilt."""
    # np.save to a file reports a full disk without its cause, and may not report it at all.
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array))
    with atomic(path, durable=False) as temporary:
        temporary.write_bytes(buffer.getbuffer())


@lru_cache(maxsize=4096)
def _shape_and_type(header: bytes) -> tuple[tuple[int, ...], np.dtype]:
    file = io.BytesIO(header)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    return shape, dtype


def open_array(path: Path) -> np.ndarray:
    """Map the file into memory. `np.load` can too, but spends longer on the header than a window takes to copy."""
    try:
        with path.open("rb", buffering=0) as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        # A .npy file has 8 bytes of signature and version, 2 that give the header's length, and then the header.
        start = 10 + int.from_bytes(mapped[8:10], "little")
        shape, dtype = _shape_and_type(mapped[:start])
        return np.frombuffer(mapped, dtype, math.prod(shape), start).reshape(shape)
    except (OSError, ValueError, EOFError) as error:
        raise BihemiError(f"{path}: this cache entry is gone or damaged; run `bihemi prepare` again") from error
