"""Level 2: all subjects together, on the history of level 1's outputs.

Each model corrects a linear blend of level 1's present outputs, and so, given few events to learn from, stays near it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xgboost
from scipy.special import expit

from bihemi.ensemble.bagging import draw_bags
from bihemi.ensemble.stacking import non_negative_logistic
from bihemi.grasp.history import Tape, lags_for, running_mean
from bihemi.grasp.networks import Architecture, fit_network, network_logits
from bihemi.grasp.recipe import GraspRecipe, Level2Model
from bihemi.training.arrays import Arrays, nested, part
from bihemi.training.gpu_locks import WantedDevices

_BAG_FRACTION = 0.6  # of the models or subjects: the bags differ, and each still has most
_BLEND_PENALTY = 16.0  # heavy, since level 1's models are much alike and events are few
_CLIP = 6  # standard deviations; anything larger is an artefact
# At the start of a series, the training mean and spread count as this much data.
_PRIOR_MEAN_SECONDS, _PRIOR_SPREAD_SECONDS = 0.5, 2.0
# Shallow, slow and strongly regularised, since the trees only correct the blend.
_BOOSTING = {"objective": "binary:logistic", "max_depth": 3, "eta": 0.05, "subsample": 0.7, "colsample_bytree": 0.3}
_BOOSTING |= {"min_child_weight": 3, "lambda": 20, "max_bin": 32, "nthread": 1}


@dataclass(frozen=True)
class Outputs:
    """Level 1's outputs for one series."""

    subject: int  # its place in the stack's list of subjects
    logits: np.ndarray  # (n_outputs, n_models, n_events)
    shares: np.ndarray | None = None  # (n_outputs, n_events), the truth


def on_one_scale(series: Outputs, fitted: Arrays, rate: float, seconds: float) -> np.ndarray:
    """Level 1's outputs, standardised by the last `seconds` of their own series.

    They shift from one recording to the next, and when level 1 is refitted, so the mean and spread that the subject
    had in training only serve to start with.
    """
    x = (series.logits - fitted["mean"][series.subject]) / fitted["std"][series.subject]
    if seconds:
        x = x - running_mean(x.clip(-_CLIP, _CLIP), seconds * rate, 0, _PRIOR_MEAN_SECONDS * rate)
        x /= np.sqrt(running_mean(x.clip(-_CLIP, _CLIP) ** 2, seconds * rate, 1, _PRIOR_SPREAD_SECONDS * rate) + 1e-4)
    return x.clip(-_CLIP, _CLIP)


class _Inputs:
    def __init__(
        self, model: Level2Model, series: list[Outputs], fitted: Arrays, rate: float, recipe: GraspRecipe
    ) -> None:
        scaled = [on_one_scale(each, fitted, rate, recipe.scale_seconds) for each in series]
        self.tape, self.lags = Tape(scaled), lags_for(model.seconds, model.points, rate, model.spacing)
        self.subjects = np.concatenate([np.full(len(each.logits), each.subject) for each in series])
        self.n_subjects = len(fitted["mean"])

    def sequences(self, rows: np.ndarray, models: np.ndarray) -> np.ndarray:
        return self.tape.past(rows, self.lags)[:, :, models].reshape(len(rows), len(self.lags), -1)

    def matrix(self, rows: np.ndarray, models: np.ndarray) -> xgboost.DMatrix:
        who = np.eye(self.n_subjects, dtype=np.float32)[self.subjects[rows]]
        return xgboost.DMatrix(np.hstack([self.sequences(rows, models).reshape(len(rows), -1), who]), nthread=1)

    def margins(self, fitted: Arrays) -> np.ndarray:
        return (
            np.einsum("nme,me->ne", self.tape.values[:, fitted["models"]], fitted["blend"][:-1]) + fitted["blend"][-1]
        )


def _architecture(model: Level2Model) -> Architecture:
    return Architecture(model.kind, model.layers, prelu=model.activation == "prelu")


