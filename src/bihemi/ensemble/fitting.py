"""Fit candidate blends, and choose among them on patients that they were not fitted on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from bihemi.ensemble.bagging import draw_bags
from bihemi.ensemble.blend import Blend, kl_divergence
from bihemi.ensemble.means import TINY
from bihemi.ensemble.splits import balanced_folds

N_SPLITS = 5
# (probabilities as (models, rows, classes), targets, each row's group) to a blend
Fit = Callable[[np.ndarray, np.ndarray, np.ndarray], Blend]


def fit_plain(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    return Blend.plain(len(probabilities), targets.shape[1])


def _on_simplex(objective: Callable[[np.ndarray], tuple[float, np.ndarray]], n: int) -> tuple[float, ...]:
    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    found = minimize(objective, np.full(n, 1 / n), jac=True, method="SLSQP", bounds=[(0, 1)] * n, constraints=total)
    weights = np.where(found.x > 1e-6, found.x, 0)
    return tuple((weights / weights.sum()).tolist())


def _log_linear_loss(logs: np.ndarray, targets: np.ndarray, parameters: np.ndarray) -> tuple[float, np.ndarray]:
    """Cross-entropy and its gradient. `parameters` are the weights, then the class biases."""
    predicted = log_softmax(np.tensordot(parameters[: len(logs)], logs, axes=1) + parameters[len(logs) :], axis=1)
    residual = (np.exp(predicted) - targets) / len(targets)
    return -(targets * predicted).sum() / len(targets), np.r_[np.tensordot(logs, residual), residual.sum(axis=0)]


def fit_arithmetic(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = np.maximum(np.tensordot(weights, probabilities, axes=1), 1e-9)
        return -(targets * np.log(mixed)).sum() / len(targets), -np.tensordot(probabilities, targets / mixed) / len(
            targets
        )

    return Blend("arithmetic", _on_simplex(objective, len(probabilities)), (0.0,) * targets.shape[1])


def fit_geometric(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    logs, no_bias = np.log(np.maximum(probabilities, TINY)), (0.0,) * targets.shape[1]

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = _log_linear_loss(logs, targets, np.r_[weights, no_bias])
        return loss, gradient[: len(logs)]

    return Blend("geometric", _on_simplex(objective, len(logs)), no_bias)


def fit_with_bias(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Blend:
    """The weights need not sum to one, so they can also sharpen or soften."""
    n_models, n_classes = len(probabilities), targets.shape[1]
    found = minimize(
        partial(_log_linear_loss, np.log(np.maximum(probabilities, TINY)), targets),
        np.r_[np.full(n_models, 1 / n_models), np.zeros(n_classes)],
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 10)] * n_models + [(-5, 5)] * n_classes,  # a class without a vote would run off to -infinity
    ).x
    weights = found[:n_models] if found[:n_models].any() else np.full(n_models, 1e-6)
    return Blend("geometric", tuple(weights.tolist()), tuple(found[n_models:].tolist()))


def fit_bagged(probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray, n_bags: int) -> Blend:
    """The mean of `fit_with_bias` over random parts of the models and of the groups."""
    rng, unique = np.random.default_rng(0), np.unique(groups)
    weights, bias = np.zeros(len(probabilities)), np.zeros(targets.shape[1])
    bags = zip(draw_bags(len(weights), n_bags, 0.75, rng), draw_bags(len(unique), n_bags, 0.75, rng), strict=True)
    for models, chosen in bags:
        rows = np.isin(groups, unique[chosen])
        blend = fit_with_bias(probabilities[models][:, rows], targets[rows], groups[rows])
        weights[models] += blend.weights
        bias += blend.bias
    return Blend("geometric", tuple((weights / n_bags).tolist()), tuple((bias / n_bags).tolist()))


@dataclass(frozen=True)
class Candidate:
    name: str
    cv_kl: float
    noise: float  # the standard error, over groups, of its difference from the best candidate


FITS: dict[str, Fit] = {
    "plain": fit_plain,
    "arithmetic": fit_arithmetic,
    "geometric": fit_geometric,
    "bias": fit_with_bias,
}


def held_out_blend(fit: Fit, probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each row's probabilities from a blend that was fitted without its group."""
    _, index, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    folds, blended = balanced_folds(sizes, N_SPLITS)[index], np.empty(targets.shape)
    for fold in np.unique(folds):
        held = folds == fold
        blended[held] = fit(probabilities[:, ~held], targets[~held], groups[~held])(probabilities[:, held])
    return blended


def standard_error(differences: np.ndarray, groups: np.ndarray) -> float:
    """Of the mean of `differences`. One patient's rows rise and fall together, so it is that of per-group sums."""
    residuals = np.bincount(np.unique(groups, return_inverse=True)[1], differences - differences.mean())
    return float(np.sqrt((residuals**2).sum() * len(residuals) / max(1, len(residuals) - 1)) / len(differences))


def choose_blend(
    probabilities: np.ndarray, targets: np.ndarray, groups: np.ndarray, n_bags: int = 0
) -> tuple[Blend, Candidate, list[Candidate]]:
    """The simplest candidate within one standard error of the best, refitted on every row; and all their scores."""
    fits = FITS | ({"bagged": partial(fit_bagged, n_bags=n_bags)} if n_bags else {})
    fits = fits if len(set(groups)) > 1 else {"plain": fit_plain}  # with one group, nothing can be held out
    losses = {
        name: kl_divergence(targets, held_out_blend(fit, probabilities, targets, groups)) for name, fit in fits.items()
    }
    best = min(losses.values(), key=np.mean)
    candidates = [
        Candidate(name, float(loss.mean()), standard_error(loss - best, groups)) for name, loss in losses.items()
    ]
    chosen = next(each for each in candidates if each.cv_kl - best.mean() <= each.noise + 1e-9)
    return fits[chosen.name](probabilities, targets, groups), chosen, candidates
