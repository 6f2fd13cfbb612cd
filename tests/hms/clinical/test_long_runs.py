"""`classify` keeps to its minutes, says when it will take long, and goes on from what it has saved."""

import json
import re
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bihemi import progress
from bihemi.dsp.montage import ELECTRODES
from bihemi.ensemble.blend import Blend
from bihemi.hms.clinical import saved, timeline
from bihemi.hms.clinical.budget import best_members
from bihemi.hms.clinical.costs import Cost
from bihemi.hms.members.ensemble import Component, EnsembleSpec
from bihemi.hms.members.member import Member, find_members
from bihemi.hms.recipe import load_recipe
from tests.helpers import brain, errors, make_project, write_edf, write_parquet
from tests.hms.clinical.timed_members import add_member, timed_members
from tests.hms.tiny_network import TinyNetwork

SIGNAL = brain(340) * np.linspace(0.5, 4, 340 * 200)  # 30 windows, for which all members need 48 s


@pytest.fixture
def settings(tmp_path):
    return make_project(tmp_path / "project", tmp_path)


@pytest.fixture
def clock(settings, monkeypatch):
    monkeypatch.setattr(timeline, "BLOCK_SECONDS", 100)
    with timed_members(settings.model_dir) as clock:
        yield clock


@pytest.fixture
def classify(cli, settings, clock):
    def run(*arguments, ok=True):
        clock.now = 0.0
        clock.windows = 0
        return cli("classify", *arguments, "--json", "--settings", settings.file, ok=ok)

    return run


@pytest.fixture
def file(tmp_path):
    return write_edf(tmp_path / "night.edf", SIGNAL, 200)


def chosen(result):
    return re.search(r"every window gets \d+ of 8 members: (.*)", result.err)[1].split(", ")


def probabilities(result):
    return np.array([list(row["probabilities"].values()) for row in json.loads(result.out)])


RECIPE = load_recipe("eeg1d-small")
GROUP = st.tuples(st.floats(0.01, 1), st.floats(0.01, 1), st.booleans())  # its weight, its cost, and whether it is 2D


@given(st.lists(GROUP, min_size=1, max_size=5), st.floats(0, 6))
def test_the_choice_fits_leaves_no_room_and_has_both_kinds_if_it_can(groups, seconds):
    members = {str(n): [Member(None, RECIPE, str(n), fold, 0) for fold in range(3)] for n in range(len(groups))}
    blend = Blend("geometric", tuple(weight for weight, _, _ in groups), (0.0,) * 6)
    ensemble = EnsembleSpec([Component(members, blend)])
    costs = {str(n): Cost(0, cost, is_2d) for n, (_, cost, is_2d) in enumerate(groups)}
    best = best_members(ensemble, costs, 1, seconds)
    left = seconds - sum(costs[member.group].window_seconds for member in best)
    assert left > -1e-5
    assert all(costs[member.group].window_seconds > left - 1e-5 for member in ensemble.members if member not in best)
    cheapest = [min([cost for _, cost, is_2d in groups if is_2d == kind], default=np.inf) for kind in (False, True)]
    if sum(cheapest) <= seconds:
        assert {costs[member.group].is_2d for member in best} == {False, True}


def test_a_cheap_member_comes_before_a_slightly_better_dear_one():
    members = {name: [Member(None, RECIPE, name, fold, 0) for fold in range(3)] for name in ("cheap", "dear")}
    ensemble = EnsembleSpec([Component(members, Blend("geometric", (0.4, 0.6), (0.0,) * 6))])
    best = best_members(ensemble, {"cheap": Cost(0, 1, False), "dear": Cost(0, 3, False)}, 1, 3)
    assert [member.name for member in best] == [f"cheap/fold{fold}-seed0" for fold in range(3)]


def test_the_minutes_cover_all_files_and_the_named_members_give_the_answer(classify, clock, settings, file, tmp_path):
    files = [file, tmp_path / "absent.edf", *(shutil.copy(file, tmp_path / f"{n}.edf") for n in range(3))]
    result = classify(*files, "--minutes", 2.5, ok=False)
    assert 0.8 * 150 <= clock.now <= 150
    assert len(errors(result)) == 1
    names = chosen(result)
    assert {name.partition("/")[0] for name in names} == {"eeg1d-small", "canvas2d-small"}
    assert len(names) < 8
    for member in find_members(settings.model_dir):
        if member.name not in names:
            member.path.unlink()
    np.testing.assert_allclose(probabilities(result), np.tile(probabilities(classify(file)), (4, 1)), atol=1e-9)


def test_ample_minutes_change_nothing(classify, file):
    result = classify(file, "--minutes", 10)
    assert len(chosen(result)) == 8
    assert result.out == classify(file).out


def test_too_few_minutes_are_refused_with_remedies_that_work(classify, file):
    (error,) = errors(classify(file, file, "--step", 1, "--minutes", 0.6, ok=False))
    minutes, step = re.search(r"not even one member.*allow ([\d.]+) minutes, or give --step (\d+)", error).groups()
    assert chosen(classify(file, file, "--step", 1, "--minutes", minutes))
    assert chosen(classify(file, file, "--step", step, "--minutes", 0.6))
    for bad in (0, -1, "nan", "inf"):
        assert "minutes is not possible" in classify(file, "--minutes", bad, ok=False).err


