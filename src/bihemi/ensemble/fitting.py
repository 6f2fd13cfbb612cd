"""Fit candidate blends, and choose among them on patients that they were not fitted on.

Throughout, `probabilities` are (models, rows, classes) and `targets` are (rows, classes). `groups` is (rows,), and says
which rows belong together, as those of one patient do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from bihemi.ensemble.bagging import draw_bags
from bihemi.ensemble.blend import Blend, kl_divergence
from bihemi.ensemble.means import safe_log
from bihemi.ensemble.splits import balanced_folds

N_SPLITS = 5
_BAG_FRACTION = 0.75  # of the models, and of the groups
# A blend whose weights sum to less than the first ignores its models. Under the second it may, if it has gained nothing
# from them.
NO_WEIGHT = 1e-3
_LITTLE_WEIGHT = 0.5

# A fit makes a blend from the probabilities, the targets and the groups.
Fit = Callable[[np.ndarray, np.ndarray, np.ndarray], Blend]


def fit_plain(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    """Return the geometric blend with equal weights, which learns nothing from the targets."""
    return Blend.plain(len(probabilities), targets.shape[1])


def fit_arithmetic(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    """Return the arithmetic blend with the lowest cross-entropy, among those whose weights sum to one."""
    n_rows, n_classes = targets.shape

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = np.maximum(np.tensordot(weights, probabilities, axes=1), 1e-9)
        loss = -(targets * np.log(mixed)).sum() / n_rows
        gradient = -np.tensordot(probabilities, targets / mixed) / n_rows
        return loss, gradient

    return Blend("arithmetic", _on_simplex(objective, len(probabilities)), (0.0,) * n_classes)


def fit_geometric(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    """Return the geometric blend with the lowest cross-entropy, among those with no bias whose weights sum to one."""
    n_models = len(probabilities)
    logs = safe_log(probabilities)
    no_bias = (0.0,) * targets.shape[1]

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = _log_linear_loss(logs, targets, np.r_[weights, no_bias])
        return loss, gradient[:n_models]

    return Blend("geometric", _on_simplex(objective, n_models), no_bias)


def fit_with_bias(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    """Return the geometric blend with the lowest cross-entropy, with a bias for each class.

    The weights need not sum to one, so they can also sharpen or soften.
    """
    n_models, _, n_classes = probabilities.shape
    found = minimize(
        partial(_log_linear_loss, safe_log(probabilities), targets),
        np.r_[np.full(n_models, 1 / n_models), np.zeros(n_classes)],
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 10)] * n_models + [(-5, 5)] * n_classes,  # a class without a vote would run off to -infinity
    )
    weights, bias = np.split(found.x, [n_models])
    return Blend("geometric", tuple(weights.tolist()), tuple(bias.tolist()))


def fit_bagged(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray, n_bags: int) -> Blend:
    """Return the mean of `fit_with_bias` over `n_bags` random parts of the models and of the groups."""
    n_models, _, n_classes = probabilities.shape
    distinct_groups = np.unique(groups)
    rng = np.random.default_rng(0)
    model_bags = draw_bags(n_models, n_bags, _BAG_FRACTION, rng)
    group_bags = draw_bags(len(distinct_groups), n_bags, _BAG_FRACTION, rng)

    weights = np.zeros(n_models)
    bias = np.zeros(n_classes)
    for models, group_bag in zip(model_bags, group_bags, strict=True):
        rows = np.isin(groups, distinct_groups[group_bag])
        blend = fit_with_bias(probabilities[models][:, rows], targets[rows], groups[rows])
        weights[models] += blend.weights
        bias += blend.bias
    return Blend("geometric", tuple((weights / n_bags).tolist()), tuple((bias / n_bags).tolist()))


def _on_simplex(objective: Callable[[np.ndarray], tuple[float, np.ndarray]], n: int) -> tuple[float, ...]:
    """Return the `n` non-negative weights with a sum of one that minimise `objective`, a loss with its gradient."""
    sum_is_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    equal_weights = np.full(n, 1 / n)
    found = minimize(objective, equal_weights, jac=True, method="SLSQP", bounds=[(0, 1)] * n, constraints=sum_is_one)
    weights = np.where(found.x > 1e-6, found.x, 0)
    return tuple((weights / weights.sum()).tolist())


def _log_linear_loss(logs: np.ndarray, targets: np.ndarray, parameters: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a geometric blend's cross-entropy and its gradient. `parameters` are the weights, then the biases."""
    weights, bias = np.split(parameters, [len(logs)])
    predicted = log_softmax(np.tensordot(weights, logs, axes=1) + bias, axis=1)
    loss = -(targets * predicted).sum() / len(targets)
    residual = (np.exp(predicted) - targets) / len(targets)
    return loss, np.r_[np.tensordot(logs, residual), residual.sum(axis=0)]


