"""The file by which a data set of the user's own recordings is known, so that it never leaves the machine."""

from pathlib import Path

MARKER = "OWN_RECORDINGS.json"


def is_own_recordings(raw_dir: Path) -> bool:
    """Return whether `import-recordings` wrote the data set in this folder."""
    return (raw_dir / MARKER).exists()
