"""The script that Kaggle runs: find the mounts, verify the bundle, and run the code that the bundle carries.

It installs nothing. The kernel that trains is this same script with another dataset.
"""

import hashlib
import importlib
import json
import os
import sys
import tempfile
import time
from pathlib import Path

STARTED = time.monotonic()
ROOT = Path(os.environ.get("BIHEMI_KAGGLE_ROOT", "/kaggle"))  # the rehearsal points this at its mock
COMPETITION = "hms-harmful-brain-activity-classification"
# These are filled in when the bundle is written.
DATASET = "bihemi-members"
BUNDLE_ID = ""  # so that an older version of the dataset is noticed
PUSH_ID = ""  # tells this push's log and output from those of the last push of the same bundle


def find_mount(slug: str, marker: str) -> Path:
    """Try each layout that Kaggle has used. A recursive search would take minutes."""
    for parent in ("competitions/", "datasets/*/", "", "*/"):
        for found in sorted((ROOT / "input").glob(f"{parent}{slug}/{marker}")):
            return found.parent
    raise SystemExit(f"error: no {slug}/{marker} under {ROOT / 'input'}; attach it to the kernel")


def verify(bundle: Path) -> dict:
    try:
        manifest = json.loads((bundle / "manifest.json").read_bytes())
        for name, expected in manifest["files"].items():
            if hashlib.sha256((bundle / name).read_bytes()).hexdigest() != expected:
                raise ValueError(f"{name} does not match its checksum")
        if BUNDLE_ID and manifest["id"] != BUNDLE_ID:
            raise ValueError(f"it is bundle {manifest['id']}, and this kernel was made for {BUNDLE_ID}")
    except (OSError, ValueError, KeyError) as error:
        remedy = "run `bihemi kaggle bundle` or `bihemi kaggle train` again"
        raise SystemExit(f"error: {bundle}: damaged or wrong bundle ({error}); {remedy}") from None
    return manifest


def main() -> None:
    print(f"bundle {BUNDLE_ID}, push {PUSH_ID}", flush=True)
    competition, bundle = find_mount(COMPETITION, "test.csv"), find_mount(DATASET, "manifest.json")
    manifest = verify(bundle) | {"push": PUSH_ID}
    with tempfile.TemporaryDirectory() as scratch:
        # The mounts are read-only, and numba and Python write their caches beside the code.
        for name, text in json.loads((bundle / "code.json").read_bytes()).items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_text(text, "utf-8")
        sys.path.insert(0, scratch)
        entry = importlib.import_module(manifest.get("entry", "bihemi.delivery.kernel"))  # older bundles name none
        entry.run(bundle, manifest, competition, Path(scratch, "work"), ROOT / "working", STARTED)


if __name__ == "__main__":
    main()
