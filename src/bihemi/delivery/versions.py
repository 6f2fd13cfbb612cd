"""The versions of the libraries: those that Kaggle's image is known to have, and those that a kernel ran with."""

import platform
from contextlib import suppress
from importlib import metadata

from bihemi.errors import listing

# These are from the Colab image on which Kaggle's is built (googlecolab/backend-info), with Python 3.13 and torch 2.11.
IMAGE_VERSIONS = {
    "numpy": "2.1.3",
    "scipy": "1.16.3",
    "polars": "1.35.2",
    "numba": "0.61.2",
    "timm": "1.0.28",
    "safetensors": "0.8.0",
}
# The compiled parts of numba and polars are packages of their own, and must match them.
IMAGE_RUNTIMES = {"llvmlite": "0.44.0", "polars-runtime-32": IMAGE_VERSIONS["polars"]}


def installed_versions() -> dict[str, str]:
    """Return the versions of Python and of the kernel's libraries, by name.

    No library is imported, since the main process of a training run must not load torch.
    """
    versions = {"python": platform.python_version()}
    for name in ("torch", *IMAGE_VERSIONS):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def describe_versions(versions: dict[str, str]) -> str:
    """Return the versions as one line, such as "python 3.13.1, torch 2.11.0"."""
    return listing((f"{name} {number}" for name, number in versions.items()), most=len(versions))
