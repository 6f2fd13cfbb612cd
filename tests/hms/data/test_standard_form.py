import numpy as np
import pytest

import bihemi
from bihemi.dsp.montage import DERIVATIONS, ELECTRODES, derivation_name
from bihemi.hms.data import standard_form
from bihemi.hms.data.electrodes import open_electrodes
from tests.helpers import brain, write_edf, write_parquet
from tests.recordings.writers import FORMATS, write_records

PAIRS = DERIVATIONS.reshape(-1, 2)[:18]
BIPOLAR = [derivation_name(*divmod(index, 10)) for index in range(18)]


def bipolar(x):
    return x[PAIRS[:, 0]] - x[PAIRS[:, 1]]


def test_hum_rate_and_unit_are_undone(tmp_path, caplog):
    hum = np.arange(19)[:, None] * 20 * np.sin(2 * np.pi * 50 * np.arange(30 * 512) / 512)
    path = write_parquet(tmp_path / "eeg", (brain(30, 512) + hum) / 1000)
    recording = bihemi.read_recording(path, sfreq=512, unit="mV")
    np.testing.assert_allclose(recording.microvolts[:, 400:-400], brain(30)[:, 400:-400], atol=0.5)
    assert not caplog.text
    bihemi.read_recording(path, sfreq=512)
    assert "implausible" in caplog.text


@pytest.mark.parametrize("wiring", ["bipolar", "reversed", "against Cz"])
def test_other_wirings_give_the_same_derivations(tmp_path, wiring):
    x = brain(12)
    channels, names = {
        "bipolar": (bipolar(x), BIPOLAR),
        "reversed": (-bipolar(x), ["-".join(name.split("-")[::-1]) for name in BIPOLAR]),
        "against Cz": (np.delete(x - x[9], 9, axis=0), [f"{name}-Cz" for name in ELECTRODES if name != "Cz"]),
    }[wiring]
    read = bihemi.read_recording(write_parquet(tmp_path / "eeg", channels, names)).microvolts
    np.testing.assert_allclose(bipolar(read)[:, 200:-200], bipolar(x)[:, 200:-200], atol=0.1)


def test_a_derivation_across_a_broken_chain_is_masked_and_never_invented(tmp_path):
    x, kept = brain(12), [n for n in range(18) if n not in (1, 5)]
    read = bipolar(
        bihemi.read_recording(write_parquet(tmp_path / "eeg", bipolar(x)[kept], np.array(BIPOLAR)[kept])).microvolts
    )
    known = np.isfinite(read).all(axis=1)
    assert 12 <= known.sum() <= 16
    np.testing.assert_allclose(read[known, 200:-200], bipolar(x)[known, 200:-200], atol=0.1)


def test_missing_and_doubled_electrodes(tmp_path, caplog):
    x = brain(12)
    quality = bihemi.channel_quality(bihemi.read_recording(write_parquet(tmp_path / "eeg", x[2:], ELECTRODES[2:])))
    assert quality.shape == (19, 480)
    assert (quality.min(axis=1) > 0).tolist() == [False] * 2 + [True] * 17
    assert "no electrode Fp1, F3; masked" in caplog.text
    with pytest.raises(bihemi.BihemiError, match=r"only 13 of the 19 .*\(T5, O1"):
        bihemi.read_recording(write_parquet(tmp_path / "eeg", x[6:], ELECTRODES[6:]))
    with pytest.raises(bihemi.BihemiError, match="T3, T7 name the same electrode"):
        bihemi.read_recording(write_parquet(tmp_path / "eeg", x, (*ELECTRODES[:-1], "T7")))


def read_bipolar(path):
    return bipolar(bihemi.read_recording(path).microvolts)[:, 200:-200]


@pytest.mark.parametrize(
    "kind", ["joined", "joined with zeros", "both names", "zeros", "numbered extras", "joined reference"]
)
def test_other_spellings_of_names(tmp_path, kind):
    x, zeros = brain(4), [name.replace("O", "0") for name in ELECTRODES]
    channels, names = {
        "joined": (bipolar(x), [name.replace("-", "") for name in BIPOLAR]),
        "joined with zeros": (bipolar(x), [name.replace("-", "").upper().replace("O", "0") for name in BIPOLAR]),
        "zeros": (x, zeros),
        "both names": (x, [{"T3": "T3/T7", "T4": "T8(T4)", "T5": "EEG T5/P7-REF"}.get(n, n) for n in ELECTRODES]),
        "numbered extras": (np.vstack([9 * x[:2], x]), ["EEG 01-REF", "EEG 02-REF", *(f"{n}-REF" for n in ELECTRODES)]),
        "joined reference": (x, [f"{name}A1" for name in ELECTRODES]),
    }[kind]
    read = read_bipolar(write_parquet(tmp_path / "eeg", channels, names))
    np.testing.assert_allclose(read, bipolar(x)[:, 200:-200], atol=0.1)


def test_numbered_channels_are_not_the_occipital_ones(tmp_path):
    names = [name.replace("O", "0") for name in ELECTRODES]
    x = bihemi.read_recording(write_parquet(tmp_path / "eeg", brain(2)[[*range(19), 0]], [*names, "03"])).microvolts
    assert [ELECTRODES[row] for row in np.flatnonzero(np.isnan(x[:, 0]))] == ["O1", "O2"]


