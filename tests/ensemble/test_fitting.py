import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

from bihemi.ensemble import fitting
from bihemi.ensemble.auc import mean_auc, weights_for_auc
from bihemi.ensemble.blend import Blend
from bihemi.ensemble.means import arithmetic_mean, geometric_mean, power_mean

GROUPS = np.arange(900) // 6


def models(noises, bias=0):
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 1.5, (900, 6))
    return softmax([logits + bias + rng.normal(0, noise, logits.shape) for noise in noises], axis=-1), softmax(
        logits, axis=-1
    )


def test_equal_models_keep_the_plain_mean():
    probabilities, truth = models([0.1] * 3)
    targets = np.random.default_rng(1).multinomial(12, truth) / 12
    assert fitting.choose_blend(probabilities, targets, GROUPS, n_bags=3)[1].name == "plain"


def test_a_poor_model_loses_its_weight():
    blend, chosen, candidates = fitting.choose_blend(*models([0.3, 0.3, 4]), GROUPS)
    assert blend.weights[2] < 0.03
    assert chosen.cv_kl < candidates[0].cv_kl / 5


def test_a_shared_bias_is_undone_with_and_without_bags():
    probabilities, targets = models([0.1] * 4, bias=np.eye(6)[0])
    blend, chosen, _ = fitting.choose_blend(probabilities, targets, GROUPS)
    assert chosen.name == "bias"
    for each in (blend, fitting.fit_bagged(probabilities, targets, GROUPS, 8)):
        assert each.bias[0] - np.mean(each.bias[1:]) == pytest.approx(-1, abs=0.03)
        assert sum(each.weights) == pytest.approx(1, abs=0.03)


def test_no_patient_is_scored_by_a_blend_fitted_on_them(monkeypatch):
    probabilities, targets = models([0.2])

    def remember(_, seen_targets, seen):
        def blend(held):
            rows = [np.flatnonzero((probabilities[0] == row).all(axis=1))[0] for row in held[0]]
            assert not set(GROUPS[rows]) & set(seen)
            scored.extend(rows)
            return held[0]

        return blend

    scored = []
    monkeypatch.setitem(fitting.FITS, "bias", remember)
    fitting.choose_blend(probabilities, targets, GROUPS)
    assert sorted(scored) == list(range(900))


@pytest.mark.parametrize("mean", ["geometric", "arithmetic"])
def test_a_missing_model_cedes_its_weight(mean):
    probabilities, _ = models([1, 1, 1])
    partial = Blend(mean, (0.2, 0.5, 0.3), (0,) * 6)(probabilities, np.array([True, False, True]))
    np.testing.assert_allclose(partial, Blend(mean, (0.4, 0.6), (0,) * 6)(probabilities[[0, 2]]))


def test_the_three_means():
    x, weights = np.array([[0.25], [0.5]]), np.array([1.0, 3.0])
    assert arithmetic_mean(x, weights) == pytest.approx(0.4375)
    assert geometric_mean(x, weights) == pytest.approx((0.25 * 0.5**3) ** 0.25)
    assert power_mean(x, weights) == pytest.approx(1 / (1 + np.exp(-0.375)))


@given(st.integers(0, 999))
def test_auc_of_held_rows_is_that_of_their_samples(seed):
    rng = np.random.default_rng(seed)
    samples, scores = rng.random((30, 4, 2)) < 0.3, rng.integers(0, 9, (30, 2))
    assert mean_auc(samples.mean(axis=1), scores) == pytest.approx(
        roc_auc_score(samples.reshape(-1, 2), scores.repeat(4, axis=0))
    )


def test_weights_for_auc_drop_noise():
    rng = np.random.default_rng(0)
    truth = rng.random((500, 1)) < 0.3
    probabilities = np.stack([0.05 * truth + 0.1 * rng.random((500, 1)), rng.random((500, 1))])
    weights = weights_for_auc(arithmetic_mean, probabilities, truth)
    assert weights[1] == 0 < weights[0] <= 3
