"""What a file says of its channels, and what only their samples show. Each must read like a plain twin."""

import re

import mne
import numpy as np
import pytest

import bihemi
from bihemi import BihemiError, Recording
from bihemi.dsp.conditioning import Preprocessing
from bihemi.dsp.montage import DERIVATIONS, ELECTRODES, derivation_name
from bihemi.hms.data.amplitude import warn_of_amplitude
from bihemi.hms.learning.unlabelled import folder_pieces
from bihemi.recordings import inspection
from tests.helpers import brain
from tests.recordings import writers
from tests.recordings.writers import FORMATS, write_ant, write_brainvision, write_fif, write_neuroscan, write_records

X, NAMES = brain(12, 100).round(), list(ELECTRODES)
T3, CZ, T4 = map(NAMES.index, ("T3", "Cz", "T4"))


def derivations(recording):
    return recording.microvolts[DERIVATIONS[..., 0]] - recording.microvolts[DERIVATIONS[..., 1]]


def reads_as(source, without=()):
    """As X, less these rows."""
    kept = [row for row in range(19) if row not in without]
    found = source if isinstance(source, Recording) else bihemi.read_recording(source)
    twin = Recording.from_array(X[kept], [NAMES[row] for row in kept], 100)
    np.testing.assert_allclose(derivations(found), derivations(twin), atol=0.02)


def bids(folder, x=X, names=NAMES, **columns):
    rows = zip(*([key, *cells] for key, cells in ({"name": NAMES} | columns).items()), strict=True)
    (folder / "sub-1_channels.tsv").write_text("".join("\t".join(row) + "\n" for row in rows))
    return write_records(folder / "sub-1_eeg.edf", x, 12, names)


def at_t3(odd, usual):
    return [odd if name == "T3" else usual for name in NAMES]


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: write_fif(folder, X, 100, bad=["T3"]),
        lambda folder: mne.io.read_raw(write_fif(folder, X, 100, bad=["T3"]), verbose="error"),
        lambda folder: write_neuroscan(folder, X, 100, bad=["T3"]),
        lambda folder: bids(folder, status=at_t3("bad", "good")),
        lambda folder: bids(folder, names=[f"EEG {name.upper()}-REF" for name in NAMES], status=at_t3("Bad ", "n/a")),
    ],
)
def test_a_channel_marked_as_bad_is_missing(tmp_path, caplog, write):
    reads_as(write(tmp_path), without=[T3])
    assert re.search("marks .*T3.* as bad", caplog.text)


def test_pretraining_leaves_a_bad_channel_out(tmp_path, project):
    settings, cached = project(), []
    for name, arguments in (("marked", (X, 100, NAMES)), ("twin", (np.delete(X, T3, 0), 100, np.delete(NAMES, T3)))):
        (tmp_path / name).mkdir()
        write_fif(tmp_path / name, *arguments, bad=["T3"] if name == "marked" else [])
        cached.append(np.load(folder_pieces(settings, tmp_path / name, Preprocessing(), None, None)[0].path))
    np.testing.assert_array_equal(*cached)


def test_no_mark_is_made_up_and_none_is_lost_in_silence(tmp_path, caplog):
    reads_as(write_neuroscan(tmp_path, X, 100, [f"{name}-Ref" for name in NAMES]))
    reads_as(bids(tmp_path, status=["n/a"] * 19))
    assert not caplog.messages
    bihemi.read_recording(bids(tmp_path, name=at_t3("T7", "x"), status=at_t3("bad", "good")))
    assert "marks T7 as bad, but it has no such channel" in caplog.text


@pytest.mark.parametrize("text", ["", "name\ttype\tstatus\n"])
def test_an_empty_table_of_channels_is_warned_of(tmp_path, caplog, text):
    file = bids(tmp_path)
    (tmp_path / "sub-1_channels.tsv").write_text(text)
    reads_as(file)
    assert "sub-1_channels.tsv: it lists no channels" in caplog.text


def with_references(folder, x, names, references):
    path = write_brainvision(folder, x, 100, names)
    each = iter(references)
    path.write_text(re.sub(",,0.5", lambda _: f",{next(each)},0.5", path.read_text()))
    return path


