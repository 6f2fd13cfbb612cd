"""The real `kaggle` command, with no network but loopback, an empty home and dummy credentials."""

import json
from pathlib import Path

import pytest

from bihemi.delivery.names import COMPETITION
from bihemi.hms.members.member import find_members
from tests.delivery.loopback import run_isolated


@pytest.mark.slow
def test_push_and_submit_through_the_real_command(trained, tmp_path):
    settings = trained()
    printed = run_isolated(Path(__file__).with_name("stand_in.py"), tmp_path, settings.file, tmp_path / "seen")
    after_submit, after_scores = [line for line in printed.splitlines() if " scored " in line]
    assert "0.3100" in after_submit and "0.3500" not in after_submit
    assert "0.3100   0.3500" in after_scores  # the private score came late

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


@pytest.mark.slow
def test_training_through_the_real_command(project, simulated, tmp_path):
    settings = project(tmp_path / "raw")
    script = Path(__file__).with_name("training_stand_in.py")
    printed = run_isolated(script, tmp_path, settings.file, simulated, tmp_path / "kaggle")
    assert (settings.raw_data_dir / "train.csv").read_bytes() == (simulated / "train.csv").read_bytes()
    assert len(list(settings.raw_data_dir.glob("test_*/*.parquet"))) == 2
    (member,) = find_members(settings.model_dir)
    assert member.oof_path.exists()
    (run,) = json.loads((settings.submission_dir / "training/runs.json").read_text())["runs"]
    for said in ("refuses your login", "epoch 1/1", "finished: 1 of 1", f"the latest run is {run}"):
        assert said in printed

    requests = json.loads((tmp_path / "kaggle/seen").read_text())
    (dataset,) = requests["CreateDataset"]
    (kernel,) = requests["SaveKernel"]
    (output,) = requests["ListKernelSessionOutput"]
    assert (dataset["isPrivate"], kernel["isPrivate"], kernel["enableInternet"]) == (True, True, False)
    assert (kernel["slug"], kernel["machineShape"]) == ("someone/bihemi-training", "NvidiaTeslaT4")
    assert kernel["sessionTimeoutSeconds"] == 1.75 * 3600  # what the quota has left, less a push's minutes
    assert kernel["datasetDataSources"] == ["someone/bihemi-training-jobs"]
    assert kernel["competitionDataSources"] == [COMPETITION]
    assert output["versionLabel"] == "v1"
