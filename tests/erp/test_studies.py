"""Studies as people bring them: with channels that are no EEG, copies, several codes and stray files."""

import json
import shutil

import mne
import numpy as np
import polars as pl
import pytest
from scipy.io import savemat

from bihemi import BihemiError
from bihemi.dsp.noise import pink
from bihemi.erp.reading import Reading, join, read_sessions, read_trials
from bihemi.erp.screening import screen
from tests.helpers import errors

SFREQ, N_TIMES, NAMES = 100, 6000, ["Fz", "Cz", "Pz", "Oz"]
ONSETS = np.arange(100, N_TIMES - 200, 60)
MARKER = np.zeros(N_TIMES, int)
MARKER[ONSETS] = 1 + (np.random.default_rng(0).random(len(ONSETS)) < 0.3)  # the same in every session


def lasting(impulses, shape):
    return np.convolve(impulses, shape)[:N_TIMES]


def eeg(seed):
    return 10 * pink(np.random.default_rng(seed), len(NAMES), N_TIMES, SFREQ)


def write_csv(path, x, names=NAMES, marker=MARKER, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    channels = dict(zip(names, x.round(2), strict=True))
    pl.DataFrame({"time": np.arange(N_TIMES) / SFREQ, **channels, "Marker": marker, **columns}).write_csv(path)
    return path


def as_raw(x, texts=None):
    raw = mne.io.RawArray(1e-6 * x, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(ONSETS / SFREQ, 0, texts or MARKER[ONSETS].astype(str)))


def save(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, verbose="error")
    return path


def study(folder, n_sessions=2, **options):
    for session in range(1, n_sessions + 1):
        write_csv(folder / f"s{session}/run.csv", eeg(session), **options)
    return folder


def read(folder, **options):
    return screen(folder, read_sessions(folder, Reading(**options)))


def warnings_of(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


def same(sessions, expected):
    assert [session.channels for session in sessions] == [session.channels for session in expected]
    np.testing.assert_array_equal(join(sessions).microvolts, join(expected).microvolts)
    np.testing.assert_array_equal(join(sessions).is_target, join(expected).is_target)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read(study(tmp_path_factory.mktemp("clean")))


def test_states_and_events_are_left_out_in_one_warning(tmp_path, caplog, clean):
    states = {
        "Target": (MARKER == 2).astype(int),
        "StimulusType": 0.3 * lasting(MARKER == 2, np.ones(10)),
        "picture": np.cumsum(MARKER > 0) * 37 % 101,
        "sparse": pl.Series(np.where(MARKER == 2, 1, np.nan), nan_to_null=True),
        "T2": lasting(MARKER == 2, np.ones(30)),
    }
    same(read(study(tmp_path, **states)), clean)
    (warning,) = warnings_of(caplog)
    assert f"left out {', '.join(states)}" in warning


def test_a_saved_model_gets_the_channels_that_it_was_fitted_to(tmp_path):
    path = write_csv(tmp_path / "a.csv", eeg(0), Target=(MARKER == 2).astype(int))
    assert read_trials(path, Reading(), ["Target", "Cz"]).channels == ["Target", "Cz"]


def test_a_hands_track_is_named_and_can_be_excluded(tmp_path, caplog, clean):
    for session in (1, 2):
        noise = np.random.default_rng(session).normal(0, 2, (2, N_TIMES))
        track = lasting(MARKER == 2, 20 * np.hanning(50)) + noise[0]
        write_csv(tmp_path / f"s{session}/run.csv", eeg(session), vx=track, vy=noise[1])
    read(tmp_path)
    by_name, by_auc = warnings_of(caplog)
    assert "electrodes: vx, vy;" in by_name and "perfectly (AUC over 0.95): vx;" in by_auc
    same(read(tmp_path, exclude=("vx", "vy")), clean)


def test_a_burst_under_an_electrodes_name_is_named(tmp_path, caplog):
    for session in (1, 2):
        x = eeg(session)
        x[1] += lasting(MARKER == 2, np.ones(40)) * np.random.default_rng(session).normal(0, 200, N_TIMES)
        write_csv(tmp_path / f"s{session}/run.csv", x)
    assert read(tmp_path)[0].channels == NAMES
    assert "perfectly (AUC over 0.95): Cz;" in caplog.text


def test_few_electrodes_with_unusual_names_and_only_positive_counts_are_read(tmp_path, caplog):
    for session in (1, 2):
        write_csv(tmp_path / f"s{session}/run.csv", (512 + eeg(session)[:2]).round(), ["left ear", "forehead"])
    assert read(tmp_path)[0].channels == ["left ear", "forehead"]
    assert not warnings_of(caplog)


COPIES = {
    "in another format": lambda raw: raw,
    "in another unit": lambda raw: raw.apply_function(lambda x: x / 1000),
    "cropped": lambda raw: raw.crop(13.37, 50),
    "filtered and resampled": lambda raw: raw.filter(1, 20, verbose="error").resample(128),
    "against the average": lambda raw: raw.set_eeg_reference(verbose="error"),
}


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("place", ["s1/x_raw.fif", "s2/a_raw.fif", "s3/a_raw.fif"])
def test_a_copy_counts_once(tmp_path, caplog, clean, how, place):
    save(COPIES[how](as_raw(eeg(1))), study(tmp_path) / place)
    same(read(tmp_path), clean)
    (warning,) = warnings_of(caplog)
    assert place in warning and "copy" in warning and "s1/run.csv" in warning


def test_a_recording_keeps_what_an_excerpt_of_it_lacks(tmp_path, clean):
    save(as_raw(eeg(2)).crop(0, 30), study(tmp_path) / "s1/x_raw.fif")
    onsets = [onset for file, onset in join(read(tmp_path)).origins if file != tmp_path / "s1/run.csv"]
    assert onsets == pytest.approx([onset for _, onset in clean[1].origins])


def test_a_study_of_one_recording_and_its_copy_is_refused(tmp_path):
    shutil.copytree(study(tmp_path, 1) / "s1", tmp_path / "s1 (copy)")
    with pytest.raises(BihemiError, match="without the copies .* only one session"):
        read(tmp_path)


def test_responses_that_are_all_alike_are_no_copies(tmp_path):
    flicker = 100 * np.sin(2 * np.pi * 5 * np.arange(N_TIMES) / SFREQ)
    for session in (1, 2):
        write_csv(tmp_path / f"s{session}/run.csv", eeg(session)[:1] + flicker, ["Oz"])
    assert [len(session.is_target) for session in read(tmp_path)] == [len(ONSETS)] * 2


def test_a_class_takes_several_codes(tmp_path, project, cli):
    many = np.where(MARKER > 0, 10 * MARKER + np.cumsum(MARKER > 0) % 3, 0)
    options = ("--set", 'models=["lda"]', "--jobs", 1, "--json", "--settings", project().file)
    expected = json.loads(cli("erp", study(tmp_path / "plain"), *options).out)
    codes = ("--target", 20, "--target", "21,22", "--non-target", "10, 11, 12, 13")
    result = cli("erp", study(tmp_path / "many", marker=many), *codes, *options)
    assert json.loads(result.out) == expected
    assert "no recording has the marker 13" in result.err
    (line,) = errors(cli("erp", tmp_path / "many", *codes, "--target", 11, *options, ok=False))
    assert "both 11" in line


def test_a_code_may_have_a_comma_of_its_own(tmp_path):
    texts = [("face, usual", "face, rare")[code - 1] for code in MARKER[ONSETS]]
    trials = read_trials(save(as_raw(eeg(0), texts), tmp_path / "a_raw.fif"), Reading("face, rare", "face, usual"))
    assert trials.is_target.tolist() == (MARKER[ONSETS] == 2).tolist()


def test_a_marker_channel_that_was_not_chosen_is_named(tmp_path):
    info = mne.create_info([*NAMES, "Target stim"], SFREQ, ["eeg"] * 4 + ["stim"])
    fif = save(mne.io.RawArray(np.vstack([1e-6 * eeg(0), MARKER]), info, verbose="error"), tmp_path / "a_raw.fif")
    csv = write_csv(tmp_path / "a.csv", eeg(0), marker=7 * (MARKER > 0), **{"Target stim": MARKER})
    for path in (fif, csv):
        with pytest.raises(BihemiError, match=r"--marker-column .*\(Target stim\)"):
            read_trials(path, Reading())
        assert len(read_trials(path, Reading(marker_column="Target stim")).is_target) == len(ONSETS)


def test_notes_and_derived_files_are_passed_over(tmp_path, caplog, clean):
    folder, raw = study(tmp_path) / "s1", as_raw(eeg(1))
    with mne.use_log_level("error"):
        events = mne.events_from_annotations(raw)[0]
        epochs = mne.Epochs(raw, events[:5])
        epochs.save(folder / "a-epo.fif")
        epochs.save(folder / "trials.fif")
        epochs.average().save(folder / "a-ave.fif")
        mne.write_events(folder / "a-eve.fif", events)
        raw.annotations.save(folder / "a-annot.fif")
    (folder / "notes.txt").write_text("Cz was loose.\n12 minutes in, we paused.\n")
    (folder / "log.csv").write_text("trial,stimulus,rt\n" + "".join(f"{n},{n % 2},0.{n}\n" for n in range(600)))
    same(read(tmp_path), clean)
    assert all(path.name in caplog.text for path in folder.iterdir() if path.name != "run.csv")
    (folder / "run.csv").unlink()
    with pytest.raises(BihemiError, match="give the continuous recording"):
        read_trials(folder, Reading())
    assert read_trials(save(raw, tmp_path / "cleaned/a_ica.fif").parent, Reading()).channels == NAMES


def test_sessions_further_down_are_read_and_a_recording_outside_them_is_named(tmp_path, caplog, clean):
    study(tmp_path / "download/data")
    write_csv(tmp_path / "download/data/pilot.csv", eeg(9))
    same(read(tmp_path), clean)
    assert "left out download/data/pilot.csv" in caplog.text


@pytest.mark.parametrize(("form", "suffix"), [("zip", ".zip"), ("gztar", ".tar.gz")])
def test_archives_and_matlab_files_are_named(tmp_path, form, suffix):
    folder = tmp_path / "study"
    shutil.make_archive(folder / "s2", form, study(tmp_path / "packed"))
    for path in (folder, folder / f"s2{suffix}"):
        with pytest.raises(BihemiError, match="unpack"):
            read(path)
    savemat(folder / "s3.mat", {"samples": eeg(3)})
    with pytest.raises(BihemiError, match="s3.mat: this is a MATLAB file"):
        read(folder)
    with pytest.raises(BihemiError, match=f"unpack s2{suffix}.*MATLAB's s3.mat"):
        read(study(folder, 1))


def test_a_fault_of_many_files_is_one_line(tmp_path):
    study(tmp_path, 6, marker=MARKER * 7)
    write_csv(tmp_path / "s0/run.csv", eeg(0))
    write_csv(tmp_path / "s7/run.csv", eeg(0)[:3], NAMES[:3])
    with pytest.raises(BihemiError) as caught:
        read(tmp_path)
    markers, channel = str(caught.value).splitlines()
    assert "no marker 2 or 1" in markers and "6 files" in markers and markers.count("run.csv") == 4
    assert "s7/run.csv: no channel Oz" in channel
