"""The real `kaggle` command, with no network but loopback, an empty home and dummy credentials."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bihemi.delivery.names import COMPETITION


def test_push_and_submit_through_the_real_command(trained, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode:
        pytest.skip("this user may not create a network namespace")
    settings = trained()
    (tmp_path / "home").mkdir()
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PATH": str(Path(sys.executable).parent)}
    environment |= {"KAGGLE_API_ENVIRONMENT": "LOCALHOST", "KAGGLE_USERNAME": "someone", "KAGGLE_KEY": "dummy-key"}
    command = [
        shutil.which("unshare"),
        "-n",
        sys.executable,
        Path(__file__).with_name("stand_in.py"),
        settings.file,
        tmp_path / "seen",
    ]
    done = subprocess.run(
        command, env=environment | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "public 0.31, private 0.35" in done.stdout
    assert "dummy-key" not in done.stdout + done.stderr

    requests, uploads = json.loads((tmp_path / "seen").read_text()).values()
    files = [path for path in (settings.submission_dir / "bundle").iterdir() if path.name != "dataset-metadata.json"]
    assert uploads == {path.name: path.stat().st_size for path in files}
    assert requests["CreateDataset"]["isPrivate"] is True
    assert len(requests["CreateDatasetVersion"]["body"]["files"]) == len(files)
    kernel = requests["SaveKernel"]
    assert (kernel["isPrivate"], kernel["enableInternet"], kernel["machineShape"]) == (True, False, "NvidiaTeslaT4")
    assert (kernel["datasetDataSources"], kernel["competitionDataSources"]) == (
        ["someone/bihemi-members"],
        [COMPETITION],
    )
    assert kernel["text"] == (settings.submission_dir / "kernel/inference.py").read_text()
    assert (requests["CreateCodeSubmission"]["kernelVersion"], requests["CreateCodeSubmission"]["fileName"]) == (
        4,
        "submission.csv",
    )
