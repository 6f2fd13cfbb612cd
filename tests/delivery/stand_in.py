"""Runs `bihemi kaggle push`, `submit` and `scores` against a stand-in for Kaggle, in a private network namespace.

Usage: stand_in.py SETTINGS RECORD. What the server was asked is written to RECORD.
"""

import json
import subprocess
import sys
from pathlib import Path

from tests.delivery.loopback import serve

settings, record = map(Path, sys.argv[1:])
requests = {}
uploads = {}
working = settings.parent / "outputs/submission/rehearsal/working"  # the rehearsal's output stands in for the kernel's


def answer(method, body):
    """Record a request, and return its HTTP status and its answer."""
    requests[method] = body
    if method in ("GetDatasetStatus", "GetDataset") and "CreateDataset" not in requests:
        return 403, {"code": 403, "message": "No."}  # for which the command prints no number
    files = [{"fileName": path.name, "url": f"http://localhost/files/{path.name}"} for path in working.iterdir()]
    return 200, {
        "GetDatasetStatus": {"status": "READY"},
        "GetDataset": {"currentVersionNumber": 1 + ("CreateDatasetVersion" in requests)},
        "StartBlobUpload": {"token": body.get("name"), "createUrl": f"http://localhost/upload/{body.get('name')}"},
        "CreateDataset": {"status": "ok", "url": "x"},
        "CreateDatasetVersion": {"status": "ok", "url": "x"},
        "SaveKernel": {"versionNumber": 4, "url": "x"},
        "GetKernelSessionStatus": {"status": "COMPLETE"},
        "ListKernelSessionOutput": {"files": files},
        "CreateCodeSubmission": {"ref": 55, "message": "sent"},
        "GetSubmission": {"ref": 55, "status": "COMPLETE", "publicScore": "0.31", "privateScore": ""},
        "ListSubmissions": {"submissions": [{"ref": 55, "publicScore": "0.31", "privateScore": "0.35"}]},
    }.get(method, {})


serve(
    answer, lambda name, body: uploads.update({name: len(body)}), lambda path: (working / Path(path).name).read_bytes()
)
push = ["push", "--recipe", "eeg1d-small", "--wait-minutes", "1"]
for step in (push, [*push, "--hours", "8"], ["submit"], ["scores"]):
    subprocess.run([sys.executable, "-m", "bihemi", "kaggle", *step, "--settings", settings], check=True)
record.write_text(json.dumps({"requests": requests, "uploads": uploads}))
