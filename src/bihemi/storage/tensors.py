"""Weights on disk: safetensors files that describe themselves. `checkpoints` reads other people's files."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from bihemi.errors import BihemiError, one_line
from bihemi.storage.atomic import write_bytes
from bihemi.storage.text import check_format_version, first_bytes

if TYPE_CHECKING:
    from torch import Tensor

ZIP_SIGNATURE = b"PK\x03\x04"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PICKLE_SIGNATURES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_GZIP_SIGNATURE = b"\x1f\x8b"


def _damaged(path: Path, error: BaseException) -> BihemiError:
    return BihemiError(f"{path}: not a whole weights file ({one_line(error)}); copy it again, or delete it")


def _metadata(kind: str, version: int, header: dict[str, Any]) -> dict[str, str]:
    return {"bihemi": json.dumps({"kind": kind, "format_version": version, **header})}


def write_tensors(path: Path, tensors: "dict[str, Tensor]", kind: str, version: int, header: dict[str, Any]) -> None:
    """Store tensors with a JSON `header`, marked as format `version` of `kind` (a member, an encoder, ...)."""
    from safetensors.torch import save

    plain = {name: tensor.detach().cpu().clone().contiguous() for name, tensor in tensors.items()}
    write_bytes(path, save(plain, _metadata(kind, version, header)))


def read_header(path: Path, kind: str, newest_version: int) -> dict[str, Any]:
    """Return the header that `write_tensors` or `write_arrays` stored, without importing torch."""
    not_ours = BihemiError(f"{path}: this is not a bihemi {kind} file; move it away or check the path")
    other_formats = (ZIP_SIGNATURE, HDF5_SIGNATURE, _GZIP_SIGNATURE, *_PICKLE_SIGNATURES)
    if first_bytes(path).startswith(other_formats) and not is_safetensors(path):
        raise not_ours
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata()
        header = json.loads(metadata.get("bihemi", "{}")) if metadata else {}
    except (SafetensorError, ValueError) as error:
        raise _damaged(path, error) from error
    if header.get("kind") != kind:
        raise not_ours
    check_format_version(path, header.get("format_version"), newest_version)
    return header


def is_safetensors(path: Path) -> bool:
    """Return whether a file begins as safetensors files do: with 8 bytes of length, and then a JSON object."""
    return first_bytes(path, 9)[8:] == b"{"


def split_choice(given: str) -> tuple[str, str | None]:
    """Divide `last.ckpt::ema` into the name and the choice of weights. The choice is None if it is absent or `raw`."""
    name, separator, choice = given.rpartition("::")
    if not separator or Path(given).exists():
        return given, None
    return name, None if choice in ("", "raw") else choice


def out_of_memory(error: Exception) -> bool:
    """Return whether an error in reading a file means that memory ran out, which says nothing about the file."""
    return isinstance(error, MemoryError) or "allocate memory" in str(error)


def read_tensors(path: Path) -> "dict[str, Tensor]":
    """Return the tensors that `write_tensors` stored."""
    from safetensors.torch import load

    first_bytes(path)  # this gives the plain error for a file that is missing, empty or a failed download
    try:
        return load(path.read_bytes())
    except Exception as error:  # safetensors and torch each raise their own types
        if out_of_memory(error):
            raise MemoryError(f"{path}: there is too little memory to read it") from error
        raise _damaged(path, error) from error


def write_arrays(path: Path, arrays: dict[str, np.ndarray], kind: str, version: int, header: dict[str, Any]) -> None:
    """Store NumPy arrays with a JSON `header`, as `write_tensors` stores the tensors of a torch module."""
    plain = {name: np.array(array, order="C") for name, array in arrays.items()}
    write_bytes(path, safetensors.numpy.save(plain, _metadata(kind, version, header)))


def read_arrays(path: Path, kind: str, newest_version: int) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and the header that `write_arrays` stored."""
    header = read_header(path, kind, newest_version)
    return safetensors.numpy.load_file(path), header
