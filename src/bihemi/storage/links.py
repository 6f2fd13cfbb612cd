"""Symbolic links: making one where the system allows it, and searching a folder that may hold some."""

import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path


def link(original: Path, target: Path) -> Path:
    """Make `target` lead to `original`, and return it. If `original` does not exist, neither will `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if original.exists():
        try:
            target.symlink_to(original.resolve())
        except OSError:  # Windows, without the right to make links
            copy = shutil.copytree if original.is_dir() else shutil.copyfile
            copy(original, target)
    return target


def files_under(
    folder: Path,
    entries: Callable[[Path], Iterable[Path]] = Path.iterdir,
    is_folder: Callable[[Path], bool] = Path.is_dir,
    *,
    once: bool = False,
) -> Iterator[Path]:
    """Yield everything under `folder` that is not itself a folder, following links except those that lead in a circle.

    Links are followed last, so that what has two paths comes first under its own.

    Args:
        folder: Where to begin.
        entries: Lists what is worth a look in one folder.
        is_folder: Says whether to search a path, rather than yield it.
        once: Whether a folder that has several paths is searched under its first one only.
    """
    searched: set[Path] = set()
    waiting = deque([(folder, set(folder.resolve().parents))])  # each path, with the real folders that lead to it
    while waiting:
        path, above = waiting.popleft()
        if not is_folder(path):
            yield path
            continue
        real = path.resolve()
        if real in above or (once and real in searched):
            continue
        searched.add(real)
        above = above | {real}
        for entry in sorted(entries(path)):
            if entry.is_symlink():
                waiting.append((entry, above))
            else:
                waiting.appendleft((entry, above))
