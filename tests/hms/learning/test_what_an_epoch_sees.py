"""The rows, windows, targets and weights that `VoteTask` hands the loop, against the rules of docs/recipes.md."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import log_softmax, xlogy

from bihemi.dsp.conditioning import Preprocessing
from bihemi.hms.data.labels import SPECTROGRAM_OFFSET, shares, votes, with_votes
from bihemi.hms.inputs import AugmentTable, cut_windows
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.learning.vote_task import Step, VoteTask
from bihemi.hms.recipe import Recipe, load_recipe
from tests.golden.seeded import encoded
from tests.hms.tiny_network import DEFAULT_RECIPES

VIEW = View(Preprocessing(), (960, 1040), context=False)
UNVARIED = AugmentTable(swap=0, permute=0, mask=0, hide_context=0)


def made_up_labels():
    """Four rows for each of 24 EEGs, with totals on both sides of every threshold. A patient has two EEGs."""
    rng, eegs = np.random.default_rng(0), np.arange(24).repeat(4)
    counts = rng.multinomial(np.resize([1, 2, 3, 7, 8, 9, 10, 11, 24], 24), np.full(6, 1 / 6))[eegs]
    counts[3::8, 5] += 4  # the same votes but for "other"
    counts[7::8, 0] += 3
    keys = {"eeg_id": eegs, "eeg_sub_id": np.arange(96) % 4, "patient_id": eegs // 2}
    return with_votes(pl.DataFrame(keys | {SPECTROGRAM_OFFSET: rng.integers(0, 400, 96) * 2.0}), counts.astype(float))


LABELS = made_up_labels()
COUNTS, EEGS, OFFSETS = votes(LABELS), LABELS["eeg_id"].to_numpy(), LABELS[SPECTROGRAM_OFFSET].to_numpy()
TOTALS = COUNTS.sum(axis=1)


def task_of(recipe):
    clips = [Clip(encoded(VIEW.preprocessing), 400 + 7 * row) for row in range(len(LABELS))]
    return VoteTask(recipe, VIEW, LABELS, clips, np.zeros(len(LABELS), bool))


def is_late(recipe, epoch):
    return epoch >= math.ceil(recipe.vote_schedule * recipe.epochs)


def telling_epochs(recipe):
    """The first and the last, and those on both sides of a change of stage or of the vote schedule."""
    starts = [0, recipe.vote_schedule, *(stage["start"] for stage in recipe.stages.values())]
    return sorted({(math.ceil(start * recipe.epochs) - back) % recipe.epochs for start in starts for back in (0, 1)})


def candidates_by_group(recipe, epoch):
    """For each group's first row, the rows that may stand for the group."""
    rule, groups = recipe.stage_at(epoch)[0].rows, {}
    allowed = np.flatnonzero((TOTALS >= 9) | recipe.forward_low_votes | (not is_late(recipe, epoch)))
    for row in allowed[TOTALS[allowed] >= rule.fewest_votes]:
        groups.setdefault((EEGS[row], *(COUNTS[row] if rule.group == "votes" else ())), []).append(row)

    def candidates(rows):
        if rule.pick == "central":
            return {max(rows, key=lambda row: (600 - abs(OFFSETS[rows] - OFFSETS[row])).clip(0).sum())}
        if rule.pick == "random-alike":
            alike = (EEGS[rows[0]] == EEGS) & (COUNTS[:, :5] == COUNTS[rows[0], :5]).all(axis=1)
            return set(allowed[alike[allowed]])
        return set(rows)

    return {rows[0]: candidates(rows) for rows in groups.values()}


@pytest.mark.parametrize("name", [*DEFAULT_RECIPES, "eeg1d-small"])
def test_an_epoch_draws_one_row_of_each_group_by_its_stages_rule_and_shuffles_them(name):
    recipe = load_recipe(name, ["batch_size=5"], check_model=False)
    task, rng = task_of(recipe), np.random.default_rng(0)
    for epoch in telling_epochs(recipe):
        stage, groups, drawn, orders = recipe.stage_at(epoch)[0], candidates_by_group(recipe, epoch), set(), set()
        first_of = {row: first for first, rows in groups.items() for row in rows}
        for _ in range(30):
            plan = task.plan(epoch, rng)
            rows, weighed_as = (np.concatenate([step[part] for step in plan]) for part in (0, 1))
            firsts = weighed_as if stage.rows.group == "votes" else [first_of[row] for row in rows]
            assert all(row in groups[first] for row, first in zip(rows, firsts, strict=True))
            assert stage.rows.group == "votes" or (weighed_as == rows).all()
            dropped = len(groups) % stage.batch_size if stage.rows.last_batch == "drop" else 0
            assert len(set(firsts)) == len(groups) - dropped
            assert len(rows) <= len(groups) + (stage.rows.last_batch == "keep")  # a row that is left alone is doubled
            assert abs(len(plan) - len(groups) / stage.batch_size) < 1 and {step.epoch for step in plan} == {epoch}
            drawn.update(rows)
            orders.add(tuple(firsts))
        assert drawn == set().union(*groups.values())
        assert len(orders) == 30


