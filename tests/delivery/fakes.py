"""Put a fake `kaggle` executable in the place of the real one."""

import os
import sys
from types import SimpleNamespace

from bihemi.delivery.laptop import command, polling


def install(home, script, monkeypatch):
    """Put `script` first on PATH as `kaggle`. Pauses between polls pass at once, and the longest count tenfold."""
    clock = SimpleNamespace(now=0.0)
    home.mkdir()
    (home / "kaggle").write_text(f"#!{sys.executable} -S\n{script}")
    (home / "kaggle").chmod(0o755)
    (home / "calls").touch()
    monkeypatch.setenv("PATH", f"{home}{os.pathsep}{os.environ['PATH']}")

    def sleep(seconds):
        clock.now += seconds * (10 if seconds == 30 else 1)

    monkeypatch.setattr(polling, "time", SimpleNamespace(monotonic=lambda: clock.now, sleep=sleep))
    assert command.find_executable() == str(home / "kaggle")
    return home
