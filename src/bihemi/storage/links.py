"""A file or folder under a second name, without a copy where the system allows that."""

import shutil
from pathlib import Path


def link(source: Path, target: Path) -> Path:
    """Make `target` lead to `source`, and return it. If `source` does not exist, neither will `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.exists():
        try:
            target.symlink_to(source.resolve())
        except OSError:  # Windows, without the right to make links
            (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target)
    return target