def expected_loss(recipe, epoch, logits, targets, totals):
    """`logits` and `targets` are (rows, 6), as for a network of one head."""
    rule, predicted = recipe.stage_at(epoch)[0].loss, log_softmax(logits, axis=1)
    divergence = (xlogy(targets, targets) - targets * predicted).sum(axis=1)
    counted = (totals >= 9) | (not is_late(recipe, epoch))
    if rule.weight == "votes":
        return np.average(divergence, weights=totals * counted)
    if rule.weight == "tiers":
        fade = 1 - rule.tier_fade * epoch / recipe.epochs
        by_tier = [*(max(rule.tier_floor, weight * fade) for weight in rule.tier_weights), 1]
        weights = np.array(by_tier)[np.searchsorted(rule.tier_votes, totals)]
        return sum(weight * (divergence * counted)[weights == weight].mean() for weight in set(weights))
    return np.mean(divergence * counted * (totals / rule.unit_votes if rule.weight == "scaled" else 1))


@pytest.mark.parametrize("name", DEFAULT_RECIPES)
def test_each_epochs_loss_follows_its_stage_the_vote_schedule_and_the_tiers_fade(name):
    recipe, rng = replace(load_recipe(name, check_model=False), augment=UNVARIED), np.random.default_rng(0)
    task, rows, weighed_as = task_of(recipe), np.arange(0, 48, 4), np.arange(3, 48, 4)
    logits = rng.normal(0, 1, (len(rows), 1, 6))
    for epoch in range(recipe.epochs):
        batch = task.batch(Step(rows, weighed_as, epoch), rng)
        found = task.loss(lambda windows: torch.tensor(logits), batch, recipe.stage_at(epoch)[0])
        expected = expected_loss(recipe, epoch, logits[:, 0], shares(COUNTS[rows]), TOTALS[weighed_as])
        assert found.item() == pytest.approx(expected, rel=1e-4), f"epoch {epoch}"


def plain_recipe(**augment):
    return Recipe(name="plain", model={"name": "eeg1d"}, augment=replace(UNVARIED, **augment))


def test_a_window_comes_with_its_own_votes_and_with_those_of_its_eeg():
    task, rng = task_of(plain_recipe()), np.random.default_rng(0)
    for step in task.plan(0, rng):
        signal, _, _, targets, weights = task.batch(step, rng)
        assert torch.equal(signal, cut_windows([task.clips[row] for row in step.rows], VIEW).signal)
        counts = np.array([[COUNTS[row], COUNTS[EEGS[row] == EEGS].mean(axis=0)] for row in step.rows])
        assert targets.numpy() == pytest.approx(shares(counts))
        assert weights.numpy() == pytest.approx(counts.sum(axis=-1) / 28)


def test_each_window_is_augmented_by_itself_and_as_its_stage_says():
    recipe = replace(plain_recipe(swap=0.5), epochs=2, stages={"calm": {"start": 0.5, "augment": {"swap": 0}}})
    task, rows = task_of(recipe), np.zeros(100, int)
    for epoch, expected in ((0, [50, 50]), (1, [100])):
        signal = task.batch(Step(rows, rows, epoch), np.random.default_rng(0))[0]
        assert list(Counter(each.numpy().tobytes() for each in signal).values()) == pytest.approx(expected, abs=15)


@pytest.mark.parametrize("mixing", ["cutmix", "mixup"])
def test_a_mixed_window_has_as_much_of_its_partners_votes_as_of_its_samples(mixing):
    task, rng, rows, mixed = task_of(plain_recipe(**{mixing: 1.0})), np.random.default_rng(0), np.array([0, 32]), 0
    alone = task_of(plain_recipe()).batch(Step(rows, rows, 0), rng)
    own, other = alone[0]
    differ = (own - other).abs() > 1e-3
    for _ in range(20):
        signal, _, _, *labels = task.batch(Step(rows, rows, 0), rng)
        share = ((signal[0] - own) / (other - own))[differ].mean().item()
        for found, (ours, theirs) in zip(labels, alone[-2:], strict=True):
            assert found[0].numpy() == pytest.approx(ours.lerp(theirs, share).numpy(), abs=0.03)
        mixed += 0.1 < share < 0.9
    assert mixed
