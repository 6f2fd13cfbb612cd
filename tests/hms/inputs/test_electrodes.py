from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch

from bihemi.dsp.conditioning import Preprocessing, condition
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data.labels import VOTE_COLUMNS
from bihemi.hms.inputs import AugmentTable, cut_windows, encode, kind_of
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.inputs.electrodes import pack
from bihemi.hms.inputs.electrodes.augmentations import ElectrodeVariation as Variation
from bihemi.hms.learning.vote_task import Step, VoteTask
from bihemi.hms.recipe import load_recipe
from bihemi.models.network import Windows
from bihemi.storage.arrays import write_array

KIND = kind_of("narrow")
NONE = AugmentTable(swap=0, permute=0, mask=0, hide_context=0)
WHOLE = View(Preprocessing(), (0, 2000), True)


@pytest.fixture
def clip(tmp_path):
    rng = np.random.default_rng(0)
    write_array(tmp_path / "s.npy", rng.normal(size=(320, 2, 2, 100)).astype(np.float16))
    return Clip(pack(rng.normal(0, 0.1, (19, 2400)), rng.uniform(0.2, 1, (19, 2400))), 200, tmp_path / "s.npy", 5)


def cut(clip, seed=0, **augment):
    return cut_windows([clip], WHOLE, [KIND.draw_variation(replace(NONE, **augment), np.random.default_rng(seed))])


def test_derivations_are_clamped_differences_with_the_product_of_qualities():
    signal, quality = np.zeros((2, 19, 2000))
    signal[ELECTRODES.index("T4")], signal[ELECTRODES.index("Cz")], quality[:] = 0.25, 3, 0.5
    signal[0], quality[ELECTRODES.index("F7")] = 0.5, 0
    windows = cut_windows([Clip(pack(signal, quality), 0)], WHOLE)
    assert windows.signal[0, :, :, 9].tolist() == [
        [0, 0, 0, 0, 0.5, 0, 0, 0, -1, 1],
        [0, -0.25, 0.25, 0, 0, 0, 0, 0, -1, 1],
    ]
    assert windows.quality[0, 0, :, 9].tolist() == pytest.approx([0, 0] + [0.25] * 8, abs=1e-4)
    assert windows.context.isnan().all()


def test_a_swap_exchanges_the_hemispheres_and_their_context(clip):
    for swapped, plain in zip(cut(clip, swap=1), cut(clip), strict=True):
        assert torch.equal(swapped, plain.flip(1))


def test_a_permutation_keeps_mirror_pairs_and_the_midline():
    order = KIND.draw_variation(replace(NONE, permute=1), np.random.default_rng(0)).electrodes
    assert sorted(order[:8]) == list(range(8)) != order[:8].tolist()
    assert (order[11:] == order[:8] + 11).all()
    assert sorted(order[8:11]) == [8, 9, 10]


def test_a_mask_silences_a_few_spans_and_leaves_quality(clip):
    masked, plain = cut(clip, mask=1), cut(clip)
    silent = (masked.signal == 0).flatten(0, 2).all(dim=0)
    assert 0 < silent.sum() <= 4 * 128
    assert torch.equal(masked.signal[..., ~silent], plain.signal[..., ~silent])
    assert torch.equal(masked.quality, plain.quality)


def test_a_shift_sees_nothing_beyond_the_window(clip):
    """Test recordings end with the window, so validation must not enjoy more."""
    shifted, plain = cut_windows([clip], WHOLE, [Variation(shift_frames=80)]), cut(clip)
    assert torch.equal(shifted.signal[..., 80:], plain.signal[..., :-80])
    assert not shifted.quality[..., :80].any()


def test_each_augmentation_is_drawn_at_its_rate():
    rng = np.random.default_rng(0)
    drawn = [KIND.draw_variation(AugmentTable(shift_seconds=5), rng) for _ in range(3000)]
    facts = [(v.swap_context, (np.diff(v.electrodes[:8]) != 1).any(), bool(v.edits), v.hide_context) for v in drawn]
    assert np.mean(facts, axis=0) == pytest.approx([0.5, 0.3, 0.3, 0.2], abs=0.03)
    assert (min(v.shift_frames for v in drawn), max(v.shift_frames for v in drawn)) == (-200, 200)


