"""The bundle: one flat folder with the members, the blend, the package's code and a manifest; and its kernel."""

import json
import logging
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.delivery import metadata
from bihemi.delivery.names import DEFAULT_HOURS, MOST_HOURS
from bihemi.errors import BihemiError
from bihemi.files.atomic import locked, write_json, write_text
from bihemi.files.fingerprint import checksum, fingerprint
from bihemi.files.settings import Settings
from bihemi.files.text import check_format_version, read_json
from bihemi.hms.members.lineup import BLEND_FILE, Lineup, load_lineup, write_blend

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MANIFEST_FILE, SCRIPT_FILE = "manifest.json", "inference.py"
_CODE_FILE = "code.json"  # not an archive: Kaggle unpacks those on some days and not on others


@dataclass(frozen=True)
class Bundle:
    dataset_dir: Path
    kernel_dir: Path
    manifest: dict[str, Any]


def _package_code() -> dict[str, str]:
    """Python files alone, so that nothing else that lies near them, such as a credential, is uploaded."""
    root = Path(__file__).parents[1]
    files = [path for path in sorted(root.rglob("*.py")) if "template" not in path.relative_to(root).parts]
    return {path.relative_to(root.parent).as_posix(): path.read_text("utf-8") for path in files}


def _validation(lineup: Lineup) -> dict[str, Any] | None:
    if lineup.validation_kl is not None:
        return {"kl": lineup.validation_kl, "of": "the blend, cross-validated"}
    scores = [score for member in lineup.members if (score := member.scores.get("high_vote_kl")) is not None]
    return {"kl": float(np.mean(scores)), "of": "single members, mean high-vote KL"} if scores else None


def _write_dataset(folder: Path, lineup: Lineup, code: dict[str, str], manifest: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory(prefix=".bundle-", dir=folder.parent) as scratch:
        staging = Path(scratch, "new")
        write_text(staging / _CODE_FILE, json.dumps(code))
        for index, member in enumerate(lineup.members):
            member.load()  # a member that cannot be built must fail here, and not on Kaggle
            name = re.sub(r"[^A-Za-z0-9]+", "-", member.name)
            shutil.copyfile(member.path, staging / f"{index:03}-{name}.safetensors")
        sources = {group: [member.name for member in members] for group, members in lineup.groups.items()}
        write_blend(staging / BLEND_FILE, lineup.blend, sources, {"cv_kl": lineup.validation_kl})
        files = {path.name: checksum(path) for path in sorted(staging.iterdir())}
        write_json(staging / MANIFEST_FILE, manifest | {"files": files})
        if folder.exists():
            folder.rename(Path(scratch, "old"))
        staging.rename(folder)


def _earlier_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST_FILE).exists():
        return {}
    manifest = read_json(folder / MANIFEST_FILE)
    check_format_version(folder / MANIFEST_FILE, manifest.get("format_version"), FORMAT_VERSION)
    return manifest


def make_bundle(
    settings: Settings,
    owner: str,
    recipes: Sequence[str] | None = None,
    hours: float | None = None,
    *,
    afresh: bool = False,
) -> Bundle:
    """Bring the bundle up to date with the members, the blend and the code.

    Options given `afresh` stand for later calls that give none; other options count once, so that a rehearsal's
    short budget cannot reach the hidden run. Unless `afresh`, a bundle that is current is not touched.
    """
    dataset_dir, kernel_dir = settings.submission_dir / "bundle", settings.submission_dir / "kernel"
    with locked(dataset_dir):
        earlier = {} if afresh else _earlier_manifest(dataset_dir)
        standing: dict[str, Any] = {"recipes": list(recipes or []), "hours": hours}
        standing = standing if afresh else earlier.get("standing", {})
        recipes = list(recipes or standing.get("recipes", []))
        hours = float(standing.get("hours") or DEFAULT_HOURS) if hours is None else hours
        if not 0 < hours < MOST_HOURS:
            raise BihemiError(
                f"--hours {hours:g}: Kaggle stops a kernel after {MOST_HOURS:g} hours; give less, above 0"
            )
        lineup, code = load_lineup(settings.model_dir, recipes), _package_code()
        members = {member.name: checksum(member.path) for member in lineup.members}
        manifest: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "recipes": recipes,
            "hours": hours,
            "members": list(members),
        }
        manifest |= {"validation": _validation(lineup), "standing": standing}
        manifest["id"] = fingerprint([manifest, members, asdict(lineup.blend), code], 12)
        if earlier.get("id") != manifest["id"]:
            _write_dataset(dataset_dir, lineup, code, manifest)
        log.info("bundle %s: %s; %g hours", manifest["id"], lineup.describe(), hours)
        script = (metadata.template_folder() / SCRIPT_FILE).read_text("utf-8")
        write_text(kernel_dir / SCRIPT_FILE, script.replace('BUNDLE_ID = ""', f'BUNDLE_ID = "{manifest["id"]}"'))
        write_json(kernel_dir / metadata.KERNEL_FILE, metadata.kernel_metadata(owner))
        write_json(dataset_dir / metadata.DATASET_FILE, metadata.dataset_metadata(owner))
        metadata.check_metadata(dataset_dir, kernel_dir)
        manifest = read_json(dataset_dir / MANIFEST_FILE)
        expected = {*manifest.get("files", ()), MANIFEST_FILE, metadata.DATASET_FILE}
        for stray in (path for path in dataset_dir.iterdir() if path.name not in expected):
            raise BihemiError(f"{stray}: not part of the bundle, yet it would be uploaded; move it away")
        return Bundle(dataset_dir, kernel_dir, manifest)
