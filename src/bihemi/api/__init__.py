"""The Python interface, whose names `bihemi` exports. It is thin over what the commands use; see docs/api.md."""

import os
from typing import TypeAlias

AnyPath: TypeAlias = str | os.PathLike[str]
