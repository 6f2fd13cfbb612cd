"""The Python interface, whose names `bihemi` exports. It is thin over what the commands use; see docs/api.md."""

import os
from pathlib import Path
from typing import TypeAlias

from bihemi.storage.settings import Settings, load_settings

AnyPath: TypeAlias = str | os.PathLike[str]


def settings_from(file: AnyPath | None) -> Settings:
    """Read the file that a caller gave as `settings=`, or ./SETTINGS.json if none was given."""
    return load_settings(None if file is None else Path(file))
