"""A server where the real `kaggle` command looks for one when it is told LOCALHOST, in a private network namespace."""

import fcntl
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def serve(answer, store, fetch):
    """Start the server in a thread.

    `answer(method, body)` gives a code and JSON, or 302 and a path. `store` takes uploads, and `fetch` answers GETs.
    """

    class Handler(BaseHTTPRequestHandler):
        def reply(self, code, content, **headers):
            self.send_response(code)
            is_json = self.command == "POST" and (code == 200 or b'"code"' in content)
            headers |= {"Content-Type": "application/json" if is_json else "text/plain"}
            for name, value in (headers | {"Content-Length": len(content)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        def request_parts(self):
            return self.path.rpartition("/")[2], self.rfile.read(int(self.headers.get("Content-Length", 0)))

        def do_POST(self):
            method, body = self.request_parts()
            code, content = answer(method, json.loads(body or "{}"))
            headers = {"Location": content} if code == 302 else {}
            self.reply(code, json.dumps(content).encode(), **headers)

        def do_PUT(self):
            store(*self.request_parts())
            self.reply(200, b"{}")

        def do_GET(self):
            self.reply(200, fetch(self.path))

        def log_message(self, *arguments):
            pass

    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == [], "not isolated"
    with socket.socket() as control:
        fcntl.ioctl(control, 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # SIOCSIFFLAGS: loopback up and running
    threading.Thread(target=ThreadingHTTPServer(("127.0.0.1", 80), Handler).serve_forever, daemon=True).start()


def run_isolated(script, folder, *arguments):
    """Run a script with no network but loopback, an empty home and dummy credentials. Return what it printed."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode:
        pytest.skip("this user may not create a network namespace")
    (folder / "home").mkdir()
    environment = {"HOME": str(folder / "home"), "TMPDIR": str(folder), "PATH": str(Path(sys.executable).parent)}
    environment |= {"KAGGLE_API_ENVIRONMENT": "LOCALHOST", "KAGGLE_USERNAME": "someone", "KAGGLE_KEY": "dummy-key"}
    environment |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join([str(ROOT / "src"), str(ROOT)])}
    command = [shutil.which("unshare"), "-n", sys.executable, script, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "dummy-key" not in done.stdout + done.stderr
    return done.stdout + done.stderr
