"""Many files in a few, for a place that takes only so many.

A pack is a safetensors file with one array of bytes for each file. It is no archive, since Kaggle unpacks those on some
days and not on others.
"""

import atexit
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bihemi.storage.links import link
from bihemi.storage.tensors import read_arrays, write_arrays

FORMAT_VERSION = 1
_SUFFIX = ".pack"


def pack(files: Sequence[Path], most_files: int) -> None:
    """If these files of one folder are more than `most_files`, replace them by that many packs."""
    if len(files) <= most_files:
        return
    for index in range(most_files):
        contents = {path.name: np.fromfile(path, np.uint8) for path in files[index::most_files]}
        write_arrays(files[0].with_name(f"{index:03}{_SUFFIX}"), contents, "pack", FORMAT_VERSION, {})
    for path in files:
        path.unlink()


def unpacked(folder: Path) -> Path:
    """Return the folder itself if it holds no packs, or else a temporary one with their files in their place."""
    if not any(folder.glob(f"*{_SUFFIX}")):
        return folder
    target = Path(tempfile.mkdtemp(prefix="bihemi-unpacked-"))
    atexit.register(shutil.rmtree, target, ignore_errors=True)
    for path in folder.iterdir():
        if path.suffix != _SUFFIX:
            link(path, target / path.name)
            continue
        contents, _ = read_arrays(path, "pack", FORMAT_VERSION)
        for name, content in contents.items():
            content.tofile(target / Path(name).name)
    return target
