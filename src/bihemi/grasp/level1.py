"""Level 1: one subject's models, from EEG to a logit per event."""

import warnings
from functools import cache

import numpy as np
from scipy.special import logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from bihemi.ensemble.bagging import draw_bags
from bihemi.grasp import features
from bihemi.grasp.history import held_shares, lags_for, running_mean
from bihemi.grasp.networks import Architecture, Inputs, fit_network, network_logits
from bihemi.grasp.recipe import BANDS, LEVEL1_NETWORKS, GraspRecipe
from bihemi.training.arrays import Arrays, nested, part
from bihemi.training.gpu_locks import WantedDevices

_DENSEST_SECONDS = 0.04  # training rows closer than this add little
_CLIP = 8  # standard deviations; anything larger is an artefact
_BASELINE_SECONDS = 3.0  # longer than a movement potential, so that only the offset is taken away
_FEATURES_PER_EVENT = 50  # with this many, LDA's covariance is shrunk by half


def _bases(feature_set: str, sfreq: float) -> list[str]:
    if feature_set != "bank+cov":
        return [feature_set]
    return ["bank", *(name for band in BANDS if features.fits_rate(name := f"event-{band}", sfreq))]


def _centred(signal: np.ndarray, sfreq: float, fitted: Arrays) -> np.ndarray:
    """Without its offset, which would make the slow filters ring for seconds, and shift a whole series' outputs."""
    if "baseline_seconds" not in fitted:  # a stored stack that learnt with the first sample as the offset
        return signal - signal[:, :1]
    return signal - running_mean(signal.T, fitted["baseline_seconds"].item() * sfreq).T


class _Reader:
    """What the models read from some series at some positions. Each feature set is computed once."""

    def __init__(self, signals: list[np.ndarray], positions: list[np.ndarray], sfreq: float, fitted: Arrays) -> None:
        self.signals = [_centred(x, sfreq, fitted) / fitted["scale"][:, None] for x in signals]
        self.positions, self.sfreq, self.fitted = positions, sfreq, fitted
        self.base = cache(self._base)

    def _base(self, name: str) -> np.ndarray:
        if name in ("bank", "delayed"):
            return features.filter_bank(self.signals, self.positions, self.sfreq, name == "delayed")
        return features.covariance_distances(name, part(name, self.fitted), self.signals, self.positions, self.sfreq)

    def table(self, feature_set: str) -> np.ndarray:
        return np.hstack([self.base(name) for name in _bases(feature_set, self.sfreq)])

    def sequences(self, network: str) -> Inputs:
        cutoffs, seconds, points = ((1, 5, 10, 30), 8.0, 41) if network == "gru" else ((10,), 2.0, 41)
        tape = features.lowpassed([x.clip(-100, 100) for x in self.signals], cutoffs, self.sfreq, np.float16)
        rows, lags = tape.rows(self.positions), lags_for(seconds, points, self.sfreq)

        def inputs(chosen: np.ndarray) -> np.ndarray:
            x = tape.past(rows[chosen], lags)
            return (x - x.mean(axis=1, keepdims=True)).clip(-_CLIP, _CLIP)  # electrodes drift

        return inputs


def _standardised(x: np.ndarray, fitted: Arrays) -> np.ndarray:
    x -= fitted["mean"]
    x /= fitted["std"]
    return x.clip(-_CLIP, _CLIP, out=x)


def lda_weights(x: np.ndarray, present: np.ndarray) -> np.ndarray:
    """(n_features + 1, n_events) for standardised `x`. Fisher's direction is ridge regression's, so one solve does."""
    # Neighbouring rows are near copies, so rules that count rows would regularise far too little. Events are counted.
    n_onsets = np.mean([len(features.event_onsets(column)) for column in present.T])
    shrinkage = max(0.1, x.shape[1] / (x.shape[1] + _FEATURES_PER_EVENT * n_onsets))
    ridge = Ridge(len(x) * shrinkage / (1 - shrinkage)).fit(x, present.astype(x.dtype))
    directions, share = ridge.coef_.reshape(present.shape[1], -1).T, present.mean(axis=0).clip(1e-6, 1 - 1e-6)
    on, off = (np.average(x @ directions, axis=0, weights=rows + 1e-12) for rows in (present, ~present))
    gain = 1 / ((1 - shrinkage) * share * (1 - share) * (1 - on + off))
    return np.vstack([gain * directions, logit(share) - gain * (on + off) / 2])


