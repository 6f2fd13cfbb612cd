"""Write the metadata of a dataset and a kernel, and check it, since Kaggle's complaints come late and say little."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bihemi.delivery.names import COMPETITION, MOST_DATASET_FILES, Purpose
from bihemi.errors import BihemiError
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

DATASET_FILE = "dataset-metadata.json"
KERNEL_FILE = "kernel-metadata.json"
_MOST_SCRIPT_BYTES = 1_000_000


def template_folder() -> Path:
    """Return the folder of the kernel's script: kernels/inference in a checkout, or its copy in a wheel."""
    packaged = Path(__file__).parents[1] / "template"
    if packaged.is_dir():
        return packaged / "inference"
    return Path(__file__).parents[4] / "kernels" / "inference"


def owner_of(settings: Settings) -> str:
    """Return the name of the Kaggle account that owns the datasets and the kernels."""
    if not settings.kaggle_username:
        raise BihemiError(f"{settings.file}: no KAGGLE_USERNAME; add your Kaggle name there or to the environment")
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", settings.kaggle_username, re.ASCII):
        raise BihemiError(f"{settings.file}: KAGGLE_USERNAME is no Kaggle name; use the one in your profile's address")
    return settings.kaggle_username


def dataset_metadata(owner: str, purpose: Purpose, credits: Sequence[str] = ()) -> dict[str, Any]:
    """Return the metadata of a private dataset, with a description that gives these credits if there are any."""
    metadata = {
        "id": f"{owner}/{purpose.dataset}",
        "title": purpose.dataset.replace("-", " "),
        "licenses": [{"name": "other"}],  # since the weights derive from CC BY-NC data
        "isPrivate": True,  # `kaggle datasets create` makes it so too, unless it is given --public
    }
    if credits:
        metadata["description"] = "\n\n".join(["It holds other people's published weights.", *credits])
    return metadata


def kernel_metadata(owner: str, purpose: Purpose) -> dict[str, Any]:
    """Return the template's kernel metadata, with the names of this kernel, its script and its dataset."""
    return read_json(template_folder() / KERNEL_FILE) | {
        "id": f"{owner}/{purpose.kernel}",
        "title": purpose.kernel.replace("-", " "),
        "code_file": f"{purpose.name}.py",
        "dataset_sources": [f"{owner}/{purpose.dataset}"],
    }


def _slug(metadata: dict[str, Any]) -> str:
    return str(metadata.get("id")).rpartition("/")[2]


def _dataset_rules(dataset: dict[str, Any], folder: Path) -> dict[str, bool]:
    """Return each rule for a dataset, with whether this one keeps it."""
    files = list(folder.iterdir())
    return {
        "the slug must have 6 to 50 letters, digits or hyphens": bool(re.fullmatch(r"[a-z0-9-]{6,50}", _slug(dataset))),
        "the title must have 6 to 50 characters": 6 <= len(dataset.get("title", "")) <= 50,
        "there must be exactly one licence": len(dataset.get("licenses", [])) == 1,
        "its folder must be flat, as subfolders are skipped": not any(path.is_dir() for path in files),
        f"its folder may hold {MOST_DATASET_FILES} files": len(files) <= MOST_DATASET_FILES,
    }


def _kernel_rules(kernel: dict[str, Any], folder: Path, dataset_id: str | None) -> dict[str, bool]:
    """Return each rule for a kernel, with whether this one keeps it."""
    title = str(kernel.get("title", ""))
    title_as_slug = re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")
    script = folder / str(kernel.get("code_file"))
    has_t4 = kernel.get("enable_gpu") is True and kernel.get("machine_shape") == "NvidiaTeslaT4"
    return {
        "the title must have 5 to 50 characters and no underscore": 5 <= len(title) <= 50 and "_" not in title,
        "the title must spell the slug": title_as_slug == _slug(kernel),
        "is_private must be true": kernel.get("is_private") is True,
        "enable_internet must be false": kernel.get("enable_internet") is False,
        "the machine must be a T4": has_t4,
        "it must be a Python script": kernel.get("language") == "python" and kernel.get("kernel_type") == "script",
        "code_file must exist and be under 1 MB": script.is_file() and script.stat().st_size < _MOST_SCRIPT_BYTES,
        "the competition must be attached": COMPETITION in kernel.get("competition_sources", []),
        "the dataset must be attached": dataset_id in kernel.get("dataset_sources", []),
    }


def check_metadata(dataset_dir: Path, kernel_dir: Path) -> None:
    """Raise an error that lists every rule that the dataset or the kernel breaks, if there is any."""
    dataset = read_json(dataset_dir / DATASET_FILE)
    kernel = read_json(kernel_dir / KERNEL_FILE)
    rules_by_file = {
        dataset_dir / DATASET_FILE: _dataset_rules(dataset, dataset_dir),
        kernel_dir / KERNEL_FILE: _kernel_rules(kernel, kernel_dir, dataset.get("id")),
    }
    broken = []
    for path, rules in rules_by_file.items():
        broken += [f"{path}: {rule}" for rule, is_kept in rules.items() if not is_kept]
    if broken:
        raise BihemiError("\n".join(broken))
