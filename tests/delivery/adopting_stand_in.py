"""Runs commands against a stand-in that offers published weights and really runs the kernel that predicts.

Usage: adopting_stand_in.py PLAN. That JSON file has `settings`, `competition`, `root`, the `commands`, the variables
for the `kernel`, and the `notebooks` with their inputs. `published` maps each input's handle to a folder of its files.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from bihemi.delivery.laptop.rehearsal import SANDBOX
from bihemi.delivery.names import COMPETITION
from tests.delivery.loopback import serve

plan = json.loads(Path(sys.argv[1]).read_text())
root = Path(plan["root"])
competition = Path(plan["competition"])
asked = []
published = {handle.lower(): Path(folder) for handle, folder in plan["published"].items()}
dataset = root / "input/datasets/someone/bihemi-members"
working = root / "working"
dataset.mkdir(parents=True)
(root / "input" / COMPETITION).symlink_to(competition)
PAGE = 3  # files in one answer


def run_kernel(script):
    """Run the pushed script in the sandbox, on what has been uploaded."""
    working.mkdir()
    (root / "script.py").write_text(script)
    (root / "sitecustomize.py").write_text(SANDBOX)
    environment = os.environ | plan["kernel"] | {"BIHEMI_KAGGLE_ROOT": str(root), "PYTHONPATH": str(root)}
    subprocess.run([sys.executable, root / "script.py"], env=environment, check=True)


def about_weights(method, body):
    """Answer a request about a team's model or dataset."""
    name = f"{body['ownerSlug']}/{body.get('modelSlug') or body['datasetSlug']}"
    if method == "GetModel":
        slugs = [handle.split("/")[3] for handle in published if handle.startswith(f"{name}/")]
        common = {"framework": "MODEL_FRAMEWORK_PY_TORCH", "versionNumber": 1, "licenseName": "Apache 2.0"}
        instances = [{"slug": slug, "downloadUrl": "https://localhost/x?key=1", **common} for slug in slugs]
        return (200, {"instances": instances}) if slugs else (404, {})
    handle = f"{name}/pytorch/{body['instanceSlug']}/{body['versionNumber']}" if "modelSlug" in body else name
    folder = published.get(handle)
    if folder is None:
        return 403, {"code": 403, "message": "No."}
    if method == "GetDatasetMetadata":
        return 200, {"info": {"licenses": [{"name": "CC0-1.0"}]}}
    if method.startswith("Download"):
        return 302, "/get" + shutil.make_archive(root / "archive", "gztar" if "modelSlug" in body else "zip", folder)
    sizes = {str(path.relative_to(folder)): path.stat().st_size for path in sorted(folder.rglob("*.*"))}
    first = int(body.get("pageToken") or 0)
    page = [{"name": name, "size": size, "totalBytes": size} for name, size in sizes.items()][first : first + PAGE]
    token = str(first + PAGE) if first + PAGE < len(sizes) else ""
    return 200, {"files": page, "datasetFiles": page, "nextPageToken": token}


def answer(method, body):
    """Record a request, and return its HTTP status and its answer."""
    asked.append([method, body])
    if method == "GetKernel":
        inputs = plan["notebooks"].get(f"{body['userName']}/{body['kernelSlug']}")
        if inputs is None:
            return 403, {}
        models = [each for each in inputs if each.count("/") == 4]
        metadata = {"modelDataSources": models, "datasetDataSources": [each for each in inputs if each not in models]}
        return 200, {
            "blob": {"source": "1/0", "language": "python", "kernelType": "script", "slug": "x"},
            "metadata": metadata,
        }
    if body.get("ownerSlug", "someone") != "someone":
        return about_weights(method, body)
    if method == "DownloadDataFile":
        return 302, f"/get{competition}/{body['fileName']}"
    if method in ("GetDatasetStatus", "GetDataset") and all(name != "CreateDataset" for name, _ in asked):
        return 403, {}
    if method == "SaveKernel":
        run_kernel(body["text"])
    if method == "ListKernelSessionOutput":
        return 200, {"files": [{"fileName": p.name, "url": f"http://localhost/get{p}"} for p in working.iterdir()]}
    return 200, {
        "GetDatasetStatus": {"status": "READY"},
        "GetDataset": {"currentVersionNumber": 1},
        "StartBlobUpload": {"token": body.get("name"), "createUrl": f"http://localhost/upload/{body.get('name')}"},
        "CreateDataset": {"status": "ok", "url": "x"},
        "SaveKernel": {"versionNumber": 1, "url": "x"},
        "GetKernelSessionStatus": {"status": "COMPLETE"},
        "CreateCodeSubmission": {"ref": 55, "message": "sent"},
        "GetSubmission": {"ref": 55, "status": "COMPLETE", "publicScore": "0.31", "privateScore": "0.35"},
    }.get(method, {})


serve(answer, lambda name, body: (dataset / name).write_bytes(body), lambda path: Path(path[4:]).read_bytes())
for words in plan["commands"]:
    print("$ bihemi", *words, flush=True)
    done = subprocess.run([sys.executable, "-m", "bihemi", *words, "--settings", plan["settings"]], stderr=sys.stdout)
    print("exit code", done.returncode, flush=True)
(root / "asked.json").write_text(json.dumps(asked))
