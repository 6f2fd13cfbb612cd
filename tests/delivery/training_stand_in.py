"""Runs `bihemi kaggle download --small` and `train` against a stand-in that really runs the kernel.

Usage: training_stand_in.py SETTINGS COMPETITION ROOT. What the server was asked is written to ROOT/seen. The wait
meets an expired login.
"""

import json
import sys
from pathlib import Path

from bihemi.cli import main
from bihemi.delivery.laptop import rehearsal
from bihemi.delivery.laptop.account import latest_run
from bihemi.delivery.names import COMPETITION, Purpose
from tests.delivery.loopback import serve

TRAINING = Purpose("training", "bihemi")
settings, competition, root = map(Path, sys.argv[1:])
requests = {}
statuses = [401, "RUNNING"]  # and COMPLETE from then on
lines = []  # of the kernel's log
dataset = root / "input/datasets/someone" / TRAINING.dataset
working = root / "working"
(root / "input").mkdir(parents=True)
(root / "input" / COMPETITION).symlink_to(competition)
(root / "test.csv").write_text("\n".join((competition / "test.csv").read_text().splitlines()[:2]))  # as on Kaggle


def run_kernel(script):
    """Run the pushed script in the sandbox, on what has been uploaded."""
    working.mkdir()
    (root / "script.py").write_text(script)
    rehearsal._run_script(root / "script.py", root, str(root), None)


def answer(method, body):
    """Record a request, and return its HTTP status and its answer."""
    requests.setdefault(method, []).append(body)
    pushes = requests.get("SaveKernel", [])
    if method in ("GetDatasetStatus", "GetDataset") and "CreateDataset" not in requests:
        return 403, {}
    if method in ("GetKernel", "GetKernelSessionStatus") and not pushes:
        return 403, {}
    if method == "DownloadDataFile":
        return 302, f"/get{root if body['fileName'] == 'test.csv' else competition}/{body['fileName']}"
    if method == "SaveKernel":
        run_kernel(body["text"])
        return 200, {"versionNumber": 1, "url": "x"}
    if method == "GetKernel":
        blob = {"source": pushes[-1]["text"], "language": "python", "kernelType": "script", "slug": TRAINING.kernel}
        return 200, {"blob": blob}
    if method == "GetKernelSessionStatus":
        status = statuses.pop(0) if statuses else "COMPLETE"
        return (401, {}) if status == 401 else (200, {"status": status})
    if method == "ListKernelSessionOutput":
        return 200, {"files": [{"fileName": p.name, "url": f"http://localhost/get{p}"} for p in working.iterdir()]}
    quota = {"timeUsed": "100800s", "totalTimeAllowed": "108000s"}
    return 200, {
        "GetAcceleratorQuotaStatistics": {"gpuQuota": quota, "quotaRefreshTime": "2031-01-04T00:00:00Z"},
        "GetDatasetStatus": {"status": "READY"},
        "GetDataset": {"currentVersionNumber": 1},
        "StartBlobUpload": {"token": body.get("name"), "createUrl": f"http://localhost/upload/{body.get('name')}"},
        "CreateDataset": {"status": "ok", "url": "x"},
    }.get(method, {})


def store(name, content):
    """Keep an uploaded file where the kernel will find it."""
    dataset.mkdir(parents=True, exist_ok=True)
    (dataset / name).write_bytes(content)


def fetch(path):
    """Return the kernel's log or the file that this address names."""
    if "/logs/stream/" in path:
        return json.dumps([{"data": line} for line in lines]).encode()
    return Path(path.removeprefix("/get")).read_bytes()


rehearsal.log.info = lambda _, line: lines.append(line)  # so that they can be seen only by way of `kernels logs`
serve(answer, store, fetch)
train = ["train", "--recipe", "eeg1d-small", "--folds", "0", "--epochs", "1", "--hours", "11"]
for step in (["download", "--small"], train):
    try:
        main(["kaggle", *step, "--settings", str(settings)])
    except SystemExit as stop:
        assert not stop.code, stop.code
print("the latest run is", latest_run(f"someone/{TRAINING.kernel}"))  # as is asked after a push without an answer
(root / "seen").write_text(json.dumps(requests))
