"""Movement data as people bring it: with channels that are no EEG, with copies, and not quite unpacked."""

import json
import shutil

import numpy as np
import polars as pl
import pytest

from bihemi import BihemiError
from bihemi.grasp.fitting import plan_stack
from bihemi.grasp.reading import find_split
from bihemi.grasp.recipe import BUILTIN, GraspRecipe
from bihemi.grasp.screening import screen
from bihemi.grasp.simulator import EVENTS, simulate_series, write_series
from bihemi.training.recipes import load_recipe

SFREQ, NAMES = 100, ["C3", "Cz", "C4", "Pz"]
QUICK = ["--recipe", "grasp-light", "--set", 'level1=["bank.lda"]', "--set", "trees=2", "--sfreq", SFREQ, "--jobs", 1]


def write(folder, number, like=None, extra=None, samples=slice(None), subject=1):
    """Write a series, with the samples of the series `like`. `extra` makes further channels of its events."""
    signal, marks = simulate_series(1, like or number, 45, len(NAMES), SFREQ, 0)
    events = dict(zip(EVENTS, marks[samples].T, strict=True))
    channels = dict(zip(NAMES, signal[:, samples], strict=True)) | (extra(events) if extra else {})
    write_series(folder, subject, number, np.array(list(channels.values())), list(channels), events)


def study(folder, extra=None):
    for number in (1, 2, 3, 9):
        write(folder, number, extra=extra)
    return folder


def screened(folder, exclude=()):
    return screen(find_split(folder, "train"), find_split(folder, "test"), SFREQ, exclude)


def test_events_and_copies_do_not_change_the_scores(tmp_path, project, cli):
    def merged(events):
        return events | {"moving": 5 * events["LiftOff"], "phase": np.cumsum(events["Replace"]) // 30}

    options = [*QUICK, "--json", "--settings", project().file]
    clean = cli("grasp", study(tmp_path / "clean"), *options)
    assert "warning" not in clean.err
    folder = study(tmp_path / "odd", merged)
    write(folder, 4, like=1, extra=merged)
    write(folder, 9)  # the test series have no such columns
    write(folder, 10, like=2)
    result = cli("grasp", folder, *options, "--output", tmp_path / "out.csv")
    assert json.loads(result.out) == json.loads(clean.out)
    assert f"left out {', '.join(EVENTS)}, moving, phase" in result.err
    assert "series4_data.csv: it is a copy of" in result.err and "predicted, but not scored" in result.err
    assert len(pl.read_csv(tmp_path / "out.csv")) == 2 * 45 * SFREQ


def test_a_copy_is_found_when_cropped_under_another_subject_or_without_events(tmp_path):
    write(study(tmp_path), 5, like=2, samples=slice(1234, None), subject=2)
    write(tmp_path, 10, like=3)
    (tmp_path / "test/subj1_series10_events.csv").unlink()
    assert [(series.subject, series.number) for series in screened(tmp_path).copies] == [(2, 5), (1, 10)]


def test_a_noisy_sensor_is_named_and_excluding_it_starts_another_stack(tmp_path, caplog):
    rng = np.random.default_rng(0)
    study(tmp_path, lambda events: {"force": 50 * events["LiftOff"] + rng.normal(0, 10, 45 * SFREQ)})
    found = screened(tmp_path)
    assert found.channels == [*NAMES, "force"]
    assert "electrodes: force;" in caplog.text and "perfectly (AUC over 0.95): force;" in caplog.text
    assert screened(tmp_path, ["Force"]).channels == NAMES
    recipe = load_recipe(GraspRecipe, "grasp-light", BUILTIN)
    folders = [plan_stack(found.train, recipe, SFREQ, tmp_path, each).folder for each in (None, found.channels, NAMES)]
    assert folders[0] == folders[1] != folders[2]


def test_a_fault_of_many_files_is_one_line(tmp_path):
    for number in range(1, 10):
        write(tmp_path, number)
    for path in tmp_path.glob("train/*[2-8]_events.csv"):
        path.unlink()
    with pytest.raises(BihemiError, match=r"\A[^\n]*series2_events.csv: no such file.*7 files[^\n]*\Z"):
        screened(tmp_path)


def test_data_further_down_is_read_and_what_is_packed_is_named(tmp_path, caplog):
    inner = study(tmp_path / "download")
    (inner / "train").rename(inner / "Train")
    assert [series.data.parent for series in find_split(tmp_path, "train")] == [inner / "Train"] * 3
    (inner / "test/subj2_series9_data.csv.zip").touch()
    assert len(find_split(tmp_path, "test")) == 1 and "unpack subj2_series9_data.csv.zip" in caplog.text
    shutil.copytree(inner, tmp_path / "again")
    with pytest.raises(BihemiError, match="such files are in .*again/Train.*download/Train"):
        find_split(tmp_path, "train")
    (tmp_path / "packed").mkdir()
    for name, message in (("train.zip", "unpack train.zip"), ("HS_P1_S1.mat", "MATLAB's HS_P1_S1.mat")):
        (tmp_path / "packed" / name).touch()
        for root in (tmp_path / "packed", tmp_path / "packed" / name):
            with pytest.raises(BihemiError, match=message):
                find_split(root, "train")
