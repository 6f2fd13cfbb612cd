"""Open other people's weights files without running their code, or say what a file is instead.

PyTorch's restricted loader does the reading. Each class or function that it does not know is given a stand-in that does
nothing, so whatever was saved beside the tensors is neither imported nor called.
"""

import io
import pickle
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import safetensors.torch
import torch

from bihemi.errors import BihemiError, listing, one_line
from bihemi.storage.tensors import HDF5_SIGNATURE, ZIP_SIGNATURE, is_safetensors, out_of_memory
from bihemi.storage.text import first_bytes

KERAS_WEIGHTS = "model.weights.h5"  # within a `.keras` file
TORCH_PICKLE = "data.pkl"  # within a file of `torch.save`
SAVE_TENSORS_ALONE = "save the model's state_dict alone, with torch.save's defaults or as safetensors"
_OLD_TORCH_NUMBER = b"l\xfc\x9cF\xf9 j\xa8P\x19"  # a checkpoint in PyTorch's old format begins with a pickle of this
_PACKED = re.compile(rb"\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", re.DOTALL)
_MOST_STAND_INS = 300
_UNPACKED = (
    "an unpacked PyTorch checkpoint; take the file as it was saved, or pack the folder that holds "
    f"{TORCH_PICKLE} again with `python -m zipfile -c NAME.pth FOLDER`"
)

Format = Literal["safetensors", "torch", "old torch", "hdf5", "keras", "archive"]


class Unread(list[Any]):
    """The stand-in for a pickled object. It takes any arguments, items and state, and can be a dictionary's key."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __init__(self, *arguments: object) -> None:
        super().__init__()

    def __setstate__(self, state: object) -> None:
        pass


class _UnreadDictionary:
    """The stand-in for a subclass of dict. PyTorch puts items into only a few exact types, of which Counter is one."""

    def __new__(cls, *arguments: object) -> Any:
        items: Any = Counter()
        items.__setstate__ = lambda state: None
        return items


@contextmanager
def damage_named(path: Path, what: str = "weights") -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a `BihemiError` about `path`."""
    try:
        yield
    except BihemiError:
        raise
    except Exception as error:  # a damaged file can raise anything
        if out_of_memory(error):
            raise MemoryError(f"{path}: there is too little memory to read it") from error
        cause = "its pickle is broken" if "weights_only" in str(error) else one_line(error)
        raise BihemiError(f"{path}: not a whole {what} file ({cause}); copy it again") from error


def _zip_format(path: Path) -> Format:
    with damage_named(path), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if KERAS_WEIGHTS in names:
        return "keras"
    folders = {name.partition("/")[0] for name in names}
    if len(folders) != 1 or f"{min(folders)}/{TORCH_PICKLE}" not in names:
        return "archive"
    if f"{min(folders)}/constants.pkl" in names:
        raise BihemiError(f"{path}: it is a TorchScript program, which is never run; {SAVE_TENSORS_ALONE}")
    return "torch"


def weights_format(path: Path) -> Format:
    """Tell the format of a weights file by its content. A folder, or a file of any other kind, is an error."""
    if path.is_dir():
        if (path / KERAS_WEIGHTS).is_file():
            raise BihemiError(f"{path}: it is an unpacked Keras file; give the {KERAS_WEIGHTS} in it")
        if (path / TORCH_PICKLE).exists() or any(path.glob(f"*/{TORCH_PICKLE}")):
            raise BihemiError(f"{path}: it is {_UNPACKED}")
        raise BihemiError(f"{path}: it is a folder; give the checkpoint's file")
    head = first_bytes(path, 512)
    if head.startswith(ZIP_SIGNATURE):
        return _zip_format(path)
    if head.startswith(HDF5_SIGNATURE):
        return "hdf5"
    if is_safetensors(path):
        return "safetensors"
    if _PACKED.match(head):
        return "archive"
    if re.match(rb"\x80[\x02-\x05]", head):
        if _OLD_TORCH_NUMBER in head[:32]:
            return "old torch"
        raise BihemiError(f"{path}: it is a bare pickle, which torch.save did not write, or a part of {_UNPACKED}")
    raise BihemiError(f"{path}: it does not begin as a PyTorch, safetensors or Keras file does; check the path")


