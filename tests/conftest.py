import contextlib
import io
import os
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

# Two test processes share the machine, and equal thread counts make results equal to the bit.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"

STARTUP = Path(__file__).parent / "startup/sitecustomize.py"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(STARTUP.parent), os.environ.get("PYTHONPATH")]))
runpy.run_path(STARTUP)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def quick_kernels(tmp_path_factory):
    """A kernel's sandbox takes the place of our sitecustomize. Commands in processes of their own get the plain one."""
    from bihemi.delivery.laptop import rehearsal

    cache = str(tmp_path_factory.mktemp("numba"))
    rehearsal.SANDBOX += STARTUP.read_text() + (
        f"import os; sys.path.append({str(STARTUP.parent)!r})\n"
        f"os.environ.update(NUMBA_CACHE_DIR={cache!r}, NUMBA_CACHE_LOCATOR_CLASSES='shared_cache.Locator')\n"
    )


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


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A small simulated competition. Read only: `project(copy=True)` gives one to damage."""
    from bihemi.hms.simulator.dataset import simulate

    folder = tmp_path_factory.mktemp("simulated")
    simulate(folder, 24, seed=3)
    return folder


@pytest.fixture
def project(tmp_path, simulated):
    """Makes settings in a folder of this test's own, whose name has a space, an accent and brackets."""
    from tests.helpers import make_project

    def make(raw=simulated, *, copy=False, name="Zo\u00eb [1]"):
        return make_project(tmp_path / name, raw, copy=copy)

    return make


@pytest.fixture(scope="session")
def trained_once(tmp_path_factory, simulated, cli):
    from tests.helpers import make_project

    settings = make_project(tmp_path_factory.mktemp("trained"), simulated)
    recipes = ["--recipe", "eeg1d-small", "--recipe", "canvas2d-small", "--recipe", "rawimage-small"]
    cli("train", *recipes, "--folds", "0,1", "--epochs", 2, "--settings", settings.file)
    return settings


@pytest.fixture
def trained(project, trained_once):
    """Like `project`, with two folds each of a 1D, a 2D and a wide-band recipe."""

    def make(*arguments, **options):
        settings = project(*arguments, **options)
        shutil.copytree(trained_once.model_dir, settings.model_dir)
        shutil.copytree(trained_once.logs_dir, settings.logs_dir)
        return settings

    return make


@pytest.fixture
def half_by_default(monkeypatch):
    """`precision = "auto"` means on this CPU what it means on a T4."""
    monkeypatch.setattr("bihemi.training.devices._automatic_precisions", lambda device: ["fp16", "fp32"])
