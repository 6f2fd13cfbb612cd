"""The bundle: one flat folder with the members, the blend, the package's code and a manifest; and its kernel."""

import json
import logging
import re
import shutil
import tempfile
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.delivery.laptop import metadata
from bihemi.delivery.names import DEFAULT_HOURS, MOST_DATASET_FILES, MOST_HOURS, Purpose, flat_name
from bihemi.errors import BihemiError, counted
from bihemi.hms.analysis.published import published_for_ensemble
from bihemi.hms.members.ensemble import BLEND_FILE, EnsembleSpec
from bihemi.hms.members.selection import select_ensemble, warn_of_gaps
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import locked, write_json, write_text
from bihemi.storage.fingerprint import checksum, fingerprint
from bihemi.storage.packs import pack
from bihemi.storage.settings import Settings
from bihemi.storage.text import check_format_version, read_json

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MANIFEST_FILE = "manifest.json"
_CODE_FILE = "code.json"  # not an archive: Kaggle unpacks those on some days and not on others


@dataclass(frozen=True)
class Bundle:
    """A dataset and the kernel that reads it, as two folders that are ready to upload."""

    dataset_dir: Path
    kernel_dir: Path
    manifest: dict[str, Any]
    purpose: Purpose
    push_id: str = ""  # new each time that its kernel is written


def package_code() -> dict[str, str]:
    """Return the text of each Python file of this package, by its path.

    No other kind of file is taken, so that nothing else that lies near them, such as a credential, is uploaded.
    """
    root = Path(__file__).parents[2]
    files = [path for path in sorted(root.rglob("*.py")) if "template" not in path.relative_to(root).parts]
    return {path.relative_to(root.parent).as_posix(): path.read_text("utf-8") for path in files}


def _validation(ensemble: EnsembleSpec) -> dict[str, Any] | None:
    """Return the ensemble's validation score and what it is a score of, or None if there is no fair one."""
    if ensemble.validation_kl is not None:
        return {"kl": ensemble.validation_kl, "of": "the blend, cross-validated"}
    if any(member.origin or member.has_seen_its_fold for member in ensemble.members):
        return None  # they have learnt from our validation patients
    scores = [member.scores.get("high_vote_kl") for member in ensemble.members]
    known = [score for score in scores if score is not None]
    if not known:
        return None
    return {"kl": float(np.mean(known)), "of": "single members, mean high-vote KL"}


def _contents(ensemble: EnsembleSpec) -> str:
    """Return one line that names each adopted source and each of the user's groups, with its members and weight."""
    source_by_group = {group: component.source for component in ensemble.components for group in component.groups}
    n_members: Counter[str] = Counter()
    weights: dict[str, float] = defaultdict(float)
    for group in ensemble.groups:
        name = source_by_group[group.name] or group.name
        n_members[name] += len(group.members)
        weights[name] += group.weight
    return ", ".join(f"{name} ({counted(n, 'member')}, weight {weights[name]:.2f})" for name, n in n_members.items())


def _published(settings: Settings, ensemble: EnsembleSpec) -> dict[str, Any] | None:
    """Return the scores that others published for this ensemble, if any. Simulated data is never compared with them."""
    if is_simulated(settings.raw_data_dir):
        return None
    published = published_for_ensemble(settings.model_dir, ensemble)
    return published._asdict() if published else None


def packed_checksums(folder: Path) -> dict[str, str]:
    """Pack the weights if they are too many for a dataset, and return the checksum of each file that is then there."""
    n_json_files = len(list(folder.glob("*.json"))) + 2  # the manifest and Kaggle's metadata are yet to come
    weights = [path for path in sorted(folder.iterdir()) if path.suffix != ".json"]
    pack(weights, MOST_DATASET_FILES - n_json_files)
    return {path.name: checksum(path) for path in sorted(folder.iterdir())}


