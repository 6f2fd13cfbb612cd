"""VIPEEGNet's Keras files. The quick tests write the layout themselves, for a small trunk."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import polars as pl
import pytest
import torch

from bihemi.errors import BihemiError
from bihemi.hms.adoption.checkpoints import network_from_checkpoint
from bihemi.hms.members.member import find_members
from bihemi.hms.members.network import build_network
from bihemi.hms.prediction.submission import check_submission
from bihemi.hms.recipe import load_recipe
from tests.helpers import errors, make_project

SMALL = "model.trunk=test_efficientnet"
BIAS = "layers/dense/vars/1"


@pytest.fixture(scope="module")
def recipe():
    return load_recipe("vipeegnet", [SMALL])


@pytest.fixture(scope="module")
def weights(recipe):
    """No two are alike, so that none can be exchanged or transposed unnoticed."""
    tensors, generator = build_network(recipe).state_dict(), torch.Generator().manual_seed(0)
    return {name: torch.rand(each.shape, generator=generator) for name, each in tensors.items() if each.ndim}


def as_keras_stores(weights):
    stored = {
        "layers/time_distributed/layer/vars/0": torch.einsum("oit->tio", weights["filters"]),
        "layers/dense/vars/0": weights["head.weight"].T,
        BIAS: weights["head.bias"],
    }
    layers, counts = {}, Counter()
    for name, tensor in weights.items():
        if name.startswith("trunk."):
            layers.setdefault(name.rpartition(".")[0], []).append(tensor)
    for name, (first, *others) in layers.items():
        if first.ndim == 1:
            kind = "batch_normalization"
        elif name.endswith("conv_dw"):
            kind, first = "depthwise_conv2d", torch.einsum("oihw->hwoi", first)
        else:
            kind, first = "conv2d", torch.einsum("oihw->hwio", first)
        group = f"layers/functional/layers/{kind}_{counts[kind]}".removesuffix("_0")
        counts[kind] += 1
        stored |= {f"{group}/vars/{number}": tensor for number, tensor in enumerate([first, *others])}
    assert counts["conv2d"] > 10  # so that an alphabetical order would be wrong
    return {name: tensor.numpy() for name, tensor in stored.items()}


def write(path, datasets, **options):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **options)
        file.create_group("layers/dropout/vars")
        file["optimizer/vars/0"] = 1200
    return path


@pytest.fixture
def file(tmp_path, weights):
    return write(tmp_path / "fold0.weights.h5", as_keras_stores(weights))


def assert_has(network, weights):
    torch.testing.assert_close({name: network.state_dict()[name] for name in weights}, weights, atol=0, rtol=0)


def test_import_weights_knows_the_file_by_its_content(file, weights, project, cli):
    settings, file = project(), file.rename(file.with_name("Zo\u00eb [1].pth"))
    cli("import-weights", file, "--recipe", "vipeegnet", "--set", SMALL, "--settings", settings.file)
    assert_has(find_members(settings.model_dir)[0].load(), weights)
    (line,) = errors(cli("import-weights", file, "--recipe", "eeg1d-small", "--settings", settings.file, ok=False))
    assert "only vipeegnet" in line and "--recipe" in line


def test_however_it_was_saved(file, recipe, weights):
    stored = as_keras_stores(weights)
    write(file, {name.replace("layers/", "layers\\"): values for name, values in stored.items()})
    assert_has(network_from_checkpoint(file, recipe), weights)
    write(file, stored, dtype=">f8", compression="gzip")
    assert_has(network_from_checkpoint(file, recipe), weights)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("layers/time_distributed_1/layer/vars/0", np.ones((32, 1)), "unused: layers/time_distributed_1"),
        ("layers/functional/layers/conv2d/vars/1", np.ones(16), "unused: layers/functional/layers/conv2d/vars/1"),
        ("vars/0", np.ones(1), "unused: vars/0"),
        (BIAS, None, f"lacks {BIAS}"),
        (BIAS, np.ones(5), f"other shapes for {BIAS}"),
        (BIAS, np.ones(6, int), "floating-point"),
        (BIAS, np.full(6, np.nan), "non-finite"),
    ],
)
def test_other_layers_or_values_are_refused(file, recipe, name, values, cause):
    with h5py.File(file, "r+") as opened:
        opened.pop(name, None)
        if values is not None:
            opened[name] = values
    with pytest.raises(BihemiError, match=f"fold0.weights.h5: .*{cause}"):
        network_from_checkpoint(file, recipe)


@pytest.mark.parametrize("kind", ["link", "link to a group", "soft link", "storage", "virtual"])
def test_a_file_that_points_elsewhere_is_refused(file, recipe, kind):
    other, raw = shutil.copy(file, file.with_name("other.h5")), file.with_name("raw")
    raw.write_bytes(np.ones(6, "f4").tobytes())
    with h5py.File(file, "r+") as opened:
        del opened[BIAS]
        if kind == "link":
            opened[BIAS] = h5py.ExternalLink(other, BIAS)
        elif kind == "link to a group":
            del opened["layers"]
            opened["layers"] = h5py.ExternalLink(other, "layers")
        elif kind == "soft link":
            opened[BIAS] = h5py.SoftLink("/optimizer/vars/0")
        elif kind == "storage":
            opened.create_dataset(BIAS, (6,), "f4", external=[(raw, 0, 24)])
        else:
            layout = h5py.VirtualLayout((6,), "f4")
            layout[:] = h5py.VirtualSource(other, BIAS, (6,))
            opened.create_virtual_dataset(BIAS, layout)
    with pytest.raises(BihemiError, match="fold0.weights.h5: layers.* is a link or has external storage"):
        network_from_checkpoint(file, recipe)


def test_a_damaged_file_is_refused(file, recipe):
    content = file.read_bytes()
    half = len(content) // 2
    with h5py.File(file, "r+") as opened:
        del opened[BIAS]
        opened.create_dataset(BIAS, (6,), "f4")
    never_written = file.read_bytes()
    for damaged in (
        content[:8],
        content[:half],
        content[:-1],
        content[:half].ljust(len(content), b"\0"),
        never_written,
    ):
        file.write_bytes(damaged)
        with pytest.raises(BihemiError, match="fold0.weights.h5: not a whole Keras file"):
            network_from_checkpoint(file, recipe)


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_keras_archive_gives_its_weights(file, weights, recipe, method):
    whole = file.with_name("fold0.keras")
    with zipfile.ZipFile(whole, "w", method) as archive:
        archive.writestr("config.json", "{}")
        archive.write(file, "model.weights.h5")
    assert_has(network_from_checkpoint(whole, recipe), weights)
    with pytest.raises(BihemiError, match="leave out ::ema"):
        network_from_checkpoint(whole, recipe, "ema")


def test_another_kind_of_hdf5_file_is_refused(file, recipe):
    write(file, {"model_weights/dense/dense/bias:0": np.ones(6)})  # as Keras 2 saves a whole model
    with pytest.raises(BihemiError, match="no layers as Keras 3 saves them"):
        network_from_checkpoint(file, recipe)


@pytest.mark.slow
@pytest.mark.skipif(importlib.util.find_spec("keras") is None, reason="Keras comes with the dev extra")
def test_a_file_that_keras_wrote_predicts_as_keras_does(simulated, tmp_path, cli):
    # The script fits its statistics to four recordings. On a far louder fifth, rounding alone changes Keras's answer.
    settings, rows = make_project(tmp_path, "raw"), pl.read_csv(simulated / "test.csv").head(4)
    script, eegs = Path(__file__).with_name("keras_vipeegnet.py"), settings.raw_data_dir / "test_eegs"
    eegs.mkdir(parents=True)
    rows.write_csv(settings.raw_data_dir / "test.csv")
    for eeg_id in rows["eeg_id"]:
        shutil.copy(simulated / f"test_eegs/{eeg_id}.parquet", eegs)
    environment = os.environ | {"KERAS_BACKEND": "torch", "KERAS_HOME": str(tmp_path / "keras")}
    subprocess.run([sys.executable, script, tmp_path / "download", eegs, "1"], env=environment, check=True)
    file = tmp_path / "download/fold0_stage2.weights.h5"
    cli("import-weights", file, "--recipe", "vipeegnet", "--settings", settings.file)
    cli("predict", "--settings", settings.file)
    by_eeg = json.loads((tmp_path / "keras_probabilities.json").read_text())
    expected = [by_eeg[str(eeg_id)] for eeg_id in rows["eeg_id"]]
    np.testing.assert_allclose(
        check_submission(settings.submission_dir / "submission.csv"), expected, atol=1e-3, rtol=0
    )
