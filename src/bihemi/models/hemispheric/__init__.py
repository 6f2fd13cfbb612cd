"""The competition's models. Each module defines a `Config` dataclass and a `Network`; recipes name the module."""

from typing import Any


def reads_context(model: dict[str, Any]) -> bool:
    """Whether the network of a recipe's [model] table reads the competition's 10-minute spectrograms.

    This repeats each network's `uses_context` for `prepare`, which starts quickly because it does not import torch.
    A test holds the two equal. For a model that is missing here, `train` caches the spectrograms instead.
    """
    with_context = model["name"] == "spectrogram" and model.get("layout", "canvas-context") == "canvas-context"
    return with_context or model["name"] == "spec2d"
