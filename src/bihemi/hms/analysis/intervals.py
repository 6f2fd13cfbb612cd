"""Give a score its 95% interval by drawing whole patients, since one patient's rows are not independent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_RESAMPLES = 1000


class Interval(NamedTuple):
    """A score with the ends of its 95% interval, which are None if there is only one patient."""

    value: float
    low: float | None
    high: float | None


def interval_over_patients(statistic: Callable[[np.ndarray], float], patients: np.ndarray) -> Interval:
    """Return a statistic of some rows with its 95% interval. `patients`, (rows,), says whose each row is.

    `statistic` is given how often each row counts, (rows,), as scikit-learn's `sample_weight` is. It may return NaN for
    a draw on which it is undefined, as an AUC is without positives, and such draws are left out.
    """
    value = float(statistic(np.ones(len(patients))))
    distinct, patient_of_row = np.unique(patients, return_inverse=True)
    n_patients = len(distinct)
    if n_patients < 2 or np.isnan(value):
        return Interval(value, None, None)
    resampled = []
    for draw in np.random.default_rng(0).integers(0, n_patients, (_RESAMPLES, n_patients)):
        times_drawn = np.bincount(draw, minlength=n_patients)
        resampled.append(statistic(times_drawn[patient_of_row]))
    low, high = np.nanquantile(resampled, [0.025, 0.975])
    return Interval(value, float(low), float(high))


def bootstrap(values: np.ndarray, weights: np.ndarray, patients: np.ndarray) -> Interval | None:
    """Return the weighted mean of the values with its 95% interval, or None if there are none. All three are (rows,).

    Given the differences between two models' losses on the same rows, it is their paired comparison.
    """
    if not len(values):
        return None
    distinct, patient_of_row = np.unique(patients, return_inverse=True)
    value_sums = np.bincount(patient_of_row, values * weights)
    weight_sums = np.bincount(patient_of_row, weights)

    def weighted_mean(times_drawn: np.ndarray) -> float:
        return (times_drawn @ value_sums) / (times_drawn @ weight_sums)

    return interval_over_patients(weighted_mean, distinct)