def test_a_long_run_first_says_so(classify, clock, file, tmp_path):
    assert "--minutes" not in classify(file).err
    clock.slowness = 10
    clock.stop_at = 200  # after the measuring
    other = shutil.copy(file, tmp_path / "other.edf")
    result = classify(other, shutil.copy(file, tmp_path / "third.edf"), ok=False)
    assert "60 windows with 8 members will take about 16 minutes; --minutes N" in result.err


@pytest.mark.parametrize("options", [(), ("--minutes", 1)])
def test_a_stopped_run_goes_on_with_the_same_members(classify, clock, settings, file, options):
    whole = classify(file, *options)
    seconds = clock.now
    shutil.rmtree(settings.clean_data_dir)
    clock.stop_at = seconds - 3  # within the last block
    classify(file, *options, ok=False)
    clock.stop_at = np.inf
    clock.slowness = 2  # a new choice would be another
    resumed = classify(file, *options)
    assert "20 of 30 windows are taken from an earlier run" in resumed.err
    assert resumed.out == whole.out
    n_members = len(chosen(whole)) if options else 8
    assert 0 < clock.windows < 10 * n_members


def test_a_new_threshold_runs_no_network_and_draws_the_same(classify, clock, file, tmp_path):
    options = [file, "--minutes", 1, "--events", tmp_path, "--threshold"]
    classify(*options, 0.01, "--plot", tmp_path / "night.png")
    first = (tmp_path / "night.png").read_bytes()
    assert "\tsz\t" in (tmp_path / "night_events.tsv").read_text()
    classify(*options, 0.99)
    assert clock.windows == 0
    assert "\tbckg\t" in (tmp_path / "night_events.tsv").read_text()
    classify(*options, 0.01, "--plot", tmp_path / "night.png")
    assert (tmp_path / "night.png").read_bytes() == first


def test_nothing_is_reused_after_a_change(classify, clock, settings, tmp_path, monkeypatch):
    file = write_parquet(tmp_path / "eeg.parquet", SIGNAL[:, :14000])

    def is_reused(*options):
        classify(file, *options)
        return clock.windows == 0

    assert not is_reused()
    assert is_reused()
    for options in (["--step", 5], ["--sfreq", 220], ["--unit", "nV"], ["--members", 3], ["--recipe", "eeg1d-small"]):
        assert not is_reused(*options)
    write_parquet(file, -SIGNAL[:, :14000])
    assert not is_reused()
    add_member(settings.model_dir, "eeg1d-small", 3, seed=1)
    assert not is_reused()
    for entry in settings.clean_data_dir.rglob("*.npz"):
        content = entry.read_bytes()
        entry.write_bytes(content[:1000] + b"damage" + content[1006:])
    assert not is_reused()
    assert is_reused()
    monkeypatch.setattr(saved, "code_fingerprint", lambda: "edited")
    assert not is_reused()


def test_an_edit_of_any_source_file_is_changed_code(tmp_path, monkeypatch):
    assert saved._PACKAGE.name == "bihemi"
    monkeypatch.setattr(saved, "_PACKAGE", tmp_path)
    (tmp_path / "dsp").mkdir()
    fingerprints = set()
    for text in ("HERTZ = 50", "HERTZ = 60"):
        (tmp_path / "dsp/filters.py").write_text(text)
        fingerprints.add(saved.code_fingerprint.__wrapped__())
    assert len(fingerprints) == 2


def test_members_of_changed_code_are_neither_chosen_nor_reused(classify, file, monkeypatch):
    classify(file, "--minutes", 1)
    forward = TinyNetwork.forward
    monkeypatch.setattr(TinyNetwork, "forward", lambda self, windows: -forward(self, windows))
    for minutes in (1, 2):
        assert "its code has changed" in errors(classify(file, "--minutes", minutes, ok=False))[0]


def test_a_failure_to_save_costs_one_warning(classify, settings, file):
    expected = classify(file, "--minutes", 1).out
    shutil.rmtree(settings.clean_data_dir)
    settings.clean_data_dir.write_text("a file in the folder's place")
    result = classify(file, "--minutes", 1)
    assert result.out == expected
    assert result.err.count("is not saved") == 1


def test_what_repeats_over_files_is_said_once_and_holds_nothing_back(classify, tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "_SHORTEST_GAP_SECONDS", 0)
    (tmp_path / "study").mkdir()
    for n in range(5):
        write_edf(tmp_path / f"study/{n}.edf", SIGNAL[1:, :12000], 200, ELECTRODES[1:])
        write_edf(tmp_path / f"study/short{n}.edf", SIGNAL[:, : 200 * (n + 3)], 200)
    result = classify(tmp_path / "study", "--events", tmp_path / "out", ok=False)
    (warning,) = [line for line in result.err.splitlines() if "no electrode" in line]
    (error,) = errors(result)
    assert "5 files are like this" in warning
    assert "5 files are like this" in error
    assert result.err.index("0.edf: 1") < result.err.index("4.edf: wrote") < result.err.index(warning)
