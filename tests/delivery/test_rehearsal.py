"""The bundle, and its kernel when that is run offline on this computer."""

import ast
import json
import os
import platform
import signal
import subprocess
import sys

import numpy as np
import pytest

import bihemi
from bihemi.delivery import names
from bihemi.delivery.laptop import metadata, rehearsal
from bihemi.delivery.laptop.bundle import make_bundle
from bihemi.delivery.versions import IMAGE_VERSIONS
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.submission import check_submission
from tests.helpers import ROOT, errors, start, wait_for

FOR_VENDORS_FORMATS = ("mne", "antio", "pymatreader")  # a kernel reads only parquet
FOR_RECIPE_FILES = "pydantic"  # only `training.recipes.validate` imports it, and a kernel reads no recipe file


def rehearsed(settings):
    """Return the probabilities that the last rehearsal wrote."""
    return check_submission(settings.submission_dir / "rehearsal/working/submission.csv")


def test_the_kernel_equals_predict_on_real_files(reference, trained, cli):
    settings = trained(reference / "hms")
    cli("predict", "--settings", settings.file)
    assert "peak memory" in cli("kaggle", "rehearse", "--layout", "flat", "--settings", settings.file).out
    np.testing.assert_allclose(
        rehearsed(settings), check_submission(settings.submission_dir / "submission.csv"), atol=1e-5
    )


def test_broken_files_get_the_prior_and_are_counted(trained, cli):
    settings = trained()
    cli("blend", "--settings", settings.file)
    result = cli("kaggle", "rehearse", "--rows", 30, "--layout", "owner", "--settings", settings.file)
    assert "4 of 30 recordings are unreadable" in result.err
    assert np.isclose(rehearsed(settings), select_ensemble(settings.model_dir).prior).all(axis=1).sum() == 4


@pytest.mark.slow
def test_killed_midway_it_leaves_a_valid_file(trained):
    settings = trained()
    working = settings.submission_dir / "rehearsal/working"
    with start("kaggle", "rehearse", "--rows", 150, "--settings", settings.file, start_new_session=True) as process:
        wait_for((working / "submission.csv").exists, process)
        os.killpg(process.pid, signal.SIGKILL)
    assert not (working / names.SUMMARY_FILE).exists()
    assert len(rehearsed(settings)) == 150


def test_the_bundle_is_flat_private_offline_and_loads(trained, cli, monkeypatch):
    monkeypatch.setenv("KAGGLE_KEY", "s3cr3t-k3y")
    settings = trained()
    cli("kaggle", "bundle", "--recipe", "eeg1d-small", "--hours", 2, "--settings", settings.file)
    assert make_bundle(settings, "someone", ["canvas2d-small", "eeg1d-small"], 0.01).manifest["hours"] == 0.01
    made = make_bundle(settings, "someone")
    assert (made.manifest["hours"], len(made.manifest["members"])) == (2, 2)
    assert {path.suffix for path in made.dataset_dir.iterdir()} == {".json", ".safetensors"}
    assert not any(b"s3cr3t" in path.read_bytes() for path in (*made.dataset_dir.iterdir(), *made.kernel_dir.iterdir()))
    assert "eeg1d-small" in repr(bihemi.load_ensemble(made.dataset_dir))

    file = made.kernel_dir / metadata.KERNEL_FILE
    kernel = json.loads(file.read_text())
    assert (kernel["id"], kernel["dataset_sources"]) == ("someone/bihemi-inference", ["someone/bihemi-members"])
    wrong = {
        "enable_internet": True,
        "is_private": False,
        "machine_shape": "P100",
        "title": "other_name",
        "code_file": "x",
    }
    for key, value in (wrong | {"dataset_sources": [], "competition_sources": []}).items():
        file.write_text(json.dumps(kernel | {key: value}))
        with pytest.raises(bihemi.BihemiError, match="kernel-metadata.json"):
            metadata.check_metadata(made.dataset_dir, made.kernel_dir)
    (made.dataset_dir / "kaggle.json").write_text("{}")
    assert "would be uploaded" in errors(cli("kaggle", "push", "--dry-run", "--settings", settings.file, ok=False))[0]


@pytest.mark.parametrize("damage", ["member", "code", "missing"])
def test_a_damaged_bundle_fails_loudly(trained, cli, damage):
    settings = trained()
    folder = make_bundle(settings, "someone").dataset_dir
    victim = folder / "code.json" if damage == "code" else next(folder.glob("*.safetensors"))
    if damage == "missing":
        victim.unlink()
    else:
        victim.write_bytes(victim.read_bytes()[:-1] + b"~")
    (line,) = errors(cli("kaggle", "rehearse", "--settings", settings.file, ok=False))
    assert "damaged or wrong bundle" in line
    assert victim.name in line


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("import socket; socket.socket()", "no internet"),
        ("import pydantic", "pydantic"),
        ("BUNDLE_ID = 'older'", "made for older"),
        ("(ROOT / 'input' / 'note').touch(); sys.exit()", "read-only on Kaggle"),
        ("import bihemi", "not the bundle's"),
    ],
)
def test_the_rehearsal_catches_a_misbehaving_kernel(trained, change, message):
    settings = trained()
    made = make_bundle(settings, "someone", ["eeg1d-small"])
    script = made.kernel_dir / "inference.py"
    script.write_text(script.read_text().replace("\ndef find_mount", f"\n{change}\ndef find_mount"))
    with pytest.raises(bihemi.BihemiError, match=message):
        rehearsal.rehearse(settings, made)


