"""The package as a user gets it from a wheel: away from the checkout, with its recipes, template and kernel."""

import os
import subprocess
import sys
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.helpers import ROOT


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        shipped = set(archive.namelist())
    assert {path.relative_to(ROOT / "src").as_posix() for path in (ROOT / "src").rglob("*.toml")} <= shipped
    code = (
        "import os, bihemi.cli; print(bihemi.__file__)\n"
        "os.cpu_count = lambda: 1\n"  # workers would take longer to start than to work
        "bihemi.cli.main(['demo', '--quick', '--eegs', '15', '--epochs', '1'])"
    )
    environment = os.environ | {"PYTHONPATH": f"{tmp_path / 'site'}{os.pathsep}{os.environ['PYTHONPATH']}"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert all(words in done.stdout for words in ("24 valid rows", "ensemble", "class prior"))
    assert "folds missing" not in done.stderr
    assert "only 1 of the 5 folds" in done.stderr
    assert (tmp_path / "outputs/demo-quick/logs/report.html").exists()