def test_a_headers_references_count(tmp_path, caplog):
    x, names = np.delete(X - X[CZ], CZ, 0), np.delete(NAMES, CZ).tolist()
    reads_as(with_references(tmp_path, x, names, ["Cz"] * 18))
    reads_as(write_ant(tmp_path, x, 100, names, "Cz"))
    reads_as(bids(tmp_path, x, names, reference=["Cz"] * 19))
    for reference in ("FCz", "Cz", r"Fp1\1Fp2"):  # where it has a channel, or is an average, it changes nothing
        reads_as(with_references(tmp_path, X, NAMES, [reference] * 19))
    pairs = list(dict.fromkeys(derivation_name(side, row) for side in (0, 1) for row in range(10)))
    firsts, seconds = zip(*(pair.split("-") for pair in pairs), strict=True)
    bipolar = X[[*map(NAMES.index, firsts)]] - X[[*map(NAMES.index, seconds)]]
    reads_as(with_references(tmp_path, bipolar, firsts, seconds))
    assert not caplog.messages
    reads_as(with_references(tmp_path, x, names, ["A1" if name in ("T3", "T4") else "Cz" for name in names]), [T3, T4])
    assert "the reference of T3-A1, T4-A1 does not fit" in caplog.text


def numbered(**counts):
    return [f"{letter}{number}" for letter, count in counts.items() for number in range(1, count + 1)]


@pytest.mark.parametrize(
    "names",
    [
        numbered(C=12, F=12, T=6, P=6, O=8),
        [f"EEG {name}-Ref" for name in numbered(Fp=2, C=6, F=8, T=6, P=6, O=2)],
    ],
)
def test_depth_contacts_are_refused_by_their_numbers(names):
    with pytest.raises(BihemiError, match="not scalp EEG.*depth electrodes"):
        Recording.from_array(np.resize(X, (len(names), 1200)), names, 100)


def test_intracranial_types_are_refused_and_a_dense_cap_is_not(tmp_path, caplog):
    for path in (
        bids(tmp_path, type=["SEEG"] * 19),
        write_fif(tmp_path, X, 100, kinds="ecog"),
        writers.write_fieldtrip(tmp_path, X, 100, chantype=["seeg"] * 19),
        write_records(tmp_path / "sub-2_task-rest_ieeg.edf", X, 12),
    ):
        with pytest.raises(BihemiError, match="not scalp EEG"):
            bihemi.read_recording(path)
    more = ["C1", "C2", "C5", "C6", "F1", "F2", "F5", "F6", "F9", "F10", "P1", "P2", "P5", "P6", "T1", "T2", "O9"]
    reads_as(Recording.from_array([*X, *X[:17]], NAMES + more, 100))
    assert not caplog.messages


@pytest.mark.parametrize("form", ["edf", "csv", "parquet", "vhdr", "set", "fif"])
def test_a_channel_that_is_there_twice(tmp_path, form):
    def write(second):
        name = "Cz_duplicated_0" if form in ("csv", "parquet") else "Cz"
        return FORMATS[form](tmp_path, np.array([*X, second]), 100, [*NAMES, name])

    with mne.use_log_level("error"):
        reads_as(write(X[CZ]))
        with pytest.raises(BihemiError, match="Cz, Cz name the same electrode twice"):
            bihemi.read_recording(write(np.r_[X[CZ, :-1], 500]))


@pytest.mark.parametrize("form", ["edf", "csv", "fif"])
def test_coarse_steps_and_rails_are_named(tmp_path, caplog, form, monkeypatch):
    monkeypatch.setattr(inspection, "_SAMPLES_AT_ONCE", 250)
    bihemi.read_recording(FORMATS[form](tmp_path, X, 100))
    assert not caplog.messages
    x = X.copy()
    x[T3], x[T4, 600:900], x[CZ, 100:200], x[CZ, 1000:1100] = (X[T3] / 15).round() * 15, 3000, -3000, 3000
    bihemi.read_recording(FORMATS[form](tmp_path, x, 100))
    coarse, railed = caplog.messages
    assert "resolution of T3 is too coarse for EEG, with steps of up to 15 microvolts" in coarse
    assert "range): Cz for 2 s (17%), T4 for 3 s (25%);" in railed


