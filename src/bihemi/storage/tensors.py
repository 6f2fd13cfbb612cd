"""Weights on disk: safetensors files that describe themselves, and other people's checkpoints."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from bihemi.errors import BihemiError, listing, one_line
from bihemi.storage.atomic import write_bytes
from bihemi.storage.text import check_format_version, first_bytes

if TYPE_CHECKING:
    from torch import Tensor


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
    first_bytes(path)  # this gives the plain error for a file that is missing or empty
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata()
        header = json.loads(metadata.get("bihemi", "{}")) if metadata else {}
    except (SafetensorError, ValueError) as error:
        raise _damaged(path, error) from error
    if header.get("kind") != kind:
        raise BihemiError(f"{path}: this is not a bihemi {kind} file; move it away or check the path")
    check_format_version(path, header.get("format_version"), newest_version)
    return header


def is_safetensors(path: Path) -> bool:
    """Return whether a file begins as safetensors files do: with 8 bytes of length, and then a JSON object."""
    return first_bytes(path, 9)[8:] == b"{"


def _is_uncompressed_archive(path: Path) -> bool:
    """Return whether this is a zip file as `torch.save` writes it.

    It raises if a checksum is wrong, which PyTorch would ignore.
    """
    if first_bytes(path, 4) != b"PK\x03\x04":
        return False
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        has_checksums = all(entry.CRC or not entry.file_size for entry in entries)  # PyTorch can leave them out
        broken = archive.testzip() if has_checksums else None
        if broken:
            raise zipfile.BadZipFile(f"{listing([broken])} fails its checksum")
    return all(entry.compress_type == zipfile.ZIP_STORED for entry in entries)


def _unpickled(path: Path) -> Any:
    """Return what a PyTorch checkpoint holds. If the file can be mapped, a tensor takes no memory until it is read."""
    import torch

    # The fourth-place checkpoints hold their loss as a NumPy scalar, pickled by NumPy 1 or 2.
    scalar = np.float64(0).__reduce__()[0]
    harmless: list[Any] = [scalar, (scalar, "numpy.core.multiarray.scalar"), np.dtype]
    harmless += [type(np.dtype(name)) for name in ("float16", "float32", "float64", "int32", "int64")]
    with torch.serialization.safe_globals(harmless):
        if _is_uncompressed_archive(path):
            with suppress(Exception):  # some file names and file systems cannot be mapped; a real fault recurs below
                return torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        with path.open("rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)


def _is_state_dict(content: object) -> bool:
    import torch

    if not isinstance(content, dict):
        return False
    return all(isinstance(name, str) and isinstance(value, torch.Tensor) for name, value in content.items())


def read_tensors(path: Path) -> "dict[str, Tensor]":
    """Return the tensors of a safetensors file, or of a PyTorch checkpoint, which is never allowed to run code.

    Of a training checkpoint it returns the model's tensors, without the optimiser's.
    """
    from safetensors.torch import load

    is_safetensors_file = is_safetensors(path)
    try:
        if is_safetensors_file:
            return load(path.read_bytes())
        content = _unpickled(path)
    except Exception as error:  # a damaged pickle can raise anything
        if isinstance(error, MemoryError) or "allocate memory" in str(error):  # which says nothing about the file
            raise MemoryError(f"{path}: there is too little memory to read it") from error
        if "unsupported global" in str(error).lower():
            raise BihemiError(f"{path}: it holds Python objects besides tensors; save the tensors alone") from error
        raise _damaged(path, error) from error
    for key in ("checkpoint", "state_dict", "model"):
        if isinstance(content, dict) and isinstance(content.get(key), dict):
            content = content[key]
    if not _is_state_dict(content):
        raise BihemiError(f"{path}: it does not hold a dictionary of tensors; save the model's state_dict")
    return {name: tensor.detach().clone() for name, tensor in content.items()}  # copies do not hold the file open


def write_arrays(path: Path, arrays: dict[str, np.ndarray], kind: str, version: int, header: dict[str, Any]) -> None:
    """Store NumPy arrays with a JSON `header`, as `write_tensors` stores the tensors of a torch module."""
    plain = {name: np.array(array, order="C") for name, array in arrays.items()}
    write_bytes(path, safetensors.numpy.save(plain, _metadata(kind, version, header)))


def read_arrays(path: Path, kind: str, newest_version: int) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and the header that `write_arrays` stored."""
    header = read_header(path, kind, newest_version)
    return safetensors.numpy.load_file(path), header
