"""Events and burdens, from a stand-in for the members that calls a window a seizure if its middle 10 s are large."""

import json
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import edfio
import mne
import numpy as np
import pytest
from epilepsy2bids.annotations import Annotations
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

import bihemi
from bihemi.hms.clinical import plot, timeline
from bihemi.hms.clinical.event_files import write_event_files
from bihemi.hms.clinical.events import EventRule, burdens, find_events
from bihemi.hms.members import selection
from tests.recordings.writers import FORMATS, write_records

SEIZURE = np.array([0.9, 0, 0, 0, 0, 0.1])
OTHER = np.array([0.1, 0, 0, 0, 0, 0.9])


@pytest.fixture
def ensemble(monkeypatch, tmp_path_factory):
    def probabilities(self, block, starts, predict):
        sizes = [np.nanmedian(np.abs(block.microvolts[:, 5 * start + 4000 : 5 * start + 6000])) for start in starts]
        return np.where(np.array(sizes)[:, None] > 40, SEIZURE, OTHER)

    monkeypatch.chdir(tmp_path_factory.mktemp("project"))  # where the command saves its probabilities
    members = SimpleNamespace(members=[])
    monkeypatch.setattr(timeline.Classifier, "_probabilities", probabilities)
    monkeypatch.setattr(timeline, "_caution", lambda members: "these members learnt from simulated EEG alone")
    monkeypatch.setattr(selection, "select_ensemble", lambda *_, **__: members)
    return bihemi.Ensemble(timeline.Classifier(members, []))


def eeg(path, seconds, *seizures, dead=(0, 0), **options):
    x = np.random.default_rng(0).normal(0, 20, (19, 200 * seconds))
    for onset, end in seizures:
        x[:, 200 * onset : 200 * end] *= 8
    x[:, 200 * dead[0] : 200 * dead[1]] = 0
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_records(path, x.round(), seconds, **options)


def times(table):
    return [(onset, onset + duration) for onset, duration in zip(table["onset"], table["duration"], strict=True)]


def test_the_rule_bridges_gaps_drops_short_events_and_reaches_both_ends(ensemble, tmp_path):
    recording = bihemi.read_recording(eeg(tmp_path / "a.edf", 207, (0, 40), (50, 70), (100, 110), (160, 207)))
    table = ensemble.events(recording)
    assert list(table) == ["onset", "duration", "pattern", "confidence"]
    assert times(table) == [(0, 70), (100, 110), (160, 207)]
    assert table["confidence"].tolist() == pytest.approx([(60 * 0.9 + 10 * 0.1) / 70, 0.9, 0.9])
    assert "simulated" in table.attrs["caution"]
    assert times(ensemble.events(recording, max_gap=9.9, min_duration=20)) == [(0, 40), (50, 70), (160, 207)]
    assert times(ensemble.events(recording, threshold=0.1, step_seconds=7)) == [(0, 207)]
    none = ensemble.events(recording, threshold=0.95)
    assert none.empty
    assert none.dtypes.equals(table.dtypes)


@pytest.mark.parametrize("pause", [100, -5])  # a clock that goes back is a pause of unknown length
def test_no_event_crosses_a_pause(ensemble, tmp_path, pause):
    stamps = [second if second < 60 else second + pause for second in range(80)]
    table = ensemble.events(eeg(tmp_path / "a.edf", 80, (0, 80), stamps=stamps), max_gap=1000)
    assert times(table) == [(0, 60), (60 + max(0, pause), 80 + max(0, pause))]


def test_dead_signal_is_not_judged(ensemble, cli, tmp_path):
    path = eeg(tmp_path / "a.edf", 115, (0, 60), dead=(0, 15))
    assert times(ensemble.events(path)) == [(15, 60)]
    lines = cli("classify", path, "--events", tmp_path).out.splitlines()
    assert lines[0].endswith("1 event; 0:01:40 of 0:01:55 could be judged")
    assert ["seizure", "0:00:45", "45.0", "45.0", "0:00:00"] in [line.split() for line in lines]


@pytest.mark.parametrize("option", [{"threshold": 0}, {"threshold": 50}, {"max_gap": -1}, {"min_duration": np.nan}])
def test_an_impossible_rule_is_refused(option):
    with pytest.raises(bihemi.BihemiError, match="is not possible"):
        EventRule(**option)


