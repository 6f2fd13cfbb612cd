"""The Kaggle kernel: find the mounts, verify the bundle, and run the code that it carries. Installs nothing."""

import hashlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

STARTED = time.monotonic()
ROOT = Path(os.environ.get("BIHEMI_KAGGLE_ROOT", "/kaggle"))  # the rehearsal points this at its mock
COMPETITION = "hms-harmful-brain-activity-classification"
DATASET = "bihemi-members"
BUNDLE_ID = ""  # filled in with the bundle, so that an older version of the dataset is noticed


def find_mount(slug: str, marker: str) -> Path:
    """Try each layout that Kaggle has used. A recursive search would take minutes."""
    for parent in ("competitions/", "datasets/*/", "", "*/"):
        for found in sorted((ROOT / "input").glob(f"{parent}{slug}/{marker}")):
            return found.parent
    raise SystemExit(f"error: no {slug}/{marker} under {ROOT / 'input'}; attach it to the kernel")


def verify(bundle: Path, command: str) -> dict:
    try:
        manifest = json.loads((bundle / "manifest.json").read_bytes())
        for name, expected in manifest["files"].items():
            if hashlib.sha256((bundle / name).read_bytes()).hexdigest() != expected:
                raise ValueError(f"{name} does not match its checksum")
        if BUNDLE_ID and manifest["id"] != BUNDLE_ID:
            raise ValueError(f"it is bundle {manifest['id']}, and this kernel was made for {BUNDLE_ID}")
    except (OSError, ValueError, KeyError) as error:
        raise SystemExit(f"error: {bundle}: damaged or wrong bundle ({error}); run `{command}` again") from None
    return manifest


@contextmanager
def code_of(bundle: Path) -> Iterator[Path]:
    """Make the bundle's code importable, from a scratch folder that is yielded."""
    with tempfile.TemporaryDirectory() as scratch:
        # The mounts are read-only, and numba and Python write their caches beside the code.
        for name, text in json.loads((bundle / "code.json").read_bytes()).items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_text(text, "utf-8")
        sys.path.insert(0, scratch)
        yield Path(scratch)


def main() -> None:
    competition, bundle = find_mount(COMPETITION, "test.csv"), find_mount(DATASET, "manifest.json")
    manifest = verify(bundle, "bihemi kaggle bundle")
    with code_of(bundle) as scratch:
        from bihemi.delivery.kernel import run

        run(bundle, manifest, competition, scratch / "cache", ROOT / "working", STARTED)


if __name__ == "__main__":
    main()