def _logistic_weights(x: np.ndarray, present: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # stopping early does no harm
        models = [LogisticRegression(C=5 / x.shape[1]).fit(x, column) for column in present.T]
    return np.column_stack([np.r_[model.coef_[0], model.intercept_] for model in models])


def _fit_linear(learner: str, x: np.ndarray, shares: np.ndarray) -> Arrays:
    fitted = {"mean": x.mean(axis=0), "std": x.std(axis=0) + 1e-9}
    learn = lda_weights if learner == "lda" else _logistic_weights
    weights = learn(_standardised(x, fitted), shares >= np.minimum(0.5, shares.max(axis=0)))
    return fitted | {"weights": weights.astype(np.float32)}


def fit_level1(
    names: list[str],
    signals: list[np.ndarray],
    events: list[np.ndarray],
    sfreq: float,
    step: int,
    recipe: GraspRecipe,
    device: WantedDevices,
) -> Arrays:
    """Fit the models `names` to one subject's series.

    Each of `signals` is (n_chans, n_times), and each of `events` (n_times, n_events).
    An output will be held for `step` samples.
    """
    stride = max(round(_DENSEST_SECONDS * sfreq), -(-sum(map(len, events)) // recipe.level1_rows))
    positions = [np.arange(0, len(each), stride) for each in events]
    shares = np.concatenate([held_shares(each, at, step) for each, at in zip(events, positions, strict=True)])
    fitted = {"scale": np.maximum(np.median([x.std(axis=1) for x in signals], axis=0), 1e-12).astype(np.float32)}
    fitted["baseline_seconds"] = np.array(_BASELINE_SECONDS)
    fitted["prior"] = logit(shares.mean(axis=0).clip(1e-6, 1 - 1e-6))
    reader = _Reader(signals, positions, sfreq, fitted)
    for base in dict.fromkeys(base for name in names for base in _bases(name.partition(".")[0], sfreq)):
        if base.startswith(("state", "event", "erp")):
            fitted |= nested(base, features.fit_covariance(base, reader.signals, events, sfreq, recipe.seed))
    for name in names:
        feature_set, _, learner = name.partition(".")
        if name not in LEVEL1_NETWORKS:
            fitted |= nested(name, _fit_linear(learner, reader.table(feature_set), shares))
            continue
        inputs, margins = reader.sequences(name), np.tile(fitted["prior"], (len(shares), 1))
        n_bags, fraction = (1, 1.0) if name == "gru" else (recipe.level1_bags, 0.7)
        for bag, rows in enumerate(draw_bags(len(shares), n_bags, fraction, np.random.default_rng(recipe.seed))):
            weights = fit_network(Architecture(name), inputs, rows, shares, margins, recipe, recipe.seed + bag, device)
            fitted |= nested(f"{name}/{bag}", weights)
        del inputs
    return fitted


def level1_logits(
    names: list[str], fitted: Arrays, signal: np.ndarray, sfreq: float, step: int, recipe: GraspRecipe
) -> np.ndarray:
    """(n_outputs, n_models, n_events) for one series, an output every `step` samples."""
    positions = np.arange(0, signal.shape[1], step)
    reader, logits = _Reader([signal], [positions], sfreq, fitted), []
    for name in names:
        if name in LEVEL1_NETWORKS:
            inputs = reader.sequences(name)
            bags = [part(f"{name}/{bag}", fitted) for bag in range(1 if name == "gru" else recipe.level1_bags)]
            of_bags = [network_logits(Architecture(name), bag, inputs, len(positions), recipe) for bag in bags]
            logits.append(fitted["prior"] + np.mean(of_bags, axis=0))
        else:
            own = part(name, fitted)
            logits.append(
                _standardised(reader.table(name.partition(".")[0]), own) @ own["weights"][:-1] + own["weights"][-1]
            )
    return np.stack(logits, axis=1).astype(np.float32)
