"""The narrow stream's high-pass. It is compiled, because importing SciPy's would take each worker a second."""

import numba
import numpy as np


@numba.njit(nogil=True, cache=True)
def highpass(x: np.ndarray, cycles_per_sample: float, q: float) -> np.ndarray:
    """High-pass (n_chans, n_times) causally and from rest, and return float32.

    The filter is the biquad of Bristow-Johnson's Audio EQ Cookbook, https://www.w3.org/TR/audio-eq-cookbook/.
    `cycles_per_sample` is the cutoff divided by the sampling rate, and `q` is the filter's quality factor.
    """
    omega = 2 * np.pi * cycles_per_sample
    alpha = np.sin(omega) / (2 * q)
    b0, a1, a2 = (1 + np.cos(omega)) / 2 / (1 + alpha), -2 * np.cos(omega) / (1 + alpha), (1 - alpha) / (1 + alpha)
    # A high-pass has b1 = -2 b0 and b2 = b0. `first` and `second` are each channel's state, in transposed form II.
    out, first, second = np.empty(x.shape, np.float32), np.zeros(len(x)), np.zeros(len(x))
    for t in range(x.shape[1]):
        for p in range(len(x)):  # innermost, so that no step has to wait for the one before it
            scaled = b0 * x[p, t]
            out[p, t] = y = scaled + first[p]
            first[p], second[p] = second[p] - 2 * scaled - a1 * y, scaled - a2 * y
    return out
