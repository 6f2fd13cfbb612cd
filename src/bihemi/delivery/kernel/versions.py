"""The versions that a kernel ran with, for its summary."""

import platform
from contextlib import suppress
from importlib import metadata

from bihemi.delivery.names import IMAGE_VERSIONS


def installed_versions() -> dict[str, str]:
    """Of Python and the libraries. It imports none, as the main process of a training run must not load torch."""
    versions = {"python": platform.python_version()}
    for name in ("torch", *IMAGE_VERSIONS):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
