"""The one reader of other people's checkpoints, on files as training loops and downloads leave them."""

import argparse
import collections
import datetime
import enum
import gzip
import os
import pickle
import shutil
import subprocess
import sys
import types
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file

from bihemi.errors import BihemiError, require
from bihemi.storage.checkpoints import read_checkpoint
from bihemi.storage.tensors import read_header, split_choice

RAW = {"body.0.weight": torch.ones(2, 3), "body.1.running_mean": torch.ones(2), "head.bias": torch.arange(6.0)}
AVERAGED = {name: tensor / 2 for name, tensor in RAW.items()}
OPTIMISER = {"state": {0: {"exp_avg": torch.zeros(3), "step": torch.tensor(1.0)}}, "param_groups": [{"lr": 0.1}]}


def under(prefix, tensors=RAW):
    return {prefix + name: tensor for name, tensor in tensors.items()}


def fit(tensors):
    require(RAW.keys() <= tensors.keys(), "it lacks some")
    require(tensors.keys() <= RAW.keys(), "it has extra tensors")
    return tensors


def assert_reads(file, expected, choice=None):
    tensors, note = read_checkpoint(file, fit, 2, choice)
    torch.testing.assert_close(tensors, expected, atol=0, rtol=0)
    return note


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        torch.save(content, tmp_path / "last.pth", **options)
        return tmp_path / "last.pth"

    return save


@pytest.mark.parametrize(
    "content",
    [
        RAW | {"epoch": 3, "step": torch.tensor(9)},
        {"model_state_dict": RAW, "optimizer_state_dict": OPTIMISER, "average_loss": np.float64(1)},
        {"run": {"best": {"net": under("module._orig_mod.")}}},
        {"state_dict": under("model.net."), "optimizer_states": [OPTIMISER], "ema_decay": 0.99},
        {name.replace("body.", "body._orig_mod."): tensor for name, tensor in RAW.items()},
        {name.replace("body.", "body.module."): tensor for name, tensor in RAW.items()},
        under("module.") | {"n_averaged": torch.tensor(4)},
        [RAW, OPTIMISER, 3],
        {name: torch.nn.Parameter(tensor) for name, tensor in RAW.items()},
    ],
)
def test_weights_are_found_under_any_key_and_prefix_without_a_word(saved, content):
    assert assert_reads(saved(content), RAW) == ""


def test_other_layers_are_named_outside_the_prefix_and_refused_within_it(saved):
    note = assert_reads(saved({"state_dict": under("model.") | {"loss.weight": torch.ones(6)}}), RAW)
    assert "passed over state_dict.loss.weight" in note
    with pytest.raises(ValueError, match="extra tensors"):
        read_checkpoint(saved({"state_dict": under("model.", RAW | {"more.weight": torch.ones(6)})}), fit, 2)


class Options(dict):
    pass


class Stage(enum.Enum):
    FIRST = 1


class RunsCode:
    def __init__(self, function, argument):
        self.call = function, (argument,)

    def __reduce__(self):
        return self.call


@pytest.mark.parametrize("is_zip", [True, False])
def test_whatever_lies_beside_the_weights_is_passed_over(saved, is_zip):
    options = Options(rate=0.1, name="a")
    options.note = "an attribute"
    beside = [
        argparse.Namespace(folder=Path("runs"), when=datetime.datetime.now(datetime.UTC)),
        types.SimpleNamespace(folds=range(5), seen={1, 2}, empty=b"", stage=Stage.FIRST, kind=Options),
        {np.int64(1): np.bool_(True), Stage.FIRST: np.array(["a", None]), Path("a"): np.ones((2, 6), np.float16)},
        (np.random.RandomState(0).get_state(), np.random.default_rng(0), torch.__version__),
        (collections.defaultdict(list, loss=[1.0]), collections.deque([1, 2]), options),
        pd.DataFrame({"id": [1, 2], "name": ["a", "b"]}),
    ]
    file = saved(Options(beside=beside, model=RAW), _use_new_zipfile_serialization=is_zip)
    assert assert_reads(file, RAW) == ""


def test_no_code_is_run(saved, tmp_path):
    mark = tmp_path / "ran"
    assert_reads(saved({"model": RAW, "more": RunsCode(exec, f"open({str(mark)!r}, 'w')")}), RAW)
    for content in ({"model": RAW, "more": RunsCode(os.mkdir, str(mark))}, torch.nn.Linear(2, 2)):
        with pytest.raises(BihemiError, match="it holds Python objects.*state_dict alone"):
            read_checkpoint(saved(content), fit, 2)
    assert not mark.exists()