def keras_weights(path: Path) -> Path | io.BytesIO:
    """Return what h5py can open: an HDF5 file itself, or the weights within a `.keras` file."""
    if weights_format(path) == "hdf5":
        return path
    with damage_named(path, "Keras"), zipfile.ZipFile(path) as archive:
        return io.BytesIO(archive.read(KERAS_WEIGHTS))


def _check_zip(path: Path) -> tuple[bytes, bool]:
    """Return the start of a checkpoint's pickle, and whether the file can be mapped into memory.

    It raises if a checksum is wrong, which PyTorch would ignore.
    """
    with damage_named(path), zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        has_checksums = all(entry.CRC or not entry.file_size for entry in entries)  # PyTorch can leave them out
        broken = archive.testzip() if has_checksums else None
        if broken:
            raise zipfile.BadZipFile(f"{listing([broken])} fails its checksum")
        start = b""
        if has_checksums:
            folder = entries[0].filename.partition("/")[0]
            start = archive.read(f"{folder}/{TORCH_PICKLE}")[:2]
    return start, all(entry.compress_type == zipfile.ZIP_STORED for entry in entries)


def _load(path: Path, can_map: bool) -> Any:
    """If the file can be mapped, a tensor takes no memory until it is read."""
    if can_map:
        with suppress(Exception):  # some file names and file systems cannot be mapped; a real fault recurs below
            return torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    with path.open("rb") as file:
        return torch.load(file, map_location="cpu", weights_only=True)


def _load_with_stand_ins(path: Path, can_map: bool) -> Any:
    """PyTorch names one unknown class at each attempt, and the next attempt has a stand-in for it."""
    stand_ins: dict[str, type] = {}
    while True:
        # PyTorch's message leaves out the module of Python's own types.
        allowed: list[Any] = [(each, module + name) for name, each in stand_ins.items() for module in ("", "builtins.")]
        try:
            with torch.serialization.safe_globals(allowed), warnings.catch_warnings(action="ignore"):
                return _load(path, can_map)
        except pickle.UnpicklingError as error:
            unknown = re.search(r"GLOBAL (\S+) was not an allowed global", str(error))
            given_items = re.search(r"Can only SETITEM.* got <class '(\S+)'>", str(error))
            if unknown and unknown[1] not in stand_ins and len(stand_ins) < _MOST_STAND_INS:
                stand_ins[unknown[1]] = type(unknown[1], (Unread,), {"__module__": "builtins"})
            elif given_items and stand_ins.get(given_items[1], _UnreadDictionary) is not _UnreadDictionary:
                stand_ins[given_items[1]] = _UnreadDictionary
            else:
                raise


def read_content(path: Path) -> Any:
    """Return what a PyTorch or safetensors file holds: tensors, plain containers, and `Unread` for any other object."""
    form = weights_format(path)
    if form == "safetensors":
        with damage_named(path):
            return safetensors.torch.load(path.read_bytes())
    if form == "archive":
        raise BihemiError(f"{path}: it is a zipped file or another archive; unpack it, and use the checkpoint in it")
    if form in ("hdf5", "keras"):
        raise BihemiError(f"{path}: it is Keras's or another HDF5 file; give a PyTorch or safetensors file here")
    start, can_map = _check_zip(path) if form == "torch" else (first_bytes(path, 2), False)
    with damage_named(path):
        try:
            return _load_with_stand_ins(path, can_map)
        except Exception as error:
            if out_of_memory(error):
                raise
            if "Unsupported operand" in str(error) and start not in (b"", b"\x80\x02"):
                protocol = start[1] if start.startswith(b"\x80") else "0 or 1"
                cause = f"it was saved with pickle protocol {protocol}, which cannot be read without running code"
                raise BihemiError(f"{path}: {cause}; {SAVE_TENSORS_ALONE}") from None
            passed_checksums = form == "torch" and start
            if passed_checksums and not isinstance(error, pickle.UnpicklingError) and "PytorchStream" in str(error):
                raise  # one of its parts is missing
            if passed_checksums or re.search(r"GLOBAL|Can only|unrecognized function", str(error)):
                cause = "it holds Python objects that cannot be passed over without running code"
                raise BihemiError(f"{path}: {cause}; {SAVE_TENSORS_ALONE}") from None
            raise