# They stand in order from the simplest, which `choose_blend` relies on.
FITS: dict[str, Fit] = {
    "plain": fit_plain,
    "arithmetic": fit_arithmetic,
    "geometric": fit_geometric,
    "bias": fit_with_bias,
}


@dataclass(frozen=True)
class Candidate:
    """A candidate is one kind of blend, with its score on the groups that it was not fitted on."""

    name: str
    cv_kl: float
    noise: float  # the standard error, over groups, of its difference from the best candidate
    ignores_models: bool = False  # whether it was set aside for that reason


def held_out_blend(fit: Fit, probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each row's probabilities, (rows, classes), from a blend that was fitted without its group."""
    _, group_of_row, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    fold_of_row = balanced_folds(sizes, N_SPLITS)[group_of_row]
    blended = np.empty(targets.shape)
    for fold in np.unique(fold_of_row):
        held_out = fold_of_row == fold
        blend = fit(probabilities[:, ~held_out], targets[~held_out], groups[~held_out])
        blended[held_out] = blend(probabilities[:, held_out])
    return blended


def standard_error(differences: np.ndarray, groups: np.ndarray) -> float:
    """Return the standard error of the mean of `differences`, (rows,).

    One patient's rows rise and fall together, so it is computed from the sums of the groups.
    """
    _, group_of_row = np.unique(groups, return_inverse=True)
    residuals = np.bincount(group_of_row, differences - differences.mean())
    n_groups = len(residuals)
    variance_of_sum = (residuals**2).sum() * n_groups / max(1, n_groups - 1)
    return float(np.sqrt(variance_of_sum) / len(differences))


def _fit_prior(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    """Answer with the mean target. One further row of equal shares keeps an unseen class from being impossible."""
    totals = targets.sum(axis=0) + 1 / targets.shape[1]
    return Blend("geometric", (0.0,) * len(probabilities), tuple(np.log(totals).tolist()))


def prior_losses(targets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each row's KL divergence, (rows,), from the class prior of groups other than its own.

    It needs two groups or more.
    """
    knows_nothing = np.full((1, *targets.shape), 1 / targets.shape[1])
    return kl_divergence(targets, held_out_blend(_fit_prior, knows_nothing, targets, groups))


def _ignores_models(blend: Blend, losses: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> bool:
    """Return whether a blend, whose held-out `losses` are (rows,), is the class prior in all but name."""
    total_weight = sum(blend.weights)
    if total_weight >= _LITTLE_WEIGHT:
        return False
    gains = prior_losses(targets, groups) - losses
    return total_weight < NO_WEIGHT or gains.mean() <= standard_error(gains, groups)


def choose_blend(
    probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray, n_bags: int = 0
) -> tuple[Blend, Candidate, list[Candidate]]:
    """Choose the simplest candidate within one standard error of the best. With `n_bags`, a bagged one competes too.

    One that turns out to ignore its models is set aside, and the choice is made again among the others.
    Return the chosen blend, fitted again on every row, then that candidate, and then all candidates.
    """
    fits = dict(FITS)
    if n_bags:
        fits["bagged"] = partial(fit_bagged, n_bags=n_bags)
    if len(set(groups)) < 2:  # nothing can be held out
        fits = {"plain": fit_plain}

    losses = {}  # of each row, by candidate
    for name, fit in fits.items():
        losses[name] = kl_divergence(targets, held_out_blend(fit, probabilities, targets, groups))
    eligible = list(fits)
    while True:  # it ends, because the plain blend's weights sum to one
        best = min((losses[name] for name in eligible), key=np.mean)
        candidates = {}
        for name, loss in losses.items():
            noise = standard_error(loss - best, groups)
            candidates[name] = Candidate(name, float(loss.mean()), noise, ignores_models=name not in eligible)
        simplest = next(name for name in eligible if (losses[name] - best).mean() <= candidates[name].noise + 1e-9)
        blend = fits[simplest](probabilities, targets, groups)
        if not _ignores_models(blend, losses[simplest], targets, groups):
            return blend, candidates[simplest], list(candidates.values())
        eligible.remove(simplest)
