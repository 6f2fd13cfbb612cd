"""Runs `bihemi kaggle push` and `submit` against a stand-in for Kaggle, in a private network namespace.

Usage: stand_in.py SETTINGS RECORD. What the server was asked is written to RECORD.
"""

import fcntl
import json
import socket
import struct
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

settings, record = map(Path, sys.argv[1:])
requests, uploads = {}, {}
working = settings.parent / "outputs/submission/rehearsal/working"  # the rehearsal's output stands in for the kernel's


def answer(method, body):
    requests[method] = body
    if method in ("GetDatasetStatus", "GetDataset") and "CreateDataset" not in requests:
        return 403, {"code": 403, "message": "403 Client Error: Forbidden"}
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
        "GetSubmission": {"ref": 55, "status": "COMPLETE", "publicScore": "0.31", "privateScore": "0.35"},
    }.get(method, {})


class Handler(BaseHTTPRequestHandler):
    def reply(self, code, content):
        self.send_response(code)
        self.send_header("Content-Type", "application/json" if code == 200 else "text/plain")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def request_parts(self):
        return self.path.rpartition("/")[2], self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def do_POST(self):
        method, body = self.request_parts()
        code, content = answer(method, json.loads(body or "{}"))
        self.reply(code, json.dumps(content).encode())

    def do_PUT(self):
        name, body = self.request_parts()
        uploads[name] = len(body)
        self.reply(200, b"{}")

    def do_GET(self):
        self.reply(200, (working / self.request_parts()[0]).read_bytes())


assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == [], "not isolated"
with socket.socket() as control:
    fcntl.ioctl(control, 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # SIOCSIFFLAGS: loopback up and running
threading.Thread(target=ThreadingHTTPServer(("127.0.0.1", 80), Handler).serve_forever, daemon=True).start()
for step in (*2 * [["push", "--recipe", "eeg1d-small", "--wait-minutes", "1"]], ["submit"]):
    subprocess.run([sys.executable, "-m", "bihemi", "kaggle", *step, "--settings", settings], check=True)
record.write_text(json.dumps({"requests": requests, "uploads": uploads}))