@pytest.mark.parametrize("kind", ["cutmix", "mixup"])
def test_mixing_moves_targets_and_weights_as_much_as_the_windows(kind):
    mixed = 0
    for seed in range(10):
        level = torch.arange(6.0)
        windows = Windows(*(level.view(6, 1, 1, 1).repeat(1, 2, 10, n) for n in (500, 100)), torch.zeros(6, 0))
        targets, weights = torch.eye(6)[:, None].repeat(1, 2, 1), level[:, None].repeat(1, 2)
        KIND.mix_batch(windows, targets, weights, replace(NONE, **{kind: 1}), np.random.default_rng(seed))
        for other in (windows.quality.mean((1, 2, 3)), targets[:, 0] @ level, weights[:, 1]):
            assert torch.allclose(windows.signal.mean((1, 2, 3)), other, atol=1e-4)
        mixed += targets.amax(dim=-1).min() < 0.9
    assert mixed


def step(rows, epoch):
    return Step(np.array(rows), np.array(rows), epoch)


def task_of(name, clip):
    """Six EEGs of two rows each. Only EEGs 0 and 1 have a high-vote row; EEG 5 is held out."""
    counts = np.zeros((12, 6))
    counts[:, 0], counts[[0, 2], 1] = 3, 11
    labels = pl.DataFrame(
        {"eeg_id": np.arange(12) // 2, "eeg_sub_id": np.arange(12) % 2, "patient_id": 0}
        | dict(zip(VOTE_COLUMNS, counts.T, strict=True))
    )
    return VoteTask(replace(load_recipe(name), augment=NONE), WHOLE, labels, [clip] * 12, np.arange(12) >= 10)


def test_an_epoch_draws_one_row_per_training_eeg_for_two_heads(clip):
    task, rng = task_of("eeg1d", clip), np.random.default_rng(0)
    epochs = [task.plan(0, rng)[0][0] for _ in range(20)]
    assert all(sorted(rows // 2) == [0, 1, 2, 3, 4] for rows in epochs)
    assert set(np.concatenate(epochs)) == set(range(10))
    *_, targets, weights = task.batch(step([0], 0), rng)
    np.testing.assert_allclose(targets[0, :, :2], [[3 / 14, 11 / 14], [3 / 8.5, 5.5 / 8.5]], rtol=1e-6)
    np.testing.assert_allclose(weights[0], [14 / 28, 8.5 / 28], rtol=1e-6)


def test_the_vote_schedule(clip):
    eeg1d, canvas2d, rng = task_of("eeg1d", clip), task_of("canvas2d", clip), np.random.default_rng(0)
    assert [len(each.rows) for epoch in (15, 16) for each in eeg1d.plan(epoch, rng)] == [5, 5]
    assert eeg1d.batch(step([0, 1], 15), rng)[-1].all()
    assert eeg1d.batch(step([0, 1], 16), rng)[-1].sum(dim=1).bool().tolist() == [True, False]
    assert eeg1d.batch(step([1, 4], 16), rng) is None
    assert sorted(canvas2d.plan(4, rng)[0][0]) == [0, 2]


def test_spec2d_leaves_its_context_in_place_and_in_view(clip):
    augment, rng = load_recipe("spec2d").augment, np.random.default_rng(0)
    drawn = [KIND.draw_variation(augment, rng) for _ in range(3000)]
    facts = [(v.electrodes[0] > 8, bool(v.edits), v.swap_context, v.hide_context) for v in drawn]
    assert np.mean(facts, axis=0) == pytest.approx([0.5, 0.3, 0, 0], abs=0.03)
    assert np.mean([(np.diff(v.electrodes[:8]) != 1).any() for v in drawn]) == pytest.approx(0.3, abs=0.03)


def test_an_unfiltered_window_is_silenced_before_it_is_filtered():
    stream = Preprocessing("unfiltered")
    level = Clip(encode(np.arange(19.0)[:, None].repeat(10_000, axis=1) * 10, stream), 0)
    windows = cut_windows(
        [level], View(stream, (0, 2048), False), [Variation(edits=[lambda signal, view: signal[:, 1000:1100].fill(0)])]
    )
    size = windows.signal[0, 0, 0].abs()
    assert size[900:1000].max() < 1e-6 < 0.01 < min(size[1000], size[1100], size[2000])  # each edge is a step


@pytest.mark.parametrize(("shift", "start"), [(500, 300), (-5000, 0), (5000, 400)])
def test_recutting_electrodes_stays_inside_the_recording(clip, shift, start):
    found = cut_windows([clip], WHOLE, [Variation(recut_samples=shift)])
    assert torch.equal(found.signal, cut(clip._replace(start_frame=start)).signal)


def test_the_repaired_stream_bridges_gaps_and_extremes_and_reflects_missing_ends():
    whole = np.arange(19.0)[:, None] * np.abs(np.arange(3000.0) - 100) / 30
    broken = whole.copy()
    broken[2, :100], broken[3, 500:1500], broken[4, 2000:2010] = np.nan, np.nan, -5000
    for found, expected in zip(
        condition(broken, Preprocessing("repaired")), condition(whole, Preprocessing("unfiltered")), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)