def test_bci2000_has_its_names_gains_and_offsets(tmp_path):
    factors, offsets = np.arange(1, 20), 40 * np.arange(19)
    gains = [f"{1 / factor}muV" if factor % 2 else f"{1e-3 / factor:e}mV" for factor in factors]
    stored = X * factors[:, None] + offsets[:, None]
    lists = {"ChannelNames": "19 " + " ".join(f"EEG%20{name}" for name in NAMES)}
    lists["SourceChOffset"] = f"{{ {' '.join(NAMES)} }} {' '.join(map(str, offsets))}"
    reads_as(writers.write_bci2000(tmp_path, stored, 100, SourceChGain="19 " + " ".join(gains), **lists))
    with pytest.raises(BihemiError, match="SourceChGain"):
        bihemi.read_recording(writers.write_bci2000(tmp_path, stored, 100, SourceChGain="1 auto", **lists))


def test_fieldtrip_has_its_units(tmp_path, caplog):
    reads_as(writers.write_fieldtrip(tmp_path, X * 1e-6, 100))
    x = X / np.array(at_t3(1000, 1))[:, None]
    header = {"label": ["ECG", *NAMES[::-1]], "chanunit": ["V", *at_t3("mV", "uV")[::-1]]}
    reads_as(writers.write_fieldtrip(tmp_path, x, 100, variable="cleaned", **header))
    assert not caplog.messages
    bihemi.read_recording(writers.write_fieldtrip(tmp_path, X, 100, chanunit=["unknown"] * 19))
    assert "check the file's unit" in caplog.text
    with pytest.raises(BihemiError, match="channels' names"):
        bihemi.read_recording(writers.write_fieldtrip(tmp_path, X, 100, range(19)))


def test_a_raw_and_an_array_give_what_their_file_gives(tmp_path):
    path = write_fif(tmp_path, X, 100, notes=[(5, 2, "BAD_ACQ_SKIP")], bad=["O2"])
    raw = mne.io.read_raw(path, preload=True, verbose="error")
    from_file, from_raw = bihemi.read_recording(path), bihemi.read_recording(raw)
    assert from_raw.segments == from_file.segments == [(0, 0, 1000), (7, 1000, 2000)]
    np.testing.assert_array_equal(from_raw.microvolts, from_file.microvolts)
    assert (raw.get_data() == mne.io.read_raw(path, verbose="error").get_data()).all()
    assert bihemi.read_recording(raw.crop(1)).segments == [(0, 0, 800), (6, 800, 1800)]
    x = X.copy()
    x[3, 200:500] = np.nan
    from_file = bihemi.read_recording(FORMATS["parquet"](tmp_path, x, 100))
    for array in (x[::-1], x[::-1].tolist(), np.ma.masked_array(np.int16(X), np.isnan(x))[::-1]):
        np.testing.assert_array_equal(Recording.from_array(array, NAMES[::-1], 100).microvolts, from_file.microvolts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X.T, NAMES, 100), r"\(1200, 19\), but there are 19 channel names; transpose it"),
        ((X[0], NAMES, 100), "one row for each name"),
        ((X.astype(str), NAMES, 100), "not real numbers"),
        (([[1], [1, 2]], NAMES, 100), "no array"),
        ((X, range(19), 100), "list of texts"),
        ((X, NAMES, 0), "a rate of 0 Hz"),
        ((X[:, :0], NAMES, 100), "no samples"),
    ],
)
def test_a_wrong_array_is_refused(arguments, message):
    with pytest.raises(BihemiError, match=message):
        Recording.from_array(*arguments)


def test_an_array_is_no_raw():
    with pytest.raises(TypeError, match="from_array"):
        bihemi.read_recording(X)


def test_the_warning_about_volts_has_a_remedy_that_fits(tmp_path, caplog):
    path = write_fif(tmp_path, X, 100, scale=1)
    bihemi.read_recording(path)
    bihemi.read_recording(mne.io.read_raw(path, verbose="error"))
    Recording.from_array(X * 1e-6, NAMES, 100)
    for x in (brain(50) * 1e-6, brain(50), brain(50) * 0, brain(50) * np.nan, brain(50)[:, :5]):
        warn_of_amplitude(path, x, "the caller's words")
    assert [message.partition("implausible for EEG; ")[2] for message in caplog.messages if "typical" in message] == [
        "check the file's unit (--unit, or `unit` in read_recording)",
        "a Raw must hold volts, so scale its samples",
        "give microvolts, which are volts times 1e6",
        "the caller's words",
    ]