def made_up(starts, patterns):
    """Return a timeline of 10 s spans. `patterns` gives a class the seconds from and to which it is certain."""
    spans = np.c_[starts, starts + 10.0]
    probabilities = np.zeros((len(starts), 6))
    for index, (onset, end) in patterns:
        probabilities[(starts >= onset) & (starts < end), index] = 1
    stretches = np.cumsum(np.diff(starts, prepend=0) > 10)
    return timeline.Timeline(
        path=Path("a.edf"),
        start_seconds=starts,
        centre_seconds=starts,
        probabilities=probabilities,
        spans=spans,
        stretches=stretches,
        quality=None,
        duration_seconds=spans[-1, 1],
        suspect=0,
        suspect_clip=None,
        caution=None,
        start_time=None,
    )


def test_the_worst_hour_slides_and_is_no_sliver_beside_a_pause():
    day = made_up(np.r_[0:10_800:10, 20_000], [(0, (3000, 4200)), (0, (20_000, 20_010)), (1, (3600, 4500))])
    found = {each.pattern: each[1:] for each in burdens(day, find_events(day, EventRule()))}
    assert found["seizure"] == pytest.approx((1210, 1210 / 10_810, 1 / 3, 600))
    assert found["seizure+lpd+gpd+lrda"] == pytest.approx((1510, 1510 / 10_810, 1500 / 3600, 900))
    assert found["grda"] == (0, 0, 0, None)


def test_szcore_scores_the_table_and_mne_reads_the_annotations(ensemble, cli, tmp_path, monkeypatch):
    figures = []
    out = tmp_path / "events"

    def keep_figure(figure):
        figures.append(figure)
        return b""

    monkeypatch.setattr(plot, "png", keep_figure)
    files = eeg(tmp_path / "night.edf", 150, (60, 90)), eeg(tmp_path / "calm.edf", 50)
    assert "Caution: these members" in cli("classify", *files, "--events", out, "--plot", tmp_path / "a.png").out
    assert [(out / f"{file.stem}_events.tsv").read_text().splitlines()[1:] for file in files] == [
        ["60.00\t30.00\tsz\t0.90\tn/a\t2020-01-01 10:00:00\t150.00"],
        ["0.00\t50.00\tbckg\tn/a\tn/a\t2020-01-01 10:00:00\t50.00"],
    ]
    assert Annotations.loadTsv(out / "calm_events.tsv").getEvents() == []
    found = Annotation(Annotations.loadTsv(out / "night_events.tsv").getMask(1), 1)
    score = EventScoring(Annotation([(62, 88)], 1, 150), found)
    assert (score.sensitivity, score.fp) == (1, 0)
    caution, seizure = mne.read_annotations(out / "night_patterns.edf")
    assert "simulated EEG alone" in caution["description"]
    assert (seizure["onset"], seizure["duration"], seizure["description"]) == (60, 30, "seizure")
    assert edfio.read_edf(out / "night_patterns.edf").startdatetime == datetime(2020, 1, 1, 10)
    bar = figures[0].axes[1].collections[0].get_paths()[0].get_extents()
    assert (bar.x0, bar.x1) == (60, 90)


@pytest.mark.parametrize("start", [None, datetime(1970, 1, 1, 8), datetime(2024, 1, 31, 23, 59, 59, 500_000)])
def test_the_annotations_hold_every_pattern_whatever_the_start(tmp_path, start):
    line = replace(made_up(np.arange(0, 100, 10), [(n, (20 * n, 20 * n + 10)) for n in range(5)]), start_time=start)
    found = mne.read_annotations(write_event_files(tmp_path, line, find_events(line, EventRule()))[1])
    assert list(found.description) == ["seizure", "lpd", "gpd", "lrda", "grda"]
    assert found.onset.tolist() == [0, 20, 40, 60, 80]
    assert list(mne.read_annotations(write_event_files(tmp_path, line, [])[1]).description) == ["No pattern was found"]