@pytest.mark.parametrize("form", ["{} Impedance", "{}_imp", "{}Imp", "{}-Z", "{} (kOhm)", "{}-Ref imp", "{} Xyz"])
def test_what_is_measured_about_an_electrode_is_not_its_signal(tmp_path, form):
    x, others = brain(4), [form.format(name) for name in ELECTRODES]
    path = write_parquet(tmp_path / "eeg", np.vstack([brain(4, seed=1), x[1:]]), [*others, *ELECTRODES[1:]])
    np.testing.assert_allclose(bihemi.read_recording(path).microvolts[1:, 200:-200], x[1:, 200:-200], atol=0.1)
    if "Xyz" not in form:  # that may be a reference
        with pytest.raises(bihemi.BihemiError, match="none of its channels"):
            bihemi.read_recording(write_parquet(tmp_path / "eeg", x, others))


@pytest.mark.parametrize("link", ["A2-A1", "A1A2", "each against the reference", None])
@pytest.mark.parametrize("middle", ["A2", "A1+A2"])
def test_mixed_ears_are_corrected_or_masked(tmp_path, link, middle):
    x, (left, right) = brain(4), 3 * brain(4, seed=1)[:2]
    ears = {"A1": left, "A2": right, "A1+A2": (left + right) / 2}
    sides = ["A1"] * 9 + [middle, "A1"] + ["A2"] * 8
    channels = {f"{name}-{ear}": row - ears[ear] for name, ear, row in zip(ELECTRODES, sides, x, strict=True)}
    channels |= {"A2-A1": {link: right - left}, "A1A2": {link: left - right}, None: {}}.get(
        link, {"A1-Ref": left, "A2-Ref": right}
    )
    expected = bipolar(x)[:, 200:-200]
    if link is None:
        expected[8:10] = np.nan
    read = read_bipolar(write_parquet(tmp_path / "eeg", channels.values(), channels))
    np.testing.assert_allclose(read, expected, atol=0.1)


def test_a_bipolar_channel_that_drops_out_does_not_leak_into_the_others(tmp_path):
    x = bipolar(brain(8))
    holed = x.copy()
    holed[[1, 6], 500:1100] = np.nan
    read = bipolar(bihemi.read_recording(write_parquet(tmp_path / "eeg", holed, BIPOLAR)).microvolts)[:, 700:900]
    known = np.isfinite(read).all(axis=1)
    assert 12 <= known.sum() <= 16
    np.testing.assert_allclose(read[known], x[known, 700:900], atol=0.1)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("held", [0, 1])
def test_a_dead_stretch_is_missing_wherever_blocks_are_cut(tmp_path, monkeypatch, form, held):
    x = brain(20, 100).round()
    x[:, 700:1203] = held * (500 + np.arange(19)[:, None])
    twin = x.copy()
    twin[:, 700:1203] = np.nan
    monkeypatch.setattr(standard_form, "_MOST_SAMPLES_AT_ONCE", 401)
    expected = bihemi.read_recording(write_parquet(tmp_path / "twin", twin), sfreq=100).microvolts
    assert np.isnan(expected).all(axis=0).sum() == 1006
    np.testing.assert_allclose(bihemi.read_recording(FORMATS[form](tmp_path, x, 100)).microvolts, expected, atol=1e-3)


def test_a_dead_stretch_is_found_among_mixed_rates(tmp_path):
    x = brain(20).round()
    x[:, 1000:3000] = 77
    path = write_records(tmp_path / "eeg.edf", [*x[:16], *x[16:, ::2]], 20)
    assert np.isnan(bihemi.read_recording(path).microvolts[:, 1050:2950]).all()


def test_the_competitions_path_keeps_flat_stretches_and_channels(tmp_path):
    x = brain(4).astype(np.float32)
    x[:, 100:600] = x[3] = 0
    with open_electrodes(write_parquet(tmp_path / "eeg", x), 200) as (recording, wiring):
        np.testing.assert_array_equal(wiring.apply(recording.read(0, recording.n_times)), x)


@pytest.mark.parametrize("form", FORMATS)
def test_a_channel_that_never_changes_is_a_missing_electrode(tmp_path, caplog, form):
    x = brain(8).round()
    x[2], x[3, :1500] = 5, 0
    read = bihemi.read_recording(FORMATS[form](tmp_path, x, 200)).microvolts
    assert np.isnan(read).any(axis=1).tolist() == [row == 2 for row in range(19)]
    assert "C3 never changes" in caplog.text


def test_a_flat_reference_is_kept_and_too_many_flat_channels_are_refused(tmp_path):
    x = brain(4)
    np.testing.assert_allclose(
        read_bipolar(write_edf(tmp_path / "a.edf", x - x[9], 200)), bipolar(x)[:, 200:-200], atol=0.1
    )
    x[:6] = 0
    with pytest.raises(bihemi.BihemiError, match="only 13 of the 19"):
        bihemi.read_recording(write_parquet(tmp_path / "eeg", x))


def test_the_offsets_of_a_dc_coupled_amplifier_do_not_pass_for_bad_quality(tmp_path):
    clean, offset = (
        bihemi.channel_quality(bihemi.read_recording(write_parquet(tmp_path / "eeg", brain(30) + each)))
        for each in (0, np.random.default_rng(0).normal(0, 5000, (19, 1)))
    )
    np.testing.assert_allclose(offset, clean, atol=0.05)
