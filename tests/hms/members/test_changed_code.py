"""Code that has changed under stored work is noticed by its behaviour, and nothing else raises an alarm."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import bihemi
from bihemi.delivery.laptop import rehearsal
from bihemi.dsp import conditioning, gaps, quality
from bihemi.dsp.conditioning import Preprocessing
from bihemi.hms.data import cache
from bihemi.hms.data.labels import read_test, read_train
from bihemi.hms.inputs import clips, context, cut_windows
from bihemi.hms.inputs.clips import View
from bihemi.hms.inputs.electrodes import cutting
from bihemi.hms.learning import job
from bihemi.hms.members import changed_code, network
from bihemi.hms.members.changed_code import code_change
from bihemi.hms.members.member import Member, find_members, member_name, member_path
from bihemi.hms.members.network import build_network, run_probes
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.row_windows import RowWindows
from bihemi.hms.recipe import load_recipe
from bihemi.models.hemispheric import eeg1d
from bihemi.storage.tensors import read_header, read_tensors, write_tensors
from tests.helpers import errors, weights_by_member
from tests.hms.tiny_network import TinyNetwork, tiny_network_for

CHANGED = "its code has changed"


@pytest.fixture
def run(trained, cli):
    def command(*words, ok=True):
        return cli(*words, "--settings", command.settings.file, ok=ok)

    command.settings = trained()
    command.train = lambda *words, recipe="eeg1d-small": command("train", f"--recipe={recipe}", "--epochs=2", *words)
    return command


def change_an_activation(monkeypatch):
    build = eeg1d.Network.__init__

    def with_tanh(self, config):
        build(self, config)
        self.head.mlp[2].forward = nn.Tanh().forward

    monkeypatch.setattr(eeg1d.Network, "__init__", with_tanh)


def change_the_quality(monkeypatch):
    rate = quality.quality_factor
    monkeypatch.setattr(quality, "quality_factor", lambda *given: rate(*given) ** 3)


def change_the_context(monkeypatch):
    monkeypatch.setattr(context, "_SPREAD_DECIBELS", 10)


def groups_of(settings, name="eeg1d-small"):
    return sorted({member.group for member in find_members(settings.model_dir) if member.recipe.name == name})


@pytest.mark.parametrize("change", [change_an_activation, change_the_quality])
def test_train_trains_again_beside_the_old_members_which_count_again_when_the_code_is_restored(run, change, tmp_path):
    before, (old,) = weights_by_member(run.settings.model_dir), groups_of(run.settings)
    (tmp_path / "copy.toml").write_text('extends = "eeg1d-small"')
    with pytest.MonkeyPatch.context() as patch:
        change(patch)
        copied = run.train("--folds=1", recipe=tmp_path / "copy.toml")
        assert "epoch 2/2" in copied.err and "its weights are those of" not in copied.err
        first, second = run.train("--folds=0"), run.train("--folds=0")
        assert CHANGED in first.err and "epoch 2/2" in first.err and "already trained" in second.err
        assert groups_of(run.settings) == [old, f"{old}02"]
        assert f"{old}02 (1 member" in run("predict", "--recipe=eeg1d-small").out
    assert before.items() < weights_by_member(run.settings.model_dir).items()
    assert f"{old}/fold0-seed0: already trained" in run.train("--folds=0").err


def test_the_commands_leave_it_out_or_stop(run, monkeypatch):
    file = min(run.settings.raw_data_dir.glob("test_eegs/*"))
    commands = [["predict"], ["classify", file], ["kaggle", "push", "--dry-run"]]
    run("blend")
    path = run.settings.model_dir / "blend.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"weights": [1, 1, 1]}))
    change_an_activation(monkeypatch)
    for command in (*commands, ["classify", file, "--members", 3], ["predict", "--recipe=eeg1d-small"]):
        (line,) = errors(run(*command, ok=False))
        assert line.startswith("error: eeg1d-small-") and CHANGED in line and "upgrade" not in line
    blended = run("blend")
    assert CHANGED in blended.err and "eeg1d" not in blended.out and "canvas2d" in blended.out
    path.unlink()
    predicted = run("predict")
    assert predicted.err.count(CHANGED) == 1 and "eeg1d" not in predicted.out


def test_a_checkpoint_of_other_code_is_not_resumed(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(job, "log_epoch", lambda *given: 1 / 0)
        run("train", "--recipe=eeg1d-small", "--epochs=2", "--folds=0", "--set=batch_size=8", ok=False)
    change_an_activation(monkeypatch)
    result = run.train("--folds=0", "--set=batch_size=8")
    assert (
        CHANGED in result.err
        and "resuming" not in result.err
        and list(run.settings.checkpoint_dir.glob("*/*.checkpoint"))
    )


def test_a_changed_default_trains_anew_and_the_old_member_keeps_its_own(run, monkeypatch):
    @dataclass(frozen=True)
    class Config(eeg1d.Config):
        mapping: str = "mean-diff"

    (old,) = groups_of(run.settings)
    monkeypatch.setattr(eeg1d, "Config", Config)
    assert "model.mapping has another default" in run.train("--folds=0").err
    assert CHANGED not in run("predict", f"--recipe={old}").err


def test_the_cache_is_rebuilt(project, cli, monkeypatch):
    settings = project()
    prepare = ("prepare", "--recipe=eeg1d-small", "--recipe=mixnet-small", "--jobs=1", "--settings", settings.file)
    assert "64 files cached" in cli(*prepare).out and "0 files cached" in cli(*prepare).out
    change_the_quality(monkeypatch)
    result = cli(*prepare)
    assert "32 files cached, 32 already" in result.out and "rebuilt" in result.err


@pytest.mark.parametrize("split", ["test", "train"])
@pytest.mark.parametrize("change", [change_the_quality, change_the_context])
def test_prediction_never_reads_what_other_code_has_cached(project, monkeypatch, split, change):
    settings, stream = project(), Preprocessing()
    rows = (read_test if split == "test" else read_train)(settings.raw_data_dir)[:1]

    def window(cache_dir):
        windows = RowWindows(settings.raw_data_dir, cache_dir, split, rows, [stream], True)
        windows.prepare()
        cut = cut_windows([windows.clips[0][stream]], View(stream, (0, 2000), True))
        return torch.cat([tensor.flatten() for tensor in cut]).nan_to_num()

    before = window(settings.clean_data_dir)
    change(monkeypatch)
    after = window(settings.clean_data_dir)
    assert after.equal(window(settings.clean_data_dir / "fresh")) and not after.equal(before)


def test_weights_that_no_longer_fit_name_their_tensors_and_a_member_without_a_record_opens(run, monkeypatch):
    member = next(each for each in find_members(run.settings.model_dir) if each.recipe.name == "eeg1d-small")
    header = {key: value for key, value in read_header(member.path, "member", 1).items() if "probe" not in key}
    write_tensors(member.path, read_tensors(member.path), "member", 1, header)
    member.path.with_name("fold1-seed0.safetensors").unlink()
    change_an_activation(monkeypatch)
    assert CHANGED not in run("predict").err + run.train("--folds=0").err
    build = eeg1d.Network.__init__
    monkeypatch.setattr(
        eeg1d.Network, "__init__", lambda self, c: (build(self, c), self.add_module("more", nn.PReLU()))[0]
    )
    (line,) = errors(run("predict", ok=False))
    assert "lacks more.weight" in line and "upgrade" not in line


def test_a_blend_does_not_outlive_the_retraining_of_its_members(run):
    run("blend", "--recipe=eeg1d-small")
    (folder,) = run.settings.model_dir.glob("eeg1d-small-*")
    shutil.rmtree(folder)
    run.train("--folds=0,1", "--set=model.memory_layout=contiguous")
    assert "has been trained again" in errors(run("predict", ok=False))[0]


@pytest.mark.slow
def test_the_kernel_reports_a_library_that_computes_differently_and_still_writes_its_submission(run, monkeypatch):
    other_library = "import torch; torch.nn.functional.elu = lambda x, *given: x.clamp(min=-0.1)\n"
    monkeypatch.setattr(rehearsal, "SANDBOX", rehearsal.SANDBOX + other_library)
    first, cause = errors(run("kaggle", "rehearse", "--recipe=eeg1d-small", ok=False))
    assert first.startswith("error: in the kernel, eeg1d-small-") and CHANGED in first and "torch" in cause
    assert (run.settings.submission_dir / "rehearsal/working/submission.csv").exists()


@pytest.mark.slow
def test_another_processor_raises_nothing(trained_once, tmp_path, monkeypatch):
    """The oldest instruction sets of torch, oneDNN, NumPy and numba, and more threads."""
    assert not any(map(code_change, find_members(trained_once.model_dir)))
    older = {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41", "NUMBA_CPU_NAME": "generic"}
    for name, value in (older | {"OMP_NUM_THREADS": "3", "NUMBA_CACHE_DIR": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    command = [sys.executable, "-m", "bihemi", "train", "--folds=0", "--epochs=2", "--settings", trained_once.file]
    recipes = [f"--recipe={name}-small" for name in ("eeg1d", "canvas2d", "rawimage")]
    assert subprocess.run([*command, *recipes], capture_output=True, text=True).stderr.count("already trained") == 3


def test_rounding_that_a_network_magnifies_is_no_change(tmp_path, monkeypatch):
    recipe = load_recipe("eeg1d")

    def steep(function, rounding):
        return lambda self, _: function(self.encoder.weight[:2, :6][None] * rounding * 1e6)

    monkeypatch.setattr(TinyNetwork, "forward", steep(torch.sin, 1.0))
    with tiny_network_for(recipe):
        torch.manual_seed(0)
        Member(member_path(tmp_path, member_name("a", 0, 0)), recipe, "a", 0, 0).save(TinyNetwork())
        (member,) = find_members(tmp_path)
        monkeypatch.setattr(TinyNetwork, "forward", steep(torch.sin, 1 + 2**-23))
        assert run_probes(recipe, read_tensors(member.path)).logits != pytest.approx(member.probe, abs=0.01)
        assert code_change(member) is None
        monkeypatch.setattr(TinyNetwork, "forward", steep(torch.cos, 1.0))
        assert "have moved" in code_change(member)


@contextmanager
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def bf16_autocast():
    return torch.autocast("cpu", torch.bfloat16)


@pytest.mark.parametrize("state", [bf16_autocast, float64_by_default, torch.inference_mode])
def test_the_callers_state_changes_neither_the_check_nor_what_is_trained(project, trained_once, state, caplog):
    settings, file = project(), min(trained_once.raw_data_dir.glob("test_eegs/*"))
    expected = bihemi.load_ensemble(trained_once.model_dir).predict(file)
    with state():
        found = bihemi.load_ensemble(trained_once.model_dir).predict(file)
        bihemi.train(bihemi.load_recipe("eeg1d-small", "epochs=2"), folds=[1], settings=settings.file)
    assert found.equals(expected) and select_ensemble(settings.model_dir).members and CHANGED not in caplog.text
    assert weights_by_member(settings.model_dir).items() <= weights_by_member(trained_once.model_dir).items()


def test_a_record_that_an_earlier_release_made_under_autocast_is_no_alarm(trained_once, monkeypatch):
    monkeypatch.setattr(changed_code, "_LOGIT_TOLERANCE", 1e-6)  # a small network rounds little even in bf16
    member = find_members(trained_once.model_dir)[0]
    under_autocast = run_probes(member.recipe, read_tensors(member.path), "bf16").logits
    assert code_change(replace(member, probe=under_autocast))
    assert not code_change(replace(member, probe=under_autocast, probe_inputs=None))


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
@pytest.mark.parametrize("place", [(network, "build_network"), (network, "cut_windows"), (Path, "read_bytes")])
def test_running_out_of_memory_is_no_change(trained_once, monkeypatch, caplog, place, error):
    def fail(*given):
        raise error

    member = find_members(trained_once.model_dir)[0]
    monkeypatch.setattr(*place, fail)
    assert code_change(member) is None and "too little memory" in caplog.text
    if place[1] != "cut_windows":
        with pytest.raises(MemoryError, match="too little memory"):
            member.load()


def bridge_gaps_of(seconds):
    return conditioning, "fill_gaps", lambda x, longest: gaps.fill_gaps(x, round(200 * seconds))


def trust_every_sample(x, longest):
    return gaps.fill_gaps(x, longest)[0], np.isfinite(x) | True


@pytest.mark.parametrize(
    ("name", "change", "is_cached"),
    [
        ("eeg1d-small", bridge_gaps_of(5), True),
        ("eeg1d-small", bridge_gaps_of(0.5), True),
        ("rawimage-small", bridge_gaps_of(2), True),
        ("spec2d-small", (conditioning, "fill_gaps", trust_every_sample), True),
        ("ablation2d-small", (conditioning, "_BROKEN_MICROVOLTS", 4000), True),
        ("ablation2d-small", (conditioning, "_BROKEN_MICROVOLTS", 10_000), True),
        ("eeg1d-small", (cutting, "recut", lambda start, *others: 0), False),
        ("vipeegnet-small", (clips, "FRAME_RATE", 39), False),
    ],
)
def test_gaps_spikes_and_the_place_of_a_window_are_watched(tmp_path, monkeypatch, name, change, is_cached):
    recipe, folder = load_recipe(name), tmp_path / "cache"
    Member(member_path(tmp_path, member_name("a", 0, 0)), recipe, "a", 0, 0).save(build_network(recipe))
    (member,) = find_members(tmp_path)
    cache.clear_if_code_changed(folder, recipe.preprocessing)
    (folder / "entry.npy").touch()
    assert code_change(member) is None
    monkeypatch.setattr(*change)
    assert "other input" in code_change(member)
    cache.clear_if_code_changed(folder, recipe.preprocessing)
    assert (folder / "entry.npy").exists() != is_cached


def test_one_member_of_each_folder_that_will_run_is_checked(run, monkeypatch):
    run("blend", "--recipe=eeg1d-small")
    checked = []
    monkeypatch.setattr(network, "run_probes", lambda *given: checked.append(given[0].name) or run_probes(*given))
    for command in (["predict"], ["kaggle", "bundle"], ["train", "--recipe=eeg1d-small", "--epochs=2", "--folds=0,1"]):
        run(*command)
    assert checked == ["eeg1d-small"] * 3