@contextmanager
def new_dataset(folder: Path, code: dict[str, str]) -> Iterator[Path]:
    """Yield a folder that holds the code, and put it in `folder`'s place once it is filled. The caller has the lock."""
    for abandoned in folder.parent.glob(".bundle-*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=".bundle-", dir=folder.parent) as scratch:
        staging = Path(scratch, "new")
        write_text(staging / _CODE_FILE, json.dumps(code))
        yield staging
        if folder.exists():
            folder.rename(Path(scratch, "old"))
        staging.rename(folder)


def _script(**constants: str) -> str:
    """Return the kernel's script, with these constants filled in."""
    script = (metadata.template_folder() / "inference.py").read_text("utf-8")
    for name, value in constants.items():
        script = re.sub(rf'(?m)^{name} = ".*?"', f'{name} = "{value}"', script)
    return script


def with_kernel(dataset_dir: Path, kernel_dir: Path, owner: str, purpose: Purpose) -> Bundle:
    """Write the kernel for a dataset folder and the metadata of both, and check that they are fit to upload."""
    manifest = read_json(dataset_dir / MANIFEST_FILE)
    push_id = uuid.uuid4().hex[:12]
    script = _script(DATASET=purpose.dataset, BUNDLE_ID=manifest["id"], PUSH_ID=push_id)
    write_text(kernel_dir / f"{purpose.name}.py", script)
    write_json(kernel_dir / metadata.KERNEL_FILE, metadata.kernel_metadata(owner, purpose))
    credits = manifest.get("credits", ())
    write_json(dataset_dir / metadata.DATASET_FILE, metadata.dataset_metadata(owner, purpose, credits))
    metadata.check_metadata(dataset_dir, kernel_dir)
    expected = {*manifest.get("files", ()), MANIFEST_FILE, metadata.DATASET_FILE}
    strays = [path for path in dataset_dir.iterdir() if path.name not in expected]
    if strays:
        raise BihemiError(f"{strays[0]}: not part of the bundle, yet it would be uploaded; move it away")
    return Bundle(dataset_dir, kernel_dir, manifest, purpose, push_id)


def _write_dataset(folder: Path, ensemble: EnsembleSpec, code: dict[str, str], manifest: dict[str, Any]) -> None:
    with new_dataset(folder, code) as staging:
        for index, member in enumerate(ensemble.members):
            member.load()  # a member that cannot be built must fail here, and not on Kaggle
            member.copy_to(staging / f"{flat_name(index, member.name)}.safetensors")
        ensemble.write_blends(staging)
        write_json(staging / MANIFEST_FILE, manifest | {"files": packed_checksums(staging)})


def _earlier_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST_FILE).exists():
        return {}
    manifest = read_json(folder / MANIFEST_FILE)
    check_format_version(folder / MANIFEST_FILE, manifest.get("format_version"), FORMAT_VERSION)
    return manifest


def current_bundle_id(settings: Settings) -> str | None:
    """Return the id of the bundle that was built last, or None if there is none that can be read."""
    try:
        return _earlier_manifest(settings.submission_dir / "bundle").get("id")
    except BihemiError:
        return None


def standing_recipes(settings: Settings) -> list[str]:
    """Return the recipes that `kaggle bundle --recipe` chose for later pushes. Without a choice, the list is empty."""
    manifest = _earlier_manifest(settings.submission_dir / "bundle")
    return list(manifest.get("standing", {}).get("recipes", []))


def _why_left_out(settings: Settings, recipes: Sequence[str]) -> str | None:
    """Return the reason for which the bundle may lack a trained recipe, as the end of a warning."""
    if recipes:
        return "as it was not chosen with --recipe"
    if (settings.model_dir / BLEND_FILE).exists():
        return "as the saved blend does not use it"
    return None


def _credits(ensemble: EnsembleSpec) -> list[str]:
    """Return a line of credit for each team whose weights are in the ensemble."""
    return sorted({line for member in ensemble.members for line in member.credit_lines})


def make_bundle(
    settings: Settings,
    owner: str,
    recipes: Sequence[str] | None = None,
    hours: float | None = None,
    *,
    afresh: bool = False,
) -> Bundle:
    """Bring the bundle up to date with the members, the blend and the code.

    With `afresh`, the bundle is written anew, and `recipes` and `hours` are saved for later calls that give none.
    Without it they count for this call alone, so that a rehearsal's short budget cannot reach the hidden run, and a
    dataset that is current is not touched.
    """
    dataset_dir = settings.submission_dir / "bundle"
    purpose = Purpose("inference", settings.kaggle_prefix)
    with locked(dataset_dir):
        earlier = {} if afresh else _earlier_manifest(dataset_dir)
        saved_options: dict[str, Any] = earlier.get("standing", {})
        if afresh:
            saved_options = {"recipes": list(recipes or []), "hours": hours}
        if not recipes:
            recipes = saved_options.get("recipes", [])
        if hours is None:
            hours = float(saved_options.get("hours") or DEFAULT_HOURS)
        if not 0 < hours < MOST_HOURS:
            raise BihemiError(
                f"--hours {hours:g}: Kaggle stops a kernel after {MOST_HOURS:g} hours; give less, above 0"
            )

        ensemble = select_ensemble(settings.model_dir, recipes)
        code = package_code()
        warn_of_gaps(settings, "the bundle", ensemble.members, _why_left_out(settings, recipes))
        checksums = {member.name: checksum(member.path) for member in ensemble.members}
        manifest: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "recipes": list(recipes),
            "hours": hours,
            "members": list(checksums),
            "validation": _validation(ensemble),
            "contents": _contents(ensemble),
            "published": _published(settings, ensemble),
            "simulated": is_simulated(settings.raw_data_dir),
            "standing": saved_options,
            "entry": purpose.entry,
            "credits": _credits(ensemble),
        }
        blends = [(component.file, component.share, asdict(component.blend)) for component in ensemble.components]
        manifest["id"] = fingerprint([manifest, checksums, blends, code], 12)
        if earlier.get("id") != manifest["id"]:
            _write_dataset(dataset_dir, ensemble, code, manifest)
        log.info("bundle %s: %s; a time limit of %g hours", manifest["id"], ensemble.describe(), hours)
        return with_kernel(dataset_dir, settings.submission_dir / "kernel", owner, purpose)
