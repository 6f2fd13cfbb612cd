import gzip
import importlib.util
import subprocess
import sys

import edfio
import mne
import numpy as np
import polars as pl
import pytest

import bihemi
from bihemi import BihemiError
from bihemi.dsp.montage import ELECTRODES
from bihemi.recordings import from_table
from bihemi.recordings.folders import find_recordings
from bihemi.tables import reading as tables
from tests.helpers import brain, pause_edf, write_edf
from tests.recordings.writers import (
    FORMATS,
    read,
    write_brainvision,
    write_eeglab,
    write_fif,
    write_persyst,
    write_records,
    write_table,
)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_spooled_tables_give_any_span(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(from_table, "_IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr(tables, "_CHUNK_CHARACTERS", 20_000)
    x = brain(5).astype(np.float32)
    getattr(pl.DataFrame(dict(zip(ELECTRODES, x, strict=True))), f"write_{suffix}")(tmp_path / "eeg")
    for span in [(0, 1000), (123, 777), (999, 1000)]:
        np.testing.assert_array_equal(read(tmp_path / "eeg", span)[1], x[:, slice(*span)])


def test_empty_rows_are_missing_samples_except_at_the_end(tmp_path):
    (tmp_path / "eeg.csv").write_text("Fp1,F3\n1,2\n,\n\n# a note\n#N/A,3\n,\n,\n")
    np.testing.assert_array_equal(read(tmp_path / "eeg.csv")[1], [[1, np.nan, np.nan], [2, np.nan, 3]])


@pytest.mark.parametrize(
    ("unit", "factor"), [("uV", 1), ("UV", 1), ("mV", 1e-3), ("mv", 1e-3), ("nV", 1e3), ("V", 1e-6)]
)
@pytest.mark.parametrize("bdf", [False, True])
def test_units_are_converted_whatever_the_extension(tmp_path, unit, factor, bdf):
    x = 10 * brain(2)
    np.testing.assert_allclose(
        read(write_edf(tmp_path / "eeg.dat", x * factor, 200, unit=unit, bdf=bdf))[1], x, atol=0.5
    )


def test_pauses_divide_a_file(tmp_path):
    path = write_edf(
        tmp_path / "eeg.edf", brain(30), 200, annotations=[edfio.EdfAnnotation(0, None, "room for stamps")]
    )
    pause_edf(path, 12, 100, 30)
    assert read(path)[0].segments == [(0, 0, 2400), (112, 2400, 6000)]


@pytest.mark.parametrize(
    ("at", "text", "message"),
    [
        (236, b"99999999", "claims 99,999,999 data records but the file holds 2"),
        (244, b"0.000001", "outside 0 to 20,000 Hz"),
        (244, b"9999999 ", "longer than the limit"),
        (252, b"9999", "header is damaged"),
    ],
)
def test_headers_that_claim_too_much_are_refused(tmp_path, at, text, message):
    content = bytearray(write_edf(tmp_path / "eeg.edf", brain(2), 200).read_bytes())
    content[at : at + len(text)] = text
    (tmp_path / "eeg.edf").write_bytes(content)
    with pytest.raises(BihemiError, match=f"eeg.edf.*{message}"):
        read(tmp_path / "eeg.edf")


X = (3 * brain(10, 100)).round()


def edit(path, *changes):
    content = path.read_bytes()
    for old, new in changes:
        assert old in content
        content = content.replace(old, new)
    path.write_bytes(content)
    return path


def overwrite(path, at, text):
    content = path.read_bytes()
    path.write_bytes(content[:at] + text + content[at + len(text) :])
    return path


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_and_obeys_an_explicit_unit(tmp_path, caplog, capsys, form):
    path = FORMATS[form](tmp_path, X, 100)
    recording, x = read(path, (123, 777))
    assert (recording.sfreq, recording.segments, caplog.text, capsys.readouterr().out) == (100, [(0, 0, 1000)], "", "")
    np.testing.assert_allclose(x, X[:, 123:777], atol=1e-3)
    np.testing.assert_allclose(read(path, unit="mV")[1], X * (1e-3 if form == "fif" else 1e3), atol=1e-6, rtol=1e-5)
    assert len(find_recordings(tmp_path)) == 1
    if form not in ("csv", "parquet"):  # so the writers are right too
        raw = mne.io.read_raw(path, verbose="error", **({"ch_type": "eeg"} if form == "data" else {}))
        np.testing.assert_allclose(raw.get_data() * 1e6, X, atol=1e-3)


@pytest.mark.parametrize("name", ["{} (mV)", "{} [millivolts]", "{}_mV"])
def test_a_table_may_state_its_unit(tmp_path, name):
    names = [name.format(each) for each in ELECTRODES]
    for suffix in ("csv", "parquet"):
        path = write_table(tmp_path / f"eeg.{suffix}", X / 1000, {}, names)
        np.testing.assert_allclose(bihemi.read_recording(path).microvolts.std(), X.std(), rtol=0.02)


def test_a_row_of_units_is_understood(tmp_path):
    path = write_table(tmp_path / "eeg.csv", X[:2] / 1000, {"time": np.arange(1000)})
    recording, x = read(edit(path, (b"F3\n", b"F3\nms,mV,mV\n")))
    assert recording.sfreq == 1000
    np.testing.assert_allclose(x, X[:2], atol=1e-3)


@pytest.mark.parametrize("suffix", ["edf", "bdf", "gdf"])
def test_a_channel_in_ohms_or_at_a_trends_rate_is_no_electrode(tmp_path, suffix):
    rows, names = [X[5], X[6, ::100], X[0], X[1]], ["Fp1", "F3", "Fp1", "F3"]
    np.testing.assert_array_equal(
        read(write_records(tmp_path / f"a.{suffix}", rows, 10, names, ["kOhm", *["uV"] * 3]))[1], X[:2]
    )


@pytest.mark.parametrize("suffix", ["edf", "bdf", "gdf"])
def test_mixed_rates_stay_aligned_however_they_are_cut(tmp_path, suffix):
    rows = [100 * brain(12, rate)[index] + 9000 for index, rate in enumerate([256, 128, 200, 50, 256])]
    path = write_records(tmp_path / f"eeg.{suffix}", np.array([row.round() for row in rows], object), 12)
    recording, whole = read(path)
    np.testing.assert_allclose(whole[:, 150:-150], 100 * brain(12, 256)[:5, 150:-150] + 9000, atol=3)
    for span in [(0, 1), (1, 700), (777, 1301), (3071, 3072)]:
        np.testing.assert_allclose(recording.read(*span), whole[:, slice(*span)], rtol=1e-6)


def test_a_slow_channel_does_not_reach_across_a_pause(tmp_path):
    step = np.repeat([0, 1000], 200)
    x = read(write_records(tmp_path / "eeg.edf", [step, step[::2]], 4, stamps=[0, 1, 60, 61]))[1]
    np.testing.assert_allclose(x, [step, step], atol=1e-3)


PAUSED = {
    "edf": lambda folder: write_records(
        folder / "eeg.edf", X, 10, stamps=[0.25 + t + 60 * (t > 3) for t in range(10)], notes=[(1.25, 2), (65.25, 2)]
    ),
    "edf that claims to be continuous": lambda folder: edit(PAUSED["edf"](folder), (b"EDF+D", b"EDF+C")),
    "vhdr across midnight": lambda folder: write_brainvision(
        folder,
        X,
        100,
        markers=[
            "Stimulus,2,101,1,0",
            "New Segment,,201,1,0,20201231235952000000",
            "New Segment,,401,1,0,20210101000054000000",
            "Stimulus,2,501,1,0",
        ],
    ),
    "lay across midnight": lambda folder: write_persyst(
        folder, X, 100, tail="[SampleTimes]\n0=86390\n200=86392.003\n400=54.003\n[Comments]\n1,0,0,100,2\n5,0,0,100,2\n"
    ),
    "set": lambda folder: write_eeglab(
        folder, X, 100, events=[("boundary", 0.5, 300), ("2", 101, 0), ("boundary", 400.5, 6000), ("2", 501, 0)]
    ),
}


@pytest.mark.parametrize("form", PAUSED)
def test_a_timed_pause_moves_what_follows(tmp_path, caplog, form):
    recording, x = read(PAUSED[form](tmp_path))
    assert (recording.segments, caplog.text) == ([(0, 0, 400), (64, 400, 1000)], "")
    assert [onset for onset, text in recording.annotations if text.endswith("2")] == [1, 65]
    np.testing.assert_allclose(x, X, atol=1e-3)


UNTIMED = {
    "fif": lambda folder: write_fif(
        folder, X, 100, notes=[(4, 0, "BAD boundary"), (4, 0, "EDGE boundary"), (5, 0, "2")]
    ),
    "set": lambda folder: write_eeglab(folder, X, 100, events=[("boundary", 400.5, np.nan), ("2", 501, 0)], data=None),
    "vhdr": lambda folder: write_brainvision(
        folder, X, 100, markers=["New Segment,,401,1,0,20209999", "Stimulus,2,501"]
    ),
    "gdf": lambda folder: write_records(folder / "eeg.gdf", X, 10, notes=[(4, 0x7FFE), (5, 2)]),
    "converted edf": lambda folder: write_records(
        folder / "eeg.edf", X, 10, stamps=range(10), notes=[(3.995, "boundary"), (5, 2)]
    ),
    "edf whose clock was set back": lambda folder: write_records(
        folder / "eeg.edf", X, 10, stamps=[t + 60 * (t < 4) for t in range(10)], notes=[(5, 2)]
    ),
}


@pytest.mark.parametrize("form", UNTIMED)
def test_a_pause_of_unknown_length_still_divides(tmp_path, caplog, form):
    recording = read(UNTIMED[form](tmp_path))[0]
    assert recording.segments == [(0, 0, 400), (4, 400, 1000)] and "how long 1 of its pauses" in caplog.text
    assert [onset for onset, text in recording.annotations if text.endswith("2")] == [5]


def test_skipped_acquisition_is_a_pause(tmp_path):
    path = write_fif(tmp_path, X, 100, notes=[(3, 2, "BAD_ACQ_SKIP")])
    assert read(path)[0].segments == [(0, 0, 300), (5, 500, 1000)]
    assert bihemi.read_recording(path).segments == [(0, 0, 600), (5, 600, 1600)]


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
@pytest.mark.parametrize(
    ("at", "text"),
    [
        (0, b"\0" * 8),
        (0, b"20160817"),
        (8, "Zo\u00eb 31-FEB-0000 a=b=c\n".encode("utf-16")),
        (168, b"99.99.yy25:61:61"),
        (184, b"junk    "),
        (236, b"-1\0\0\0\0\0\0"),
        (236, b"        "),
        (244, b"1,000\0xy"),
        (256, b"Fp1\0junk"),
        (256 + 19 * 96, b"\xb5V\0\0\0\0\0\0"),
        (256 + 19 * 104, b"-32000,0"),
    ],
)
def test_odd_edf_fields_do_not_matter(tmp_path, caplog, suffix, at, text):
    path = overwrite(FORMATS[suffix](tmp_path, X, 100), at, text)
    np.testing.assert_array_equal(read(path.rename(tmp_path / "eeg"))[1], X)
    assert not caplog.text


@pytest.mark.parametrize(
    ("form", "changes"),
    [
        ("vhdr", [(b"0.5,uV", "0,5,\u03bcV".encode()), (b"10000.0", b"10000,0"), (b"\n", b"\0\0\r\n")]),
        (
            "vhdr",
            [(b",uV", b",\xb5V"), (b"Brain Vision Data", b"\xef\xbb\xbfOther"), (b"=eeg.eeg", b"=D:\\A b\\EEG.EEG")],
        ),
        ("vhdr", [(b"=eeg.", b"=older."), (b"[Channel Infos]", b"[Coordinates]\nCh1=0,0,0\n[channel infos]")]),
        ("vhdr", [(b"=eeg.", b"=$b."), (b"0.5,uV", b"0.0005,mv")]),
        ("lay", [(b"=0.5", b"=0,5"), (b"2020.01.01", b"2020.13.45"), (b"Sex=m", b"Zo\xeb"), (b"=eeg", b"=C:\\x\\eeg")]),
        ("lay", [(b"=eeg", b"=older"), (b"Fp1=1\nF3=2", b"F3=2\nFp1=1"), (b"\n", b"\r\n")]),
        ("head", [(b"=0.5", b"=0,5"), (b"2020-01-01", b"0000-00-00"), (b"pat_id=1", b"pat_id=A=b")]),
    ],
)
def test_odd_text_headers_do_not_matter(tmp_path, caplog, capsys, form, changes):
    FORMATS[form.replace("head", "data")](tmp_path, X, 100)
    recording, x = read(edit(tmp_path / f"eeg.{form}", *changes))
    np.testing.assert_allclose(x, X, atol=1e-3)
    assert (recording.sfreq, recording.names, caplog.text, capsys.readouterr().out) == (100, list(ELECTRODES), "", "")


@pytest.mark.parametrize(("at", "text"), [(252, b"x"), (0, b"\1\2"), (244, b"?"), (100, b"\n")])
def test_no_error_quotes_the_patient(tmp_path, at, text):
    path = overwrite(overwrite(FORMATS["edf"](tmp_path, X, 100), 0, b"20160817"), at, text)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(BihemiError, match="header is damaged") as caught:
        read(path)
    assert "Harry" not in str(caught.value)


SAMPLES_IN = {"vhdr": "eeg.eeg", "lay": "eeg.dat", "data": "eeg.data", "set": "eeg.fdt"}


@pytest.mark.parametrize("form", sorted(set(FORMATS) - {"parquet"}))
def test_a_torn_end_costs_only_itself(tmp_path, caplog, form):
    path = FORMATS[form](tmp_path, X, 100)
    torn = tmp_path / SAMPLES_IN.get(form, path.name)
    torn.write_bytes(torn.read_bytes()[: -101 if form == "fif" else -21])
    x = read(path)[1]
    assert 900 <= x.shape[1] < 1000 and "torn" in caplog.text
    np.testing.assert_allclose(x, X[:, : x.shape[1]], atol=1e-3)


@pytest.mark.parametrize("form", ["edf", "gdf", "data", "set"])
def test_half_a_file_is_refused(tmp_path, form):
    path = FORMATS[form](tmp_path, X, 100)
    torn = tmp_path / SAMPLES_IN.get(form, path.name)
    torn.write_bytes(torn.read_bytes()[:20_000])
    with pytest.raises(BihemiError, match="claims .* but the file holds"):
        read(path)


def test_a_channel_without_a_range_is_left_out(tmp_path, caplog):
    paths = [
        overwrite(FORMATS[form](tmp_path, X, 100), 256 + 19 * at, b"32000 ")
        for form, at in (("edf", 104), ("bdf", 120))
    ]
    for path in [*paths, edit(write_brainvision(tmp_path, X, 100), (b"Fp1,,0.5", b"Fp1,,0"))]:
        np.testing.assert_array_equal(read(path)[1], X[1:])
    assert caplog.text.count("gives Fp1 no range") == 3


@pytest.mark.parametrize("form", SAMPLES_IN)
def test_companions_are_found_or_named(tmp_path, form):
    FORMATS[form](tmp_path, X, 100)
    for file in tmp_path.iterdir():
        file.rename(tmp_path / f"New name{file.suffix.upper()}")
    (header,), samples = find_recordings(tmp_path), tmp_path / SAMPLES_IN[form].upper().replace("EEG.", "New name.")
    for path in (header, samples):
        np.testing.assert_allclose(read(path)[1], X, atol=1e-3)
    for gone, left in ((samples, header), (header, samples)):
        gone.rename(tmp_path / "gone")
        with pytest.raises(BihemiError, match=f"is missing; put .*New name{gone.suffix.lower()}") as caught:
            read(left)
        assert "export" not in str(caught.value)
        (tmp_path / "gone").rename(gone)


@pytest.mark.parametrize(
    ("name", "head", "package"),
    [("a.cdt", b"\1", "curryreader"), ("a.set", b"MATLAB 7.3", "pymatreader"), ("a.cnt", b"RIFF", "antio")],
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, head, package):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    (tmp_path / name).write_bytes(head)
    with pytest.raises(BihemiError, match=f"needs the package {package}; run `pip install {package}`$"):
        read(tmp_path / name)


def test_content_counts_for_more_than_the_extension(tmp_path):
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress(FORMATS["edf"](tmp_path, X, 100).read_bytes()))
    tables = [
        FORMATS["csv"](tmp_path, X, 100).rename(tmp_path / f"b{end}") for end in (".dat", ".data", ".eeg", ".edf")
    ]
    for path in (tmp_path / "a.edf.gz", *tables):
        np.testing.assert_array_equal(read(path)[1], X)


def test_an_unknown_format_is_told_the_known_ones(tmp_path):
    (tmp_path / "eeg.xyz").write_bytes(bytes(range(256)))
    with pytest.raises(BihemiError, match="eeg.xyz: its format is unknown; .*EDF.*BrainVision.*Curry"):
        read(tmp_path / "eeg.xyz")


def test_the_competitions_files_are_read_without_the_slow_imports(tmp_path):
    code = (
        "import sys, pathlib; from bihemi.hms.data import cache, prepare; cache.read_eeg(pathlib.Path(sys.argv[1]))\n"
        "print({'scipy.signal', 'scipy.ndimage', 'mne'} & set(sys.modules))"
    )
    path = write_table(tmp_path / "eeg.parquet", X, {})
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "set()\n"


def test_a_split_fif_is_one_recording(tmp_path):
    x = np.tile(X, 40)
    raw = mne.io.read_raw(write_fif(tmp_path, x, 100), verbose="error")
    (tmp_path / "split").mkdir()
    assert len(raw.save(tmp_path / "split/a_raw.fif", split_size="3MB", verbose="error")) > 1
    (path,) = find_recordings(tmp_path / "split")
    np.testing.assert_allclose(read(path)[1], x, atol=1e-3)
    (tmp_path / "split/a_raw-1.fif").unlink()
    with pytest.raises(BihemiError, match="a_raw-1.fif"):
        read(path)


@pytest.mark.parametrize("clock", [lambda t: t * 1.0005, lambda t: t + 0.005 * (int(t) % 2)], ids=["drift", "jitter"])
def test_an_unsteady_clock_makes_no_pause_and_moves_no_note(tmp_path, clock):
    stamps = [round(clock(t) + 50 * (t >= 200), 4) for t in range(300)]
    notes = [(round(stamps[t] + 0.5, 4), "mark") for t in (199, 299)]
    recording = read(write_records(tmp_path / "eeg.edf", brain(300, 100)[:2], 300, stamps=stamps, notes=notes))[0]
    np.testing.assert_allclose(recording.segments, [(0, 0, 20_000), (250, 20_000, 30_000)], atol=0.01, rtol=0)
    since = [onset - segment[0] for (onset, _), segment in zip(recording.annotations, recording.segments, strict=True)]
    assert since == pytest.approx([199.5, 99.5])


@pytest.mark.parametrize(("kind", "zeroed", "kept"), [(b"EDF+D", 1, 29), (b"EDF+C", 1, 29), (b"EDF+C", 10, 30)])
def test_records_of_zeros_at_the_end_cost_no_pause(tmp_path, caplog, kind, zeroed, kept):
    path = write_records(tmp_path / "eeg.edf", brain(30), 30, stamps=[*range(15), *range(115, 130)])
    content = path.read_bytes().replace(b"EDF+D", kind)
    size = zeroed * (len(content) - 256 * 21) // 30
    path.write_bytes(content[:-size] + bytes(size))
    assert read(path)[0].segments == [(0, 0, 3000), (115, 3000, 200 * kept)]
    assert ("torn off" in caplog.text) == (kept < 30)


@pytest.mark.parametrize("lost", [7, 12])
def test_a_torn_marker_costs_only_itself(tmp_path, caplog, lost):
    path = write_brainvision(tmp_path, brain(20), 200, markers=["Stimulus,S  1,201,1,0", "Stimulus,S  2,3001,1,0"])
    markers = path.with_suffix(".vmrk")
    markers.write_bytes(markers.read_bytes()[:-lost])
    assert read(path)[0].annotations == [(1, "Stimulus/S  1")] and "torn off" in caplog.text


def test_brainvision_text_that_mne_cannot_read_is_refused_with_the_cure(tmp_path):
    path = write_brainvision(tmp_path, brain(2), 200)
    path.write_text(path.read_text().replace("BINARY", "ASCII").replace("MULTIPLEXED", "VECTORIZED"))
    with pytest.raises(BihemiError, match="save it as binary"):
        read(path)
