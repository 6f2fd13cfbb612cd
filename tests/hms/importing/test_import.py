"""`import-recordings` on files that the tests write."""

import json
import shutil

import edfio
import numpy as np
import polars as pl
import pytest

from bihemi.dsp.conditioning import FRAME_RATE
from bihemi.hms.clinical.blocks import CONTEXT_FRAMES, Block
from bihemi.hms.data import cache
from bihemi.hms.data.labels import EEG_OFFSET, ROW_KEYS, SPECTROGRAM_OFFSET, VOTE_COLUMNS, is_high_vote, read_train
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.hms.data.standard_form import open_in_standard_form
from bihemi.hms.importing.labels import Label, Vocabulary, labelled_spans, one_vote
from tests.helpers import brain, errors, pause_edf, read_eeg, write_edf, write_parquet

SEIZURE, LPD, OTHER = map(one_vote, ("seizure", "lpd", "other"))


def noise(seconds, seed):
    return np.random.default_rng(seed).normal(0, 20, (19, seconds * 200))


def record(path, seconds=50, seed=0, notes=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    annotations = None if notes is None else [edfio.EdfAnnotation(*note) for note in notes]
    return write_edf(path, noise(seconds, seed), 200, annotations=annotations)


def windows(into):
    return pl.read_csv(into / "windows.csv").join(read_train(into), on=ROW_KEYS).sort("file", "onset")


def onsets(into, label):
    return windows(into).filter(label=label)["onset"].to_list()


def stamps(folder):
    return {path: path.stat().st_ctime_ns for path in folder.rglob("*.*") if path.suffix in (".csv", ".parquet")}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "edfs"


@pytest.fixture
def into(tmp_path):
    return tmp_path / "set"


@pytest.fixture
def run(cli, folder, into):
    def run(*words, table=None, ok=True):
        if table:
            (folder / "labels.csv").write_text(table)
            words = (*words, "--labels", folder / "labels.csv")
        return cli("import-recordings", folder, "--into", into, *words, ok=ok)

    return run


def test_three_patients_with_one_rater_go_through_every_step(run, cli, folder, into):
    table = "file,label,patient\n"
    for number in range(6):
        record(folder / f"{number}.edf", 12 if number else 60, seed=number)
        table += f"{number}.edf,{('Seizure', 'PLEDs')[number % 2]},P{number // 2}\n"
    result = run(table=table)
    assert [line.split() for line in result.out.splitlines()[1:3]] == [["seizure", *"433"], ["lpd", *"333"]]
    assert "warning" not in result.err and is_own_recordings(into) and is_high_vote(read_train(into)).all()

    settings = ("--settings", into / "SETTINGS.json")
    high_votes_only = ("--set", "rows.fewest_votes=10", "--set", "vote_schedule=0")
    steps = [
        ("prepare",),
        ("train", "--recipe", "canvas2d-small", "--epochs", 1, *high_votes_only),
        ("blend", "--json"),
    ]
    results = [cli(*step, *settings) for step in steps]
    assert json.loads(results[-1].out)["patients"] == 3
    assert not any(word in result.err for result in results for word in ("shares", "download"))
    (refusal,) = errors(cli("predict", *settings, ok=False))
    assert "bihemi classify" in refusal and "download" not in refusal


def test_a_window_has_the_samples_and_the_context_that_classify_gives_it(run, folder, into):
    file = record(folder / "a.edf", 400)
    run(table="file,onset,duration,label\na,333,20,gpd\n")
    assert onsets(into, "gpd") == [333, 343]
    row = windows(into).row(1, named=True)
    with open_in_standard_form(file) as recording:
        block = Block.read(recording, recording.segments[0], np.array([323 * FRAME_RATE]), CONTEXT_FRAMES)
        samples = recording.read(323 * 200, 373 * 200)
    eeg = read_eeg(into / f"train_eegs/{row['eeg_id']}.parquet")
    np.testing.assert_allclose(eeg[:, round(row[EEG_OFFSET] * 200) :], samples, atol=1e-3)
    context = cache.read_spectrogram(into / f"train_spectrograms/{row['spectrogram_id']}.parquet")
    np.testing.assert_allclose(context[int(row[SPECTROGRAM_OFFSET] // 2) :], block.contexts(block.starts)[0], atol=0.01)


def test_an_event_at_the_very_start_and_a_padded_clip_lie_in_the_middle_of_their_windows(run, folder, into):
    x = brain(70)
    folder.mkdir()
    write_parquet(folder / "early.parquet", x)
    write_parquet(folder / "padded.parquet", np.pad(x[::-1, :1200], [(0, 0), (0, 400)]))
    run(table="file,onset,duration,label\nearly,2,6,sz\npadded,,,other\n")
    early, padded = (read_eeg(into / f"train_eegs/{number}.parquet") for number in windows(into)["eeg_id"])
    np.testing.assert_allclose(early[:, 4400:5600], x[:, 400:1600], atol=1)
    np.testing.assert_allclose(padded[:, 4600:5400], x[::-1, 200:1000], atol=1)
    assert np.isfinite(padded).all()


def test_annotations_are_timed_by_the_clock_and_respect_pauses_and_bad_marks(run, folder, into):
    notes = [(0, 100, "LPD"), (30, 20, "BAD_movement"), (160, 20, "burst"), (190, 10, "nurse"), (150, None, "seizure")]
    pause_edf(record(folder / "a.edf", 200, notes=notes), 100, 30, 200)
    result = run("--map", "Burst=seizure", "--unmarked", "other")
    assert onsets(into, "lpd") == [20, 50, 60, 70]
    assert onsets(into, "seizure") == [160, 170]
    assert onsets(into, "other") == [150, 180, 200]
    assert "'nurse' (1)" in result.err and "has no duration" in result.err and "BAD_movement'" not in result.err


def test_a_study_gives_its_events_and_patients(run, folder, into):
    header = "onset\tduration\teventType\trecordingDuration\n"
    for seed, (name, events) in enumerate({"01_run-1": "30\t20\tsz_foc_ia", "01_run-2": "0\t90\tbckg"}.items()):
        file = record(folder / f"sub-01/eeg/sub-{name}_eeg.edf", 90, seed)
        file.with_name(f"sub-{name}_events.tsv").write_text(f"{header}{events}\t90\n")
    result = run()
    assert (onsets(into, "seizure"), onsets(into, "other")) == ([30, 40], [20, 30, 40, 50, 60])
    assert set(windows(into)["patient"]) == {"sub-01"} and "only one patient" in result.err
    assert "unmarked time was left out" in result.out and "no patient is given" not in result.err


def test_the_events_that_classify_wrote_are_read_unless_its_two_files_disagree(run, folder, into):
    record(folder / "a.edf", 90)
    notes = [edfio.EdfAnnotation(*note) for note in [(0, None, "Caution: x"), (20, 10, "seizure"), (40, 10, "grda")]]
    edfio.Edf([], annotations=notes).write(folder / "a_patterns.edf")
    (folder / "a_events.tsv").write_text("onset\tduration\teventType\n20.00\t10.00\tsz\n")
    result = run()
    assert (onsets(into, "seizure"), onsets(into, "grda")) == ([20], [40])
    assert "a model's" in result.err and "each file counts as one patient" in result.err and "Caution" not in result.err
    (folder / "a_events.tsv").write_text("onset\tduration\teventType\n20\t15\tsz\n")
    assert "its seizures differ" in run(ok=False).err
    (folder / "a_patterns.edf").unlink()
    run()
    assert set(windows(into)["label"]) == {"seizure"}


def test_a_long_recording_is_thinned_evenly_and_a_copy_is_named(run, folder, into):
    record(folder / "long.edf", 640)
    record(folder / "a.edf", seed=1)
    write_parquet(folder / "b.parquet", noise(50, 1) - noise(50, 1).mean(axis=0))
    result = run("--unmarked", "other")
    long = windows(into).filter(patient="long")
    assert long["eeg_id"].n_unique() == 2 and np.ptp(long["onset"].to_numpy()) > 300 and "--most-minutes" in result.err
    assert len(list(into.glob("train_eegs/*"))) == 4
    (copy,) = [line for line in result.err.splitlines() if "twice" in line]
    assert "a.edf" in copy and "b.parquet" in copy and "long" not in copy.replace(str(folder), "")


def test_a_failed_or_repeated_import_leaves_what_was_there_and_ids_are_stable(run, cli, folder, into, tmp_path):
    record(folder / "a.edf", 10)
    (folder / "b.edf").write_bytes(b"0       ")
    good = f"file,patient,{','.join(VOTE_COLUMNS)}\na.edf,007,2,1,,,,\n"
    bad = good + "b.edf,8,12,0,0,0,0,0\n"
    assert "b.edf" in errors(run(table=bad, ok=False))[0] and not into.exists()
    run(table=good)
    (into / "SETTINGS.json").write_text(json.dumps({"RAW_DATA_DIR": "."}))
    before, first = stamps(into), windows(into)
    run(table=bad, ok=False)
    run("--keep-going", table=bad)
    assert stamps(into) == before and "RECIPES" not in (into / "SETTINGS.json").read_text()
    assert first.select(VOTE_COLUMNS).row(0) == (8, 4, 0, 0, 0, 0) and first["patient_id"][0] > 2**32

    moved = shutil.copytree(folder, tmp_path / "moved/deeper").parent
    (moved / "t.csv").write_text("file,label,patient\nA,lrda,7\n")
    cli("import-recordings", moved, "--into", moved / "set", "--labels", moved / "t.csv")
    assert windows(moved / "set")["patient_id", "eeg_id"].equals(first["patient_id", "eeg_id"])

    run("--unit", "nV", table=good)
    assert windows(into)["spectrogram_id"][0] != first["spectrogram_id"][0]
    assert len(list(into.glob("train_spectrograms/*"))) == 1


def test_a_name_is_the_same_however_its_accents_are_stored(run, folder, into):
    record(folder / "Zoe\u0308.edf", 10)
    (folder / "t.csv").write_text("file,label,patient\nzo\u00eb,lpd,Zo\u00eb\nzo\u00eb,gpd,ZOE\u0308\n", "utf-8")
    run("--labels", folder / "t.csv")
    assert windows(into).select("lpd_vote", "gpd_vote").rows() == [(5, 5)]


def test_a_folder_of_other_things_is_not_written_to(run, folder, into):
    record(folder / "a.edf", 10)
    into.mkdir()
    (into / "train.csv").write_text("mine")
    assert "new folder" in errors(run("--unmarked", "other", ok=False))[0]
    assert [path.read_text() for path in into.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,class\na,lpd", "no column label"),
        ("file,label\nb.edf,lpd", "line 2: there is no recording 'b.edf'"),
        ("file,label,start,end\na,lpd,0,5", "not from start, end"),
        ("file,label,onset\na,lpd,0", "no column duration"),
        ("file,label,onset,duration\na,lpd,3,", "line 2: it needs an onset"),
        ("file,label,onset,duration\na,lpd,3000,9000", "times are in seconds"),
        ("file,label,patient\na,lpd,1\na,lpd,2", "line 3: this file has another patient"),
        ("file,label\na,spindle", "'spindle' (1)"),
        (f"file,{','.join(VOTE_COLUMNS)}\na,0.5,0.5,0,0,0,0", "not whole numbers"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(run, folder, table, message):
    record(folder / "a.edf", 10)
    assert message in run(table=table, ok=False).err


def test_overlapping_labels_add_up_and_give_way_to_shorter_ones():
    labels = [
        Label(0, 60, OTHER),
        Label(10, 20, SEIZURE),
        Label(10, 20, LPD),
        Label(70, 80, None),
        Label(60, 65, OTHER),
    ]
    assert labelled_spans(labels, None) == [(0, 10, OTHER), (10, 20, (1, 1, 0, 0, 0, 0)), (20, 65, OTHER)]
    assert labelled_spans(labels, OTHER)[2:] == [(20, 70, OTHER), (80, np.inf, OTHER)]


def test_spellings_are_known_and_lookalikes_are_not():
    vocabulary = Vocabulary(["1=SZ", "normal=skip"])
    assert {vocabulary.votes(text) for text in (" SEIZURES", "sz_gen_m_tonic", "fnsz", "1.0")} == {SEIZURE}
    assert {vocabulary.votes(text) for text in ("Non-Seizure", "bckg")} == {OTHER}
    assert {vocabulary.votes(text) for text in ("seizure?", "seizure end", "sz end", "-1", "normal")} == {None}
    assert len(vocabulary.unknown) == 4
