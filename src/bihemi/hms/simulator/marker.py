"""The file by which simulated data is known, so that no score from it passes for a real one."""

from pathlib import Path

MARKER = "SIMULATED.json"


def is_simulated(raw_dir: Path) -> bool:
    """Return whether the simulator wrote the data set in this folder."""
    return (raw_dir / MARKER).exists()
