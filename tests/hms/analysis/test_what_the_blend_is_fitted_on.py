"""The blend is fitted on what the leaderboard scores, and prediction combines members as the fit assumed."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from bihemi.ensemble import fitting
from bihemi.ensemble.blend import Blend
from bihemi.hms.analysis.blend import fit_blend
from bihemi.hms.analysis.oof_groups import for_each_row, pool
from bihemi.hms.data.labels import ROW_KEYS, shares, votes, with_votes
from bihemi.hms.members.ensemble import Component, EnsembleSpec, read_blend
from bihemi.hms.members.member import Member
from bihemi.hms.members.out_of_fold import read_oof, write_oof
from bihemi.hms.recipe import Recipe

SEEDS = st.integers(0, 2**32)


def labels_of(eegs, counts):
    """Return label rows with these EEG ids and vote counts, in which a patient has three EEGs."""
    keys = pl.DataFrame({"eeg_id": eegs, "patient_id": np.array(eegs) // 3})
    return with_votes(keys.with_columns(eeg_sub_id=pl.int_range(pl.len()).over("eeg_id")), np.array(counts, float))


def member(group, fold=0, seed=0, average="logits", folder=Path()):
    recipe = Recipe(name=group, model={"name": "none"}, average=average)
    return Member(folder / f"{group}-{fold}-{seed}.safetensors", recipe, group, fold, seed, "folds")


@settings(max_examples=6)
@given(SEEDS)
def test_it_is_chosen_by_patient_on_each_eegs_pooled_high_vote_rows(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    folder = tmp_path_factory.mktemp("blend")
    calls = []
    eegs = np.arange(36).repeat(rng.integers(1, 4, 36))
    totals = rng.choice([1, 3, 7, 10, 12, 28], len(eegs))
    truth = rng.normal(0, 1.5, (len(eegs), 6))
    labels = labels_of(eegs, rng.multinomial(totals, softmax(truth, axis=1)))
    logits = []
    members = [member(name, folder=folder) for name in "ab"]
    for each, noise in zip(members, (2, 0.3), strict=True):
        logits.append(truth + rng.normal(0, noise, truth.shape))
        order = rng.permutation(len(eegs))
        write_oof(each, labels[order], softmax(logits[-1], axis=1)[order])

    def choose_blend(*arguments):
        result = fitting.choose_blend(*arguments)
        calls.append((arguments, result))
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bihemi.hms.analysis.blend.choose_blend", choose_blend)
        stored = fit_blend([each.oof_path for each in members], labels, folder)
    arguments, result = calls[0]
    probabilities, targets, patients, _ = arguments
    fitted, chosen, _ = result
    scored = np.unique(eegs[totals >= 10])
    rows = [(eegs == eeg) & (totals >= 10) for eeg in scored]
    assert patients.tolist() == (scored // 3).tolist()
    assert targets == pytest.approx(shares(np.array([votes(labels)[each].sum(axis=0) for each in rows])))
    pooled = softmax([[model[each].mean(axis=0) for each in rows] for model in logits], axis=-1)
    assert probabilities == pytest.approx(pooled)
    saved = read_blend(folder / "blend.json")
    assert list(saved.groups) == ["a", "b"]
    assert saved.blend(pooled) == pytest.approx(fitted(pooled))
    assert (stored["cv_kl"], stored["high_votes_only"]) == (chosen.cv_kl, True)


def test_a_prediction_stands_only_for_the_rows_of_its_own_event():
    seizure, other = 10 * np.eye(6)[[0, 5]]
    labels = labels_of([0, 0, 0, 0, 0, 1], [seizure, seizure, other, other, seizure + other, seizure])
    predicted = np.random.default_rng(0).dirichlet(np.ones(6), 2)
    found = for_each_row(labels, with_votes(labels[[1, 2]].select(ROW_KEYS), predicted))
    assert found[:4] == pytest.approx(predicted[[0, 0, 1, 1]])
    assert np.isnan(found[4:]).all()


@pytest.mark.parametrize("average", ["logits", "probabilities"])
def test_members_are_averaged_as_their_recipe_says_in_the_fit_and_in_prediction(tmp_path, average):
    logits = np.random.default_rng(0).normal(0, 2, (3, 4, 6))
    labels = labels_of(range(4), np.ones((4, 6)))
    members = [member("a", seed=seed, average=average, folder=tmp_path) for seed in range(3)]
    for each, own in zip(members, logits, strict=True):
        write_oof(each, labels, softmax(own, axis=1))
    expected = softmax(logits.mean(axis=0), axis=1) if average == "logits" else softmax(logits, axis=2).mean(axis=0)
    assert votes(pool([read_oof(each.oof_path) for each in members])) == pytest.approx(expected)
    by_name = {each.name: own for each, own in zip(members, logits, strict=True)}
    assert EnsembleSpec([Component({"a": members}, Blend.plain(1, 6))]).combine(by_name) == pytest.approx(expected)


@given(SEEDS, st.sets(st.integers(0, 2), min_size=1))
def test_each_recipe_gets_its_own_weight_and_one_that_is_missing_cedes_it(seed, finished):
    rng = np.random.default_rng(seed)
    finished = sorted(finished)
    logits = rng.normal(0, 2, (3, 4, 6))
    weights = rng.uniform(0.1, 1, 3)
    bias = rng.normal(0, 1, 6)
    members = [member(name) for name in "cab"]
    blend = Blend("geometric", tuple(weights), tuple(bias))
    ensemble = EnsembleSpec([Component({each.group: [each] for each in members}, blend)])
    given_logits = {members[index].name: logits[index] for index in reversed(finished)}
    ceded = weights[finished] * weights.sum() / weights[finished].sum()
    expected = softmax(np.tensordot(ceded, logits[finished], axes=1) + bias, axis=1)
    assert ensemble.combine(given_logits) == pytest.approx(expected, abs=1e-9)

    mixture = [Component({m.group: [m]}, Blend.plain(1, 6), share) for m, share in zip(members, weights, strict=True)]
    expected = softmax(np.average(logits[finished], axis=0, weights=weights[finished]), axis=1)
    assert EnsembleSpec(mixture).combine(given_logits) == pytest.approx(expected, abs=1e-9)


def test_one_member_of_each_recipe_comes_first_and_then_those_that_add_most():
    groups = {name: [member(name, fold, seed) for fold in (0, 1) for seed in (0, 1)] for name in "abc"}
    order = EnsembleSpec([Component(groups, Blend("geometric", (0.27, 0.73, 0), (0,) * 6))]).members
    assert "".join(each.group for each in order) == "babbbaaa"
    assert [(each.seed, each.fold) for each in order if each.group == "b"] == [(0, 0), (0, 1), (1, 0), (1, 1)]


@given(SEEDS, st.sets(st.integers(0, 4), min_size=1))
def test_an_unfinished_configuration_cedes_its_weight_within_its_source_and_a_source_its_share(seed, finished):
    rng = np.random.default_rng(seed)
    members = [member(name) for name in "abcde"]
    logits = rng.normal(0, 2, (5, 4, 6))
    weights = rng.uniform(0.1, 1, 5)
    source_shares = rng.uniform(0.5, 3, 2)
    biases = rng.normal(0, 1, (2, 6))
    sources = [[0, 1, 2], [3, 4]]
    expected = 0
    total = 0
    for source, bias, share in zip(sources, biases, source_shares, strict=True):
        done = [index for index in source if index in finished]
        if done:
            mean = np.average(logits[done], axis=0, weights=weights[done])
            expected += share * (weights[source].sum() * mean + bias)
            total += share
    blends = [Blend("geometric", tuple(weights[each]), tuple(bias)) for each, bias in zip(sources, biases, strict=True)]
    groups = [{members[index].group: [members[index]] for index in source} for source in sources]
    ensemble = EnsembleSpec([Component(*each) for each in zip(groups, blends, source_shares, strict=True)])
    found = ensemble.combine({members[index].name: logits[index] for index in finished})
    assert found == pytest.approx(softmax(expected / total, axis=1), abs=1e-9)
