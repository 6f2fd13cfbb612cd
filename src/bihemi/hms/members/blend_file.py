"""A blend on disk. `blend.json` is the one that was fitted, and each adopted source has its published one beside it."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.ensemble.blend import Blend
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import CLASSES
from bihemi.storage.atomic import write_json
from bihemi.storage.text import check_format_version, read_json

log = logging.getLogger(__name__)

BLEND_FILE = "blend.json"
BLEND_VERSION = 1
_ADOPTED = "adopted-"


def adopted_file(model_dir: Path, source: str) -> Path:
    return model_dir / f"{_ADOPTED}{source}.json"


def adopted_sources(model_dir: Path) -> list[str]:
    return [path.stem.removeprefix(_ADOPTED) for path in sorted(model_dir.glob(f"{_ADOPTED}*.json"))]


def set_share(model_dir: Path, source: str, share: float) -> None:
    """Change what an adopted source counts in the ensemble, and nothing else."""
    path = adopted_file(model_dir, source)
    write_json(path, read_blend(path)[2] | {"share": share})


def remedy_for(path: Path) -> str:
    """The command that writes this file."""
    return "bihemi blend" if path.name == BLEND_FILE else f"bihemi adopt {path.stem.removeprefix(_ADOPTED)}"


def write_blend(path: Path, blend: Blend, sources: dict[str, list[str]], details: dict[str, Any]) -> dict[str, Any]:
    """`sources` maps each of the blend's inputs, in order, to the names of the members behind it."""
    stored = {"format_version": BLEND_VERSION, **details, **asdict(blend)}
    stored["sources"] = [{"name": name, "members": members} for name, members in sources.items()]
    write_json(path, stored)
    return stored


def read_blend(path: Path) -> tuple[Blend, dict[str, list[str]], dict[str, Any]]:
    stored = read_json(path)
    check_format_version(path, stored.get("format_version"), BLEND_VERSION)
    try:
        blend = Blend(stored["mean"], tuple(map(float, stored["weights"])), tuple(map(float, stored["bias"])))
        sources = {str(source["name"]): list(source["members"]) for source in stored["sources"]}
        sizes_agree = len(blend.weights) == len(sources) and len(blend.bias) == len(CLASSES)
        usable = np.isfinite(blend.weights + blend.bias).all() and min(blend.weights) >= 0 < sum(blend.weights)
        if not (
            sizes_agree
            and usable
            and 0 <= stored.get("share", 1) < np.inf
            and blend.mean in ("geometric", "arithmetic")
        ):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        remedy = f"delete it, and run `{remedy_for(path)}` again"
        raise BihemiError(f"{path}: its weights, bias or sources are damaged; {remedy}") from None
    if "rows" in stored and "eegs" not in stored:
        log.warning(
            "%s was fitted with every row counting once, where the leaderboard counts each EEG once; "
            "run `bihemi blend` again",
            path,
        )
    return blend, sources, stored