def _fit_blend(x: np.ndarray, shares: np.ndarray, rate: float) -> np.ndarray:
    """(n_models + 1, n_events). The penalty is per second of data, so that it does not depend on the output rate."""
    columns = []
    for event, share in enumerate(shares.T):
        # The heavy penalty sets the proportions, by each model's own merit. Their overall gain gets a light one.
        weights = non_negative_logistic(x[..., event], share, 1 / rate, _BLEND_PENALTY)[:-1] + 1e-3
        gain, bias = non_negative_logistic((x[..., event] @ weights)[:, None], share, 1 / rate, 1.0, centre=1.0)
        columns.append(np.r_[gain * weights, bias])
    return np.array(columns, np.float32).T


def fit_level2(
    model: Level2Model, names: list[str], series: list[Outputs], rate: float, recipe: GraspRecipe, device: WantedDevices
) -> Arrays:
    """`rate` is outputs per second. Every subject must be among `series`."""
    by_subject = [
        np.concatenate([each.logits for each in series if each.subject == s])
        for s in sorted({e.subject for e in series})
    ]
    fitted = {
        "mean": np.stack([x.mean(axis=0) for x in by_subject]),
        "std": np.stack([x.std(axis=0) + 1e-6 for x in by_subject]),
    }
    inputs, rng = _Inputs(model, series, fitted, rate, recipe), np.random.default_rng(recipe.seed)
    shares = np.concatenate([each.shares for each in series if each.shares is not None])
    usable = np.array([index for index, name in enumerate(names) if name.startswith(model.inputs)])
    for bag in range(1 if model.bagging == "none" else recipe.level2_bags):
        models, rows = usable, np.arange(len(shares))
        if model.bagging == "models":
            models = usable[draw_bags(len(usable), 1, _BAG_FRACTION, rng)[0]]
        if model.bagging == "subjects":
            rows = rows[np.isin(inputs.subjects, draw_bags(inputs.n_subjects, 1, _BAG_FRACTION, rng)[0])]
        kept = min(1, recipe.level2_rows / len(rows))
        rows = rows[draw_bags(len(rows), 1, kept, rng)[0]]
        own = {"models": models, "blend": _fit_blend(inputs.tape.values[rows][:, models], shares[rows], rate * kept)}
        margins = inputs.margins(own)
        if model.kind == "xgboost":
            matrix = inputs.matrix(rows, models)
            for event in range(shares.shape[1]):
                matrix.set_info(label=shares[rows, event], base_margin=margins[rows, event])
                booster = xgboost.train(_BOOSTING | {"seed": recipe.seed + bag}, matrix, recipe.trees)
                own[f"trees{event}"] = np.frombuffer(booster.save_raw("ubj"), np.uint8)
        else:
            weights = fit_network(
                _architecture(model),
                partial(inputs.sequences, models=models),
                rows,
                shares,
                margins,
                recipe,
                recipe.seed + bag,
                device,
            )
            own |= nested("network", weights)
        fitted |= nested(str(bag), own)
    return fitted


def level2_probabilities(
    model: Level2Model, fitted: Arrays, series: Outputs, rate: float, recipe: GraspRecipe
) -> np.ndarray:
    """(n_outputs, n_events): the mean over the bags."""
    inputs, n_rows = _Inputs(model, [series], fitted, rate, recipe), len(series.logits)
    bags: list[np.ndarray] = []
    while own := part(str(len(bags)), fitted):
        logits = inputs.margins(own)
        if model.kind == "xgboost":
            matrix = inputs.matrix(np.arange(n_rows), own["models"])
            for event in range(logits.shape[1]):
                matrix.set_info(base_margin=logits[:, event])
                booster = xgboost.Booster({"nthread": 1}, model_file=bytearray(own[f"trees{event}"]))
                logits[:, event] = booster.predict(matrix, output_margin=True)
        else:
            sequences = partial(inputs.sequences, models=own["models"])
            logits += network_logits(_architecture(model), part("network", own), sequences, n_rows, recipe)
        bags.append(expit(logits))
    return np.array(bags, np.float32).mean(axis=0)
