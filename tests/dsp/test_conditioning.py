import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.baselines import plain_condition
from bihemi.dsp import filters
from bihemi.dsp.conditioning import Preprocessing, condition, condition_all, to_frames
from bihemi.dsp.gaps import fill_gaps
from bihemi.dsp.montage import ELECTRODES, parse_channel
from bihemi.hms.data.cache import stream_folder
from tests.helpers import brain, read_eeg

GOF, LOF, WIDE = Preprocessing(), Preprocessing(quality="lof"), Preprocessing("wide")


@pytest.mark.parametrize(("split", "eeg_id"), [("test", 3911565283), ("train", 2088807520)])
def test_signal_and_quality_are_the_original_codes(reference, split, eeg_id):
    recorded = np.load(reference / "recorded/conditioning.npz")
    x = read_eeg(reference / f"hms/{split}_eegs/{eeg_id}.parquet")
    np.testing.assert_allclose(
        to_frames(x, np.isfinite(x))[0].T, recorded[f"signal_{eeg_id}"][:, :19], atol=1e-4, rtol=0
    )
    np.testing.assert_allclose(condition(x, GOF)[1].T, recorded[f"cqf_{eeg_id}"], atol=1e-4, rtol=0)


@given(st.integers(0, 1000), st.sampled_from(["gof", "lof"]))
def test_the_loop_equals_the_formulas(seed, form):
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(19, 603)) * rng.uniform(30, 900, (19, 1))).astype(np.float32)
    for ours, plain in zip(condition(x, Preprocessing(quality=form)), plain_condition(x, form), strict=True):
        assert np.quantile(np.abs(ours - plain), 0.999) < 1e-4  # a near tie may pick another neighbour


def test_a_failing_electrode_is_low_only_while_it_fails():
    x = brain(50)
    x[4, 4000:6000] += np.random.default_rng(0).normal(0, 1500, 2000)
    quality = condition(x, GOF)[1]
    assert quality[4, 820:1200].max() < 0.1
    assert quality[4, :800].min() > 0.6
    assert quality[4, 1400:].min() > 0.6
    assert np.delete(quality, 4, axis=0).min() > 0.6


def test_a_failing_cluster_fools_lof_but_not_gof():
    x, rng = brain(50), np.random.default_rng(0)
    x[:4] += rng.normal(0, 5000, 10_000) + rng.normal(0, 800, (4, 10_000))
    assert condition(x, LOF)[1][:4, 100:].min() > 0.8
    assert condition(x, GOF)[1][:4, 100:].max() < 0.1


@pytest.mark.parametrize("preprocessing", [GOF, LOF, WIDE])
def test_missing_data_is_zero_and_nobodys_neighbour(preprocessing):
    x = brain(20)
    x[0], x[1, 1000:1200], x[2, 2000:2205], x[3, :10] = np.nan, np.inf, np.nan, np.nan
    signal, quality = condition(x, preprocessing)
    missing = np.zeros(quality.shape, bool)
    missing[0] = missing[2, 400:441] = missing[3, :2] = True
    np.testing.assert_array_equal(quality == 0, missing)
    assert not signal[missing.repeat(preprocessing.steps_per_frame, axis=1)].any()
    np.testing.assert_allclose(quality[1:], condition(x[1:], preprocessing)[1], atol=1e-5)


def test_short_gaps_are_straight_lines():
    filled, present = fill_gaps(np.array([[np.nan, 0, np.nan, np.nan, 3, np.nan, np.nan, np.nan, 7]]), longest=2)
    assert filled[0, 1:5].tolist() == [0, 1, 2, 3]
    assert present[0].tolist() == [False, True, True, True, True, False, False, False, True]


@pytest.mark.parametrize("value", [0, np.nan, 3e38])
def test_dead_and_absurd_input_stays_finite(value):
    x = np.full((19, 1000), value) * (-1) ** np.arange(19)[:, None]
    assert all(np.isfinite(part).all() for part in condition(x, GOF))


def test_the_wide_stream_keeps_phase_and_drops_hum():
    time = np.arange(4000) / 200
    wave = 100 * np.sin(2 * np.pi * 30 * time)
    signal, _ = condition(np.tile(wave + 500 * np.sin(2 * np.pi * 60 * time) + 300, (19, 1)), WIDE)
    np.testing.assert_allclose(1000 * signal[0, 1000:3000], wave[1000:3000], atol=3)


def test_resampling_does_not_alias_or_ripple():
    time = np.arange(5000) / 500
    resampled = filters.resample(np.sin(2 * np.pi * 10 * time) + np.sin(2 * np.pi * 190 * time) + 1e5, 500, 200)
    np.testing.assert_allclose(
        resampled[50:-50] - 1e5, np.sin(2 * np.pi * 10 * np.arange(2000) / 200)[50:-50], atol=0.01
    )


@pytest.mark.parametrize(
    ("label", "electrode", "reference_"),
    [
        ("EEG FP1-REF", "Fp1", "REF"),
        ("Fp1.", "Fp1", ""),
        ("T7..", "T3", ""),
        ("eeg_p8_le", "T6", "LE"),
        ("Cz (\u00b5V)", "Cz", ""),
        ("C3:A2", "C3", "A2"),
        ("FP1-F7", "Fp1", ELECTRODES.index("F7")),
    ],
)
def test_hospital_labels(label, electrode, reference_):
    assert parse_channel(label) == (ELECTRODES.index(electrode), reference_)


@pytest.mark.parametrize("label", ["EKG", "EEG Fpz-Cz", "FC3", "POL E", "01", ""])
def test_other_labels_are_not_electrodes(label):
    assert parse_channel(label) is None


def test_the_threshold_is_the_outlier_factor_at_half_quality_and_only_another_one_gets_its_own_cache(tmp_path):
    x = np.random.default_rng(0).normal(0, 30, (19, 2000))
    x[4] *= 6
    usual, strict = Preprocessing(), Preprocessing(quality_threshold=2.5)
    (_, at_ten), (_, at_threshold) = condition_all(x, [usual, strict])
    np.testing.assert_allclose(2.5 * (1 / at_threshold - 1), 10 * (1 / at_ten - 1), rtol=1e-4)
    assert stream_folder(tmp_path, usual).name == "narrow-v1-4349d713" != stream_folder(tmp_path, strict).name
