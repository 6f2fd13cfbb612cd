"""The two metadata files, checked here because Kaggle's own complaints come late and say little."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bihemi.delivery.names import COMPETITION, MOST_DATASET_FILES, Purpose
from bihemi.errors import BihemiError
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

DATASET_FILE, KERNEL_FILE = "dataset-metadata.json", "kernel-metadata.json"
_MOST_SCRIPT_BYTES = 1_000_000


def template_folder() -> Path:
    """kernels/inference: in a checkout where it stands, in a wheel as a copy inside the package."""
    packaged = Path(__file__).parents[1] / "template"
    return (packaged if packaged.is_dir() else Path(__file__).parents[4] / "kernels") / "inference"


def owner_of(settings: Settings) -> str:
    if not settings.kaggle_username:
        raise BihemiError(f"{settings.file}: no KAGGLE_USERNAME; add your Kaggle name there or to the environment")
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", settings.kaggle_username, re.ASCII):
        raise BihemiError(f"{settings.file}: KAGGLE_USERNAME is no Kaggle name; use the one in your profile's address")
    return settings.kaggle_username


def dataset_metadata(owner: str, purpose: Purpose, credits: Sequence[str] = ()) -> dict[str, Any]:
    # `kaggle datasets create` is private unless given --public. "other", since the weights derive from CC BY-NC data.
    title = purpose.dataset.replace("-", " ")
    about = {"id": f"{owner}/{purpose.dataset}", "title": title, "licenses": [{"name": "other"}], "isPrivate": True}
    description = "\n\n".join(["It holds other people's published weights.", *credits])
    return about | ({"description": description} if credits else {})


def kernel_metadata(owner: str, purpose: Purpose) -> dict[str, Any]:
    return read_json(template_folder() / KERNEL_FILE) | {
        "id": f"{owner}/{purpose.kernel}",
        "title": purpose.kernel.replace("-", " "),
        "code_file": f"{purpose.name}.py",
        "dataset_sources": [f"{owner}/{purpose.dataset}"],
    }


def check_metadata(dataset_dir: Path, kernel_dir: Path) -> None:
    dataset, kernel = read_json(dataset_dir / DATASET_FILE), read_json(kernel_dir / KERNEL_FILE)
    dataset_slug, kernel_slug = (str(each.get("id")).rpartition("/")[2] for each in (dataset, kernel))
    title, script = str(kernel.get("title", "")), kernel_dir / str(kernel.get("code_file"))
    rules = {
        dataset_dir / DATASET_FILE: {
            "the slug must have 6 to 50 letters, digits or hyphens": re.fullmatch(r"[a-z0-9-]{6,50}", dataset_slug),
            "the title must have 6 to 50 characters": 6 <= len(dataset.get("title", "")) <= 50,
            "there must be exactly one licence": len(dataset.get("licenses", [])) == 1,
            "its folder must be flat, as subfolders are skipped": not any(map(Path.is_dir, dataset_dir.iterdir())),
            f"its folder may hold {MOST_DATASET_FILES} files": len(list(dataset_dir.iterdir())) <= MOST_DATASET_FILES,
        },
        kernel_dir / KERNEL_FILE: {
            "the title must have 5 to 50 characters and no underscore": 5 <= len(title) <= 50 and "_" not in title,
            "the title must spell the slug": re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-") == kernel_slug,
            "is_private must be true": kernel.get("is_private") is True,
            "enable_internet must be false": kernel.get("enable_internet") is False,
            "the machine must be a T4": kernel.get("enable_gpu") is True
            and kernel.get("machine_shape") == "NvidiaTeslaT4",
            "it must be a Python script": (kernel.get("language"), kernel.get("kernel_type")) == ("python", "script"),
            "code_file must exist and be under 1 MB": script.is_file() and script.stat().st_size < _MOST_SCRIPT_BYTES,
            "the competition must be attached": COMPETITION in kernel.get("competition_sources", []),
            "the dataset must be attached": dataset.get("id") in kernel.get("dataset_sources", []),
        },
    }
    if broken := [f"{path}: {rule}" for path, checks in rules.items() for rule, holds in checks.items() if not holds]:
        raise BihemiError("\n".join(broken))