@pytest.fixture(scope="module")
def loaded():
    """Return the files that the predicting kernel or any model loads, and then those with the training kernel's."""
    show = "print(json.dumps([m.__file__ for name, m in sys.modules.items() if name.startswith('bihemi')]))\n"
    code = (
        "import json, sys, bihemi.delivery.kernel.inference, bihemi.models.network as n\n"
        "import bihemi.delivery.kernel.measuring_process\n"
        "from bihemi.dsp import biquad, quality\n"
        "import bihemi.hms.inputs.bipolar.cutting, bihemi.hms.inputs.electrodes.cutting\n"
        f"[n.network_module(name) for name in n.network_names()]\n{show}"
        f"import bihemi.delivery.kernel.training, bihemi.hms.learning.trial.trying\n{show}"
    )
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.splitlines()
    return [json.loads(line) for line in lines]


def imports_in(files):
    """Return the other packages that these files and the script import, even inside a function."""
    imported = set()
    for file in [*files, ROOT / "kernels/inference/inference.py"]:
        for node in ast.walk(ast.parse(open(file).read())):  # noqa: PTH123
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported.add((getattr(node, "module", None) or node.names[0].name).partition(".")[0])
    return imported - sys.stdlib_module_names - {"bihemi", "torch", "pandas"}


def test_the_kernels_path_imports_only_what_the_image_has(loaded):
    never_reached = {*FOR_VENDORS_FORMATS, FOR_RECIPE_FILES, "filelock"}  # the last is for locks against rival runs
    assert imports_in(loaded[0]) - never_reached == {"tqdm", *IMAGE_VERSIONS}  # timm requires tqdm


def test_the_training_kernels_path_imports_only_what_the_image_has(loaded):
    never_reached = {*FOR_VENDORS_FORMATS, FOR_RECIPE_FILES, "joblib", "distributed"}  # the other two schedulers
    imported = imports_in(loaded[1])
    assert imported - never_reached == {"filelock", "tqdm", *IMAGE_VERSIONS}  # torch and timm require the two


def test_versions_are_those_on_the_path_and_torch_is_not_imported_for_them(tmp_path):
    (tmp_path / "timm-0.1.dist-info").mkdir()
    (tmp_path / "timm-0.1.dist-info/METADATA").write_text("Name: timm\nVersion: 0.1\n")
    code = (
        "import pathlib, sys, bihemi.delivery.kernel.training as kernel\n"
        "kernel.Output(pathlib.Path(), 'id', 0)\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    versions = json.loads((tmp_path / names.SUMMARY_FILE).read_text())["versions"]
    assert versions.keys() == {"python", "torch", *IMAGE_VERSIONS}
    assert (versions["timm"], versions["numpy"]) == ("0.1", np.__version__)


def test_the_sandbox_holds_the_processes_that_a_kernel_starts(tmp_path):
    (tmp_path / "working").mkdir()
    (tmp_path / "kernel.py").write_text(
        "import multiprocessing\n"
        "if __name__ == '__main__':\n"
        "    multiprocessing.get_context('spawn').Pool(1).apply(__import__, ['joblib'])"
    )
    with pytest.raises(bihemi.BihemiError, match="import of joblib halted"):
        rehearsal._run_script(tmp_path / "kernel.py", tmp_path, str(tmp_path), None)


@pytest.mark.slow
def test_the_training_kernel_is_rehearsed_without_any_data(project, cli, tmp_path):
    settings = project(tmp_path / "nothing")
    recipe = ["--recipe", "rawimage-small", "--set", "loader_workers=1"]  # workers, as on a GPU
    result = cli("kaggle", "rehearse", "--training", *recipe, "--layout", "flat", "--settings", settings.file)
    assert "fetched and loaded: a member of rawimage-small" in result.out
    assert f"libraries: python {platform.python_version()}, torch " in result.out
    assert "epoch 1/" in result.err and "kaggle train --recipe=rawimage-small --set=loader_workers=1" in result.err
    assert not settings.model_dir.exists() and not settings.clean_data_dir.exists()
    assert "--rows" in errors(cli("kaggle", "rehearse", "--training", "--rows", 9, ok=False))[0]


def test_the_script_and_the_package_agree_on_names():
    script = (ROOT / "kernels/inference/inference.py").read_text()
    assert (
        f'COMPETITION = "{names.COMPETITION}"' in script
        and f'DATASET = "{names.Purpose("inference", "bihemi").dataset}"' in script
    )
