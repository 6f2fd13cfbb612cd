import contextlib
import io
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

# Two test processes share the machine, and equal thread counts make results equal to the bit.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference():
    """The folder of real recordings, which are not part of the project."""
    folder = os.environ.get("BIHEMI_REFERENCE_DATA")
    if not folder:
        pytest.skip("BIHEMI_REFERENCE_DATA is not set, so there are no real recordings to test on")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cli():
    """Run `bihemi ...` in this process. Returns its .code, .out and .err; `ok=False` expects a failure."""
    from bihemi.cli import main

    def run(*arguments, ok=True):
        out, err, code = io.StringIO(), io.StringIO(), 0
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                main([str(argument) for argument in arguments])
            except SystemExit as stop:
                code = stop.code or 0
        if isinstance(code, str):
            err.write(code + "\n")
            code = 1
        assert (code == 0) == ok, out.getvalue() + err.getvalue()
        return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())

    return run