def test_only_a_recordings_own_files_are_replaced(ensemble, cli, tmp_path):
    first = eeg(tmp_path / "a/x.edf", 50)
    second = eeg(tmp_path / "b/x.edf", 60)
    (tmp_path / "x_events.tsv").write_text("a reviewer's")
    for arguments in ([first], [second, first], [tmp_path]):
        cli("classify", *arguments, "--events", tmp_path)
        assert (tmp_path / "x-2_events.tsv").read_text().endswith("\t50.00\n")
    assert (tmp_path / "x-3_events.tsv").read_text().endswith("\t60.00\n")
    assert (tmp_path / "x_events.tsv").read_text() == "a reviewer's"
    assert len(list(tmp_path.glob("x*"))) == 5


def test_json_stays_the_windows_and_options_need_a_folder(ensemble, cli, tmp_path):
    path = eeg(tmp_path / "a.edf", 60, (0, 60))
    result = cli("classify", path, "--json", "--events", tmp_path, "--threshold", 0.95)
    assert json.loads(result.out) == json.loads(cli("classify", path, "--json").out)
    assert "0 events" in result.err
    assert "give --events DIR too" in cli("classify", path, "--max-gap", 5, ok=False).err
    assert "it is a file" in cli("classify", path, "--events", path, ok=False).err


@pytest.mark.parametrize(
    ("suffix", "start"),
    [(suffix, "2020-01-01 10:00:00") for suffix in ("bdf", "lay", "data")]
    + [("vhdr", "2020-12-31 23:59:50"), ("csv", "n/a"), ("set", "n/a")],
)
def test_the_start_time_comes_from_the_file(ensemble, cli, tmp_path, suffix, start):
    x = np.random.default_rng(0).integers(-50, 50, (19, 2000))
    cli("classify", FORMATS[suffix](tmp_path, x, 200), "--events", tmp_path)
    assert (tmp_path / "eeg_events.tsv").read_text().split("\t")[-2] == start


