"""Whether the tensors of someone else's file are those that a network has."""

from collections.abc import Mapping

from bihemi.errors import BihemiError, listing, require

Shapes = Mapping[str, tuple[int, ...]]


class MisfitError(BihemiError):
    """A whole file holds another network than the recipe's. The remedy depends on the command, which adds it."""


def check_shapes(found: Shapes, wanted: Shapes) -> None:
    """Raise ValueError unless a file has the wanted tensors in their shapes, and no others."""
    misfits = {
        "lacks": [name for name in wanted if name not in found],
        "has extra tensors, which would go unused:": [name for name in found if name not in wanted],
        "has other shapes for": [name for name in wanted if name in found and found[name] != wanted[name]],
    }
    for cause, names in misfits.items():
        require(not names, f"it {cause} {listing(names, 2)}")
