"""Where the real recordings are. They belong to other people and are not part of the project."""

import os
import sys
from pathlib import Path


def reference_folder(name: str) -> Path:
    root = os.environ.get("BIHEMI_REFERENCE_DATA")
    if not root or not (Path(root) / name).is_dir():
        sys.exit(f"error: set BIHEMI_REFERENCE_DATA to a folder that holds {name}/; see docs/development.md")
    return Path(root).resolve() / name
