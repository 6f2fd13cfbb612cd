"""Windows of the bipolar stream against SciPy, and each augmentation's effect and rate."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

from bihemi import BihemiError
from bihemi.dsp import filters
from bihemi.dsp.conditioning import Preprocessing
from bihemi.dsp.montage import DERIVATIONS
from bihemi.hms.inputs import AugmentTable, cut_windows, encode, kind_of
from bihemi.hms.inputs.bipolar.augmentations import BipolarVariation as Variation
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import load_recipe

RAW = np.random.default_rng(0).normal(50, 400, (19, 18_000)).astype(np.float32)
RAW[3, 5000:5600], RAW[7, 9000] = np.nan, np.inf
DIFFERENCES = np.nan_to_num(RAW[DERIVATIONS[:, :8, 0]] - RAW[DERIVATIONS[:, :8, 1]], posinf=0, neginf=0).reshape(16, -1)
STREAM = Preprocessing("bipolar")
PACKED = encode(RAW, STREAM)
KIND = kind_of("bipolar")
NONE = AugmentTable(swap=0, permute=0, mask=0)


def recipe_of(name):
    return load_recipe(name, check_model=False)


def cut(name, start=4000, span=(0, 2000), alone=False, **variation):
    view = View(STREAM, span, False, recipe_of(name).bandpass)
    return cut_windows([Clip(PACKED, start // 5, alone=alone)], view, [Variation(**variation)])


def draw(**augment):
    return KIND.draw_variation(replace(NONE, **augment), np.random.default_rng(0))


def edited(variation, window):
    for edit in variation.edits:
        edit(window, View(STREAM, (0, 2000), False))
    return window


def blanks(variation):
    """The start of each, and how many samples are zeroed from there on."""
    kept = edited(variation, np.ones((10_600, 1)))[:, 0]
    return [(start, kept[start:].argmax()) for start in variation.blank_starts]


def microvolts(windows):
    return 1000 * windows.signal[0].flatten(0, 1).numpy()


def causal(x, order, hz):
    return signal.lfilter(*signal.butter(order, hz, "band", fs=200), x)


def assert_equal(windows, expected):
    np.testing.assert_allclose(microvolts(windows), expected.clip(-1024, 1024), atol=2e-3)


@pytest.mark.parametrize("start", [0, 1000, 4000, 8000])
def test_vipeegnet_trains_on_the_whole_recording_filtered_and_predicts_on_the_window_mirrored(start):
    design, clipped = signal.butter(3, (0.5, 45), "band", fs=200), DIFFERENCES.clip(-1024, 1024).astype(float)
    assert_equal(cut("vipeegnet", start), signal.filtfilt(*design, clipped)[:, start : start + 10_000])
    window = clipped[:, start : start + 10_000]
    mirrored = signal.filtfilt(*design, np.hstack([window[:, ::-1], window, window[:, ::-1]]))
    assert_equal(cut("vipeegnet", start, alone=True), mirrored[:, 10_000:20_000])


@pytest.mark.parametrize(("shift", "start"), [(0, 4000), (1237, 5237), (-4500, 0), (4500, 8000)])
def test_a_shift_cuts_the_recording_anew_and_the_centre_follows_the_label(shift, start):
    windows = cut("mixnet", recut_samples=shift, centre_error_samples=7)
    assert_equal(windows, causal(DIFFERENCES[:, start : start + 10_000], 2, (0.5, 20)))
    assert start + windows.centre.item() == 9007


def test_time_is_reversed_before_a_causal_filter_and_the_second_filter_comes_before_clipping():
    expected = causal(DIFFERENCES[:, 4000:14_000][:, ::-1], 1, (1.6, 30))
    assert np.abs(expected[[2, 9]]).max() > 1024
    assert_equal(cut("squeezeformer", span=(700, 1200), reverse_time=True), expected[:, 3500:6000])
    variation = draw(reverse_time=1, refilter=1, refilter_low_hz=(1.8, 1.8), refilter_high_hz=(12, 12))
    found = cut("squeezeformer", **vars(variation))
    chosen = np.abs(microvolts(found) - expected.clip(-1024, 1024)).max(axis=1) > 1
    assert np.abs(expected[chosen]).max() > 1024
    expected[chosen] = causal(expected[chosen], 1, (1.8, 12))
    assert_equal(found, expected)


def test_blanks_signs_rows_reversal_and_test_shifts():
    plain, order = microvolts(cut("vipeegnet")), np.random.default_rng(0).permutation(16)
    assert_equal(cut("vipeegnet", negate=True, derivations=order, reverse_time=True), -plain[order, ::-1])
    assert_equal(cut("vipeegnet", shift_frames=80), np.pad(plain, ((0, 0), (400, 0)))[:, :10_000])
    variation = draw(blank=1)
    for start, length in blanks(variation):
        plain[:, start : start + length] = 0
    assert_equal(cut("vipeegnet", **vars(variation)), plain)
    assert 3 <= (plain == 0).all(axis=0).sum() <= 600


def test_the_rows_that_each_reordering_gives():
    def order(**augment):
        return draw(**augment).derivations.flatten().tolist()

    assert order(swap=1) == [*range(8, 16), *range(8)]
    left, right = np.reshape(order(shuffle_rows=1), (2, 8)) - [[0], [8]]
    assert sorted(left) == sorted(right) == list(range(8)) != left.tolist() != right.tolist()
    network = build_network(load_recipe("vipeegnet-small"))
    plain, flipped = (
        network.images(cut("vipeegnet", derivations=np.array(each))).unflatten(2, (16, 10))
        for each in (order(), order(reverse_rows=1))
    )
    assert torch.equal(flipped, plain.flip(2))


def test_a_dropped_derivation_is_mixnets_finished_tile_and_the_others_signal():
    plain, dropped = cut("mixnet"), cut("mixnet", dropped=[9, 9])  # the right side's second: the image's fourth
    network = build_network(load_recipe("mixnet-small"))
    expected = network.images(plain).unflatten(2, (16, -1)).clone()
    expected[:, :, 3] = 0
    assert torch.equal(network.images(dropped), expected.flatten(2, 3))
    silent = plain._replace(signal=plain.signal * dropped.kept)
    assert (silent.signal != plain.signal).any(dim=-1).flatten().nonzero().tolist() == [[9]]
    for name in ("squeezeformer-small", "vipeegnet-small"):
        network = build_network(load_recipe(name)).eval()
        assert torch.equal(network(dropped), network(silent))
        assert not torch.equal(network(dropped), network(plain))


def test_mixnets_answer_does_not_depend_on_its_batch():
    network, loud = build_network(load_recipe("mixnet-small")), cut("mixnet")
    quiet = loud._replace(signal=loud.signal * 1e-6)
    together = network.images(type(loud)(*map(torch.cat, zip(loud, quiet, strict=True))))
    torch.testing.assert_close(together[1:], network.images(quiet), atol=0.01, rtol=0)


def drawn(name, stage=0):
    augment, rng = recipe_of(name).in_stages()[stage].augment, np.random.default_rng(0)
    return [KIND.draw_variation(augment, rng) for _ in range(4000)]


def rates(variations):
    facts = {
        "swap": lambda v: v.derivations[0, 0] >= 8,
        "shuffle": lambda v: (np.abs(np.diff(v.derivations[0])) != 1).any(),
        "reverse": lambda v: v.reverse_time,
        "negate": lambda v: v.negate,
        "blanks": lambda v: len(v.blank_starts),
        "dropped": lambda v: len(v.dropped),
        "refilter": lambda v: any(edit.__name__ == "refilter" for edit in v.edits),
        "centre": lambda v: v.centre_error_samples != 0,
    }
    means = {name: np.mean([fact(each) for each in variations]) for name, fact in facts.items()}
    return {name: rate for name, rate in means.items() if rate}


def extent(values):
    values = list(values)
    return min(values), max(values)


def test_vipeegnets_rates_in_both_stages():
    first, second = drawn("vipeegnet"), drawn("vipeegnet", 1)
    expected = {"swap": 0.5, "shuffle": 1, "reverse": 0.5, "negate": 0.5, "blanks": 1.5, "dropped": 1}
    assert (rates(first), rates(second)) == (pytest.approx(expected, rel=0.06), {})
    assert extent(blanks(each)[0][1] for each in first if len(each.blank_starts) == 1) == (0, 200)
    assert extent(start for each in first for start in each.blank_starts) == pytest.approx((0, 9999), abs=10)
    for stage in (first, second):
        assert extent(each.recut_samples for each in stage) == pytest.approx((-1000, 1000), abs=3)


@pytest.mark.parametrize(
    ("name", "own", "low_hz", "high_hz", "centre"),
    [("mixnet", {"centre": 0.7}, (0, 2), (10, 19), 800), ("squeezeformer", {"reverse": 0.5}, (1.6, 2), (10, 29), 0)],
)
def test_the_third_places_rates(name, own, low_hz, high_hz, centre, monkeypatch):
    variations = drawn(name)
    assert rates(variations) == pytest.approx({"swap": 0.5, "refilter": 0.2, "dropped": 0.5 * 4.5} | own, rel=0.08)
    assert extent(each.recut_samples for each in variations) == pytest.approx((-3333, 3333), abs=8)
    assert extent(each.centre_error_samples for each in variations) == pytest.approx((-centre, centre), abs=3)
    bands, halving = [], np.array([[0.5, 0, 0, 1, 0, 0]])
    monkeypatch.setattr(filters, "butterworth", lambda low, high, *rest: bands.append((low, high)) or halving)
    counts = [(edited(each, np.ones((8, 16), np.float32))[0] != 1).sum() for each in variations]
    assert extent(low for low, _ in bands) == pytest.approx(low_hz, abs=0.02)
    assert extent(high for _, high in bands) == high_hz
    assert extent(filter(None, counts)) == extent(len(v.dropped) for v in variations if v.dropped) == (1, 8)


@pytest.mark.parametrize("model", ["squeezeformer", "mixnet", "vipeegnet"])
def test_a_minimal_recipe_has_the_electrodes_augmentations_off(tmp_path, model):
    file = tmp_path / "least.toml"
    file.write_text(f'model.name = "{model}"\npreprocessing.stream = "bipolar"\n')
    recipe = load_recipe(str(file))
    assert recipe.weights == ("random" if model == "squeezeformer" else "hub")
    assert recipe == load_recipe(str(file), ["augment.permute=0", "augment.mask=0"])
    with pytest.raises(BihemiError, match="augment.mask must be 0 for the bipolar stream"):
        load_recipe(str(file), ["augment.mask=0.3"])
