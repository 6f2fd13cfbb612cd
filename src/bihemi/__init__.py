"""EEG classification that treats the two hemispheres alike.

The public Python interface is the names in `__all__`, which are defined in `bihemi.api`, and the public names in
`bihemi.models`. Everything else in the subpackages may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bihemi.errors import BihemiError

if TYPE_CHECKING:
    from bihemi.api.classifying import Ensemble, Recording, channel_quality, load_ensemble, read_recording
    from bihemi.api.scoring import score
    from bihemi.api.training import FoldDataset, build_network, load_recipe, train

__all__ = [
    "BihemiError",
    "Ensemble",
    "FoldDataset",
    "Recording",
    "build_network",
    "channel_quality",
    "load_ensemble",
    "load_recipe",
    "read_recording",
    "score",
    "train",
]
_API_MODULE_OF = {
    "Ensemble": "classifying",
    "Recording": "classifying",
    "channel_quality": "classifying",
    "load_ensemble": "classifying",
    "read_recording": "classifying",
    "score": "scoring",
    "FoldDataset": "training",
    "build_network": "training",
    "load_recipe": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that the commands and the kernel load only what they need."""
    if name not in _API_MODULE_OF:
        raise AttributeError(f"module 'bihemi' has no attribute {name!r}")
    module = importlib.import_module(f"bihemi.api.{_API_MODULE_OF[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
