"""The classifiers that are not networks. Trials are (n_trials, n_chans, n_times)."""

import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import Xdawn
from pyriemann.tangentspace import TangentSpace
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression

from bihemi.training.arrays import Arrays

_WINDOWS = 16  # of 62.5 ms, about the width of a peak
_SWFP_COMPONENTS = 6  # for each electrode; a few hold most of a smooth ERP
_XDAWN_FILTERS = 4  # for each class; pyRiemann's default


def _fisher(x: np.ndarray, y: np.ndarray) -> LinearDiscriminantAnalysis:
    return LinearDiscriminantAnalysis("lsqr", shrinkage="auto", priors=[0.5, 0.5]).fit(x, y)


def _spatial_filters(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A Fisher discriminant over the electrodes for each time, (n_chans, n_times)."""
    return np.column_stack([_fisher(x[..., time], y).coef_[0] for time in range(x.shape[-1])])


def _window_means(x: np.ndarray) -> np.ndarray:
    return x.reshape(*x.shape[:2], _WINDOWS, -1).mean(axis=-1)


def _per_sample(window_weights: np.ndarray, n_times: int) -> np.ndarray:
    """LDA, HDCA and SWFP are linear from end to end, so each is stored as one weight per electrode and sample."""
    width = n_times // _WINDOWS
    return window_weights.reshape(-1, _WINDOWS).repeat(width, axis=1) / width


def fit_lda(x: np.ndarray, y: np.ndarray) -> tuple[Arrays, int]:
    """One Fisher discriminant over every electrode and window, with Ledoit and Wolf's shrinkage."""
    final = _fisher(_window_means(x).reshape(len(x), -1).astype(np.float64), y)
    return {"weights": _per_sample(final.coef_, x.shape[-1]), "bias": final.intercept_}, final.coef_.size + 1


def fit_hdca(x: np.ndarray, y: np.ndarray) -> tuple[Arrays, int]:
    """Gerson, Parra and Sajda (2006): a spatial filter per window, then logistic regression over the windows."""
    windows = _window_means(x)
    spatial = _spatial_filters(windows, y)
    temporal = LogisticRegression(class_weight="balanced", max_iter=1000).fit((windows * spatial).sum(axis=1), y)
    weights = _per_sample(spatial * temporal.coef_, x.shape[-1])
    return {"weights": weights, "bias": temporal.intercept_}, spatial.size + _WINDOWS + 1


def fit_swfp(x: np.ndarray, y: np.ndarray) -> tuple[Arrays, int]:
    """Fuhrmann Alpert and others (2014): weight by Fisher filters, reduce each electrode by PCA, and discriminate."""
    spatial = _spatial_filters(x, y)
    bases = np.stack(
        [PCA(_SWFP_COMPONENTS, svd_solver="full").fit(rows).components_ for rows in (x * spatial).swapaxes(0, 1)]
    )
    final = _fisher(np.einsum("nct,ckt->nck", x * spatial, bases).reshape(len(x), -1), y)
    weights = spatial * np.einsum("ck,ckt->ct", final.coef_.reshape(len(bases), -1), bases)
    return {"weights": weights, "bias": final.intercept_}, spatial.size + bases.size + final.coef_.size + 1


def _xdawn_covariances(arrays: Arrays, x: np.ndarray) -> np.ndarray:
    prototypes = np.broadcast_to(arrays["prototypes"], (len(x), *arrays["prototypes"].shape))
    return Covariances("oas").transform(np.concatenate([prototypes, arrays["filters"] @ x], axis=1))


def fit_xdawn(x: np.ndarray, y: np.ndarray) -> tuple[Arrays, int]:
    """Covariances of each trial with the xDAWN-filtered class means, read in the tangent space at their mean."""
    xdawn = Xdawn(max(1, min(_XDAWN_FILTERS, x.shape[1] // 2)), estimator="oas").fit(x.astype(np.float64), y)
    arrays = {"filters": xdawn.filters_, "prototypes": xdawn.evokeds_}
    space = TangentSpace()
    final = LogisticRegression(class_weight="balanced", max_iter=1000).fit(
        space.fit_transform(_xdawn_covariances(arrays, x)), y
    )
    arrays |= {"reference": space.reference_, "weights": final.coef_[0], "bias": final.intercept_}
    return arrays, sum(array.size for array in arrays.values())


def classical_logits(arrays: Arrays, x: np.ndarray) -> np.ndarray:
    """A logit for each trial, from the arrays that any of the `fit_` functions returned."""
    if "reference" in arrays:
        x = TangentSpace().fit(arrays["reference"][None]).transform(_xdawn_covariances(arrays, x))
    return x.reshape(len(x), -1) @ arrays["weights"].ravel() + arrays["bias"]


CLASSICAL = {"hdca": fit_hdca, "swfp": fit_swfp, "xdawn": fit_xdawn, "lda": fit_lda}