def test_a_folder_is_searched_and_no_file_costs_the_others_their_results(ensemble, cli, tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    (tmp_path / "empty").mkdir()
    (tmp_path / "study/dataset_description.json").write_text("{}")
    eeg(tmp_path / "study/derivatives/copy.edf", 10)
    files = [eeg(tmp_path / f"study/sub-{n}/sub-{n}_eeg.edf", 10 + n) for n in (1, 2, 3)]

    def fail_on_the_second_file(recording):
        if recording.path == files[1]:
            raise ZeroDivisionError("a stand-in for a bug")

    monkeypatch.setattr(timeline, "_check_lengths", fail_on_the_second_file)
    result = cli("classify", tmp_path / "empty", tmp_path / "study", "--json", ok=False)
    assert [row["file"] for row in json.loads(result.out)] == [str(files[0]), str(files[2])]
    assert "empty: it holds no recording" in result.err
    assert "sub-2_eeg.edf: failed with ZeroDivisionError" in result.err


def make_study(folder):
    """Write three recordings, in two sessions and two runs, with the tables that a perfect detector would write."""
    for subject, session, run, seizures in ((1, 1, 1, [(30, 40)]), (1, 1, 2, []), (2, 2, 1, [(0, 40)])):
        stem = f"sub-{subject}/ses-{session}/eeg/sub-{subject}_ses-{session}_task-szMonitoring_run-{run}"
        eeg(folder / f"{stem}_eeg.edf", 70, *seizures)
        Annotations.loadEvents(seizures, 70).saveTsv(folder / f"{stem}_events.tsv")
    (folder / "dataset_description.json").write_text("{}")
    return folder


def agreement(reference, hypothesis):
    """Pair the tables as SzCORE's evaluator does, and return for each reference whether every second is matched."""
    matched = []
    for subject in sorted(reference.glob("sub-*")):
        for table in sorted(subject.glob("**/*.tsv")):
            ours = hypothesis / table.relative_to(reference)
            expected = Annotations.loadTsv(table).getMask(1)
            matched.append(ours.exists() and np.array_equal(expected, Annotations.loadTsv(ours).getMask(1)))
    return matched


def test_szcores_evaluator_finds_each_table_of_a_study(ensemble, cli, tmp_path, monkeypatch):
    study = make_study(tmp_path / "study")
    out = tmp_path / "study/derivatives/bihemi"
    (study / "sub-2").symlink_to((study / "sub-2").rename(tmp_path / "another disk"))
    cli("classify", study, "--events", out, "--threshold", 0.95)
    assert agreement(study, out) == [False, True, False]
    cli("classify", study, "--events", out)
    assert agreement(study, out) == [True] * 3
    masks = (Annotations.loadTsv(next(folder.glob("sub-2/**/*.tsv"))).getMask(1) for folder in (study, out))
    assert EventScoring(*(Annotation(mask, 1) for mask in masks)).f1 == 1
    assert len(list(out.glob("*_eeg_events.tsv"))) == len(list(out.glob("*_eeg_patterns.edf"))) == 3
    cli("classify", study / "sub-2/ses-2", "--events", tmp_path / "part")
    monkeypatch.chdir(study / "sub-1/ses-1/eeg")
    cli("classify", "sub-1_ses-1_task-szMonitoring_run-1_eeg.edf", "--events", tmp_path / "part")
    assert agreement(study, tmp_path / "part") == [True, False, True]


def test_a_table_is_named_as_the_studys_own_unless_runs_share_that(ensemble, cli, tmp_path):
    for name in ("sub-1/eeg/sub-1_acq-a", "sub-2/eeg/sub-2_run-1", "sub-2/eeg/sub-2_run-2", "sub-3/sub-3"):
        eeg(tmp_path / f"study/{name}_eeg.edf", 10)
    for subject in ("sub-1", "sub-2"):
        Annotations.loadEvents([], 12).saveTsv(tmp_path / f"study/{subject}/eeg/{subject}_events.tsv")
    result = cli("classify", tmp_path / "study", "--events", tmp_path / "out")
    assert "recordingDuration is 12.00 s, but the recording lasts 10.00 s" in result.err
    assert sorted(tmp_path.glob("out/*/**/*.tsv")) == [
        tmp_path / f"out/{name}_events.tsv"
        for name in ("sub-1/eeg/sub-1", "sub-2/eeg/sub-2_run-1", "sub-2/eeg/sub-2_run-2", "sub-3/sub-3")
    ]


@pytest.mark.parametrize("folder", ["study", "link", "study/sub-1", "linked subjects", "copy"])
def test_no_table_of_a_study_is_replaced_or_added(ensemble, cli, tmp_path, folder):
    study = make_study(tmp_path / "study")
    make_study(tmp_path / "copy")
    next(study.glob("sub-2/**/*.tsv")).unlink()
    (tmp_path / "link").symlink_to(study)
    (tmp_path / "linked subjects").mkdir()
    for subject in study.glob("sub-*"):
        (tmp_path / "linked subjects" / subject.name).symlink_to(subject)

    def files():
        return {file: file.read_bytes() for file in tmp_path.glob("*/sub-*/**/eeg/*")}

    before = files()
    for _ in range(2):
        messages = cli("classify", study, "--events", tmp_path / folder).err
        assert "not written" in messages
        assert "3 files are like this" in messages
    assert files() == before


def test_filling_and_bad_stretches_are_not_judged_but_count_in_the_duration(ensemble, cli, tmp_path):
    notes = [("30\x1560", "BAD_movement"), ("120.62\x150.38", "BAD_ACQ_SKIP")]
    path = eeg(tmp_path / "a.edf", 121, (0, 121), stamps=range(121), notes=notes)
    assert "BAD_movement" in cli("classify", path, "--events", tmp_path).err
    found = Annotations.loadTsv(tmp_path / "a_events.tsv")
    assert found.getEvents() == [(0, 30), (90, 120.62)]
    assert len(found.getMask(1)) == 121


def test_notes_cost_nothing_and_a_damaged_table_is_an_error(ensemble, cli, tmp_path):
    alone = cli("classify", eeg(tmp_path / "a.edf", 10), "--csv").out
    (tmp_path / "summary.txt").write_text("File Name: a.edf\n")
    result = cli("classify", tmp_path, "--csv")
    assert result.out == alone
    assert "summary.txt" in result.err
    (tmp_path / "b.csv").write_text("Fp1,F3\n1,2\n")
    assert "b.csv: only 2 of the 19" in cli("classify", tmp_path, ok=False).err