@pytest.mark.parametrize(
    "content",
    [
        {"state_dict_ema": AVERAGED, "state_dict": RAW},
        {"net": RAW, "modelEMA": under("module.", AVERAGED) | {"n_averaged": torch.tensor(2)}},
        {"state_dict": under("ema_model.", AVERAGED) | under("model.")},
        {"model": RAW, "ema": under("online_model.") | under("ema_model.", AVERAGED) | {"initted": torch.tensor(True)}},
        RAW | {"swa": AVERAGED},
    ],
)
def test_raw_weights_are_the_default_and_averaged_ones_can_be_chosen(saved, content):
    note = assert_reads(saved(content), RAW)
    assert "took the weights under" in note and "(averaged)" in note and "::ema" in note
    assert "(averaged);" in assert_reads(saved(content), AVERAGED, "ema")


def test_averages_that_are_alone_partial_or_unreadable_are_said(saved, tmp_path):
    save_file(under("ema.", AVERAGED), tmp_path / "alone")
    assert assert_reads(tmp_path / "alone", AVERAGED) == "took the weights under ema (averaged)"
    parameters = {name: tensor for name, tensor in AVERAGED.items() if "running" not in name}
    assert_reads(saved({"model": RAW, "shadow": parameters}), RAW | parameters, "ema")
    for average in ({"shadow_params": list(AVERAGED.values())}, torch.nn.Linear(2, 2)):
        file = saved({"model": RAW, "ema": average})
        assert "may be averaged (EMA) weights" in assert_reads(file, RAW)
        with pytest.raises(BihemiError, match="no weights for ::ema that fit, only model"):
            read_checkpoint(file, fit, 2, "ema")


def test_of_several_sets_the_usual_one_is_taken_or_the_user_must_choose(saved):
    assert "::best" in assert_reads(saved({"best": AVERAGED, "model": AVERAGED, "state_dict": RAW}), RAW)
    file = saved({"student": RAW, "teacher": under("net.", AVERAGED)})
    with pytest.raises(BihemiError, match=r"several sets .*\(student, teacher.net\)"):
        read_checkpoint(file, fit, 2)
    assert_reads(file, AVERAGED, "teacher")


def test_a_choice_is_split_from_a_name_unless_a_file_has_that_name(tmp_path):
    assert split_choice("C:/a.pth::ema") == ("C:/a.pth", "ema")
    assert split_choice("a.pth::raw") == split_choice("a.pth") == ("a.pth", None)
    (tmp_path / "a::b").touch()
    assert split_choice(str(tmp_path / "a::b")) == (str(tmp_path / "a::b"), None)


def assert_named(file, cause):
    with pytest.raises(BihemiError, match=cause) as raised:
        read_checkpoint(file, fit, 2)
    assert not any(words in str(raised.value) for words in ("not a whole", "delete", "weights_only"))


@pytest.mark.parametrize("is_zip", [True, False])
@pytest.mark.parametrize("protocol", [4, 5])
def test_a_pickle_protocol_that_cannot_be_read_is_named(saved, protocol, is_zip):
    assert_named(saved(RAW, pickle_protocol=protocol, _use_new_zipfile_serialization=is_zip), f"protocol {protocol}")


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_sound_file_in_another_form_is_named(saved, tmp_path):
    file, other = saved(RAW), tmp_path / "other"
    for form in ("zip", "tar", "xztar"):
        assert_named(Path(shutil.make_archive(other, form, tmp_path, file.name)), "unpack it")
    other.write_bytes(gzip.compress(file.read_bytes()))
    assert_named(other, "unpack it")
    other.write_bytes(pickle.dumps({"a": 1}, 2))
    assert_named(other, "bare pickle")
    torch.jit.save(torch.jit.trace(torch.nn.Linear(2, 2), torch.ones(2)), other)
    assert_named(other, "TorchScript")
    with pytest.raises(BihemiError, match="not a bihemi encoder file"):
        read_header(file, "encoder", 1)


def test_an_unpacked_checkpoint_is_named_with_a_remedy_that_works(saved, tmp_path):
    with zipfile.ZipFile(saved(RAW)) as archive:
        archive.extractall(tmp_path / "out")
    for part in ("out", "out/last", "out/last/data.pkl"):
        assert_named(tmp_path / part, "unpacked PyTorch checkpoint.*python -m zipfile -c")
    subprocess.run([sys.executable, "-Sm", "zipfile", "-c", "again.pth", "out/last"], cwd=tmp_path, check=True)
    assert_reads(tmp_path / "again.pth", RAW)


@pytest.mark.parametrize("is_zip", [True, False])
def test_a_cut_file_is_called_so_without_pytorchs_advice(saved, is_zip):
    file = saved({"model": RAW, "loss": np.float32(1)}, _use_new_zipfile_serialization=is_zip)
    content = file.read_bytes()
    for length in range(20, len(content), 37):
        file.write_bytes(content[:length])
        with pytest.raises(BihemiError, match="not a whole weights file") as raised:
            read_checkpoint(file, fit, 2)
        assert "weights_only" not in str(raised.value)
