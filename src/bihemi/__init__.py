"""EEG classification that treats the two hemispheres alike.

The names in `__all__` are the public Python interface. Everything in the subpackages may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bihemi.errors import BihemiError

if TYPE_CHECKING:
    from bihemi.hms.clinical.notebook import Ensemble, Recording, channel_quality, load_ensemble, read_recording
    from bihemi.hms.data.metrics import score

__all__ = ["BihemiError", "Ensemble", "Recording", "channel_quality", "load_ensemble", "read_recording", "score"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the commands and the kernel load only what they need."""
    if name not in __all__:
        raise AttributeError(f"module 'bihemi' has no attribute {name!r}")
    return getattr(
        importlib.import_module("bihemi.hms.data.metrics" if name == "score" else "bihemi.hms.clinical.notebook"), name
    )


def __dir__() -> list[str]:
    return list(__all__)
