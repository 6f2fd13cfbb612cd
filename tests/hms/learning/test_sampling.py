"""Which rows each recipe learns from, and how they count."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import softmax

from bihemi.hms.data.labels import SPECTROGRAM_OFFSET, VOTE_COLUMNS, read_labels, votes
from bihemi.hms.learning.review import authors_kl, validation_rows
from bihemi.hms.learning.trial.sample import noise_task
from bihemi.hms.learning.vote_task import VoteTask, batch_positions, epoch_groups, group_rows, row_weights, vote_loss
from bihemi.hms.learning.workload import competition_sized_labels
from bihemi.hms.recipe import Rows, load_recipe


@pytest.fixture(scope="module")
def real(reference):
    return read_labels(next((reference / "hms_labels").glob("*.csv*")))


def groups_of(name, labels, epoch=0):
    return epoch_groups(load_recipe(name, check_model=False), labels, np.ones(len(labels), bool), epoch)


def test_the_real_groups_and_tiers_are_the_authors(real):
    assert [len(groups_of("vipeegnet", real, epoch).first_rows) for epoch in (0, 14, 15)] == [20_146, 20_146, 6_350]
    assert len(groups_of("mixnet", real).candidates) == 6_350
    assert len(validation_rows(real, "first-group")) == 5_939
    totals = votes(real)[groups_of("squeezeformer", real).candidates].sum(axis=1)
    assert np.bincount(np.digitize(totals, [3, 8])).tolist() == [5_517, 8_279, 6_350]
    assert (groups_of("vipeegnet", real).sizes != group_rows(real, Rows("votes")).sizes).sum() == 470
    assert len(groups_of("spec2d", real, 7).first_rows) == real["eeg_id"].n_unique()


def test_the_stand_in_for_the_labels_has_their_sizes(real):
    for name in ("eeg1d", "canvas2d", "mixnet", "squeezeformer"):
        found, expected = (len(groups_of(name, each, 7).first_rows) for each in (competition_sized_labels(), real))
        assert found == pytest.approx(expected, rel=0.005)


def table(*rows):
    """Each row: EEG, spectrogram offset, seizure votes, other votes."""
    eeg, offset, seizure, other = np.array(rows).T
    keys = {"eeg_id": eeg, "eeg_sub_id": np.arange(len(rows)), "patient_id": 0, SPECTROGRAM_OFFSET: offset}
    return pl.DataFrame(keys | dict.fromkeys(VOTE_COLUMNS, 0) | {"seizure_vote": seizure, "other_vote": other})


def test_the_third_place_keeps_the_first_row_that_overlaps_most():
    labels = table((1, 0, 3, 0), (1, 100, 3, 0), (1, 200, 3, 0), (1, 9000, 3, 0), (1, 50, 0, 12), (1, 60, 0, 12))
    assert groups_of("squeezeformer", labels).candidates.tolist() == [1, 4]
    assert groups_of("mixnet", labels).candidates.tolist() == [4]


def test_vipeegnet_draws_across_other_votes_and_keeps_the_groups_weight():
    labels, recipe = table((1, 0, 2, 0), (1, 2, 2, 8), (1, 4, 3, 0)), load_recipe("vipeegnet-small")
    blank = noise_task(recipe, 3)[1]
    task, rng = VoteTask(recipe, blank.view, labels, blank.clips, np.zeros(3, bool)), np.random.default_rng(0)
    seen = set()
    for _ in range(12):
        (step,) = task.plan(0, rng)
        *_, targets, weights = task.batch(step, rng)
        seen |= set(zip((20 * weights[:, 0]).round().tolist(), (10 * targets[:, 0, 0]).round().tolist(), strict=True))
    assert seen == {(2, 10), (2, 2), (10, 10), (10, 2), (3, 10)}
    (last,) = task.plan(recipe.epochs - 1, rng)
    assert set(last.weighed_as) == {1}
    assert (task.batch(last, rng)[-1] == 1).all()


@pytest.mark.parametrize(
    ("last", "n_rows", "sizes"),
    [("drop", 19, [8, 8]), ("keep", 19, [8, 8, 3]), ("keep", 17, [8, 8, 2]), ("drop", 5, [5]), ("spread", 19, [10, 9])],
)
def test_the_last_batch(last, n_rows, sizes):
    batches = batch_positions(n_rows, 8, last, np.random.default_rng(0))
    assert list(map(len, batches)) == sizes
    assert len(set(np.concatenate(batches))) == min(n_rows, sum(sizes))


@pytest.mark.parametrize(
    ("epoch", "expected"),
    [(0, 0.3 * 1.5 + 0.5 * 4 + 6), (10, 0.18 * 1.5 + 0.3 * 4 + 6), (24, 0.02 * 7 / 3 + 6), (29, 0.02 * 7 / 3 + 6)],
)
def test_tier_means_are_summed_and_merge_once_they_have_faded(epoch, expected):
    loss, losses = load_recipe("squeezeformer").loss, torch.tensor([1.0, 2, 4, 5, 7])
    weights = row_weights(torch.tensor([[1], [2], [7], [8], [28]]) / 28, loss, epoch / 30)
    logits = torch.stack([-losses, (1 - (-losses).exp()).log()], dim=-1)[:, None]
    assert vote_loss(logits, torch.tensor([[[1.0, 0]]] * 5), weights, loss).item() == pytest.approx(expected, rel=1e-5)


def test_a_clipped_loss_is_bounded():
    loss, wrong = load_recipe("vipeegnet").loss, (torch.tensor([[[-99.0, 0]]]), torch.tensor([[[1.0, 0]]]))
    assert vote_loss(*wrong, torch.ones(1, 1), loss).item() == pytest.approx(-np.log(1e-7), abs=1e-3)
    assert vote_loss(*wrong, torch.ones(1, 1), replace(loss, least_probability=0)).item() == pytest.approx(99)


def test_the_authors_scores():
    labels = table((1, 0, 10, 0), (1, 2, 10, 0), (1, 4, 10, 0), (1, 6, 0, 11), (2, 0, 0, 3))
    logits = np.random.default_rng(0).normal(size=(5, 6))
    logs = np.log(softmax(logits, axis=1))
    assert authors_kl(labels, logits, "first-group") == pytest.approx(-logs[1, 0])
    assert authors_kl(labels, logits, "middle-row") == pytest.approx(-(logs[1, 0] + logs[3, 5]) / 2)
    assert authors_kl(labels[4:], logits[4:], "first-group") is None
    labels = labels[[0, 1, 2, 4]]
    drawn = validation_rows(labels, "three-rows-max")
    assert len(set(drawn[0])) > 1
    first = np.log(softmax(logits[drawn[0]].max(axis=0)))[0]
    assert authors_kl(labels, logits[:4], "three-rows-max") == pytest.approx(-(30 * first + 9 * logs[3, 5]) / 39)
