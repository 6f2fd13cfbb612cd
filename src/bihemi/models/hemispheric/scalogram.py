"""A Morlet scalogram of each derivation, from 0.5 to 40 Hz.

This is our own design, with no published score. It takes its idea and its scales from the first place in the
competition (https://www.kaggle.com/competitions/hms-harmful-brain-activity-classification), whose models were much
larger and read the whole head as one image.

    the wide stream                             (batch, 2 hemispheres, 10 derivations, 10000 samples)
    the logarithm of each wavelet's amplitude   (batch, 2, 10, 40 scales, 500 columns)
    one above another, with a quality plane     (batch, 2, 2 planes, 400, 500)
    trunk and symmetric head (see `image.py`)   (batch, 2 heads, 6 classes)
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from bihemi.dsp.conditioning import FRAME_RATE, SAMPLES_PER_FRAME, SFREQ
from bihemi.dsp.timefreq import morlet_spectra
from bihemi.errors import require
from bihemi.models.image import WideConfig, WideNetwork
from bihemi.models.network import Windows

_MARGIN_SECONDS = 6  # zeros between the window's ends, so that the longest wavelet does not wrap around


@dataclass(frozen=True)
class Config(WideConfig):
    """The [model] keys. `rows` is the number of scales."""

    rows: int = 40
    stride: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.stride % SAMPLES_PER_FRAME == 0, f"model.stride must be a multiple of {SAMPLES_PER_FRAME}")


class Network(WideNetwork):
    usual_checkpointed_blocks = 2
    wavelets: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.frames_per_column = config.stride // SAMPLES_PER_FRAME
        self.n_bins = next_fast_len((config.seconds + _MARGIN_SECONDS) * FRAME_RATE)
        wavelets = morlet_spectra(np.geomspace(0.5, 40, config.rows), self.n_bins * SAMPLES_PER_FRAME, SFREQ)
        wavelets = wavelets[:, : 2 * self.n_bins] / SAMPLES_PER_FRAME  # nothing lies above 80 Hz
        self.register_buffer("wavelets", torch.tensor(wavelets, dtype=torch.float32), persistent=False)

    def tiles(self, windows: Windows) -> Tensor:
        n = self.n_bins
        spectrum = torch.fft.rfft(windows.signal.flatten(0, 2), n * SAMPLES_PER_FRAME).unsqueeze(1)
        # Folding the spectrum before inverting it gives exactly every fifth coefficient, for a fifth of the work.
        folded = spectrum[..., :n] * self.wavelets[:, :n] + spectrum[..., n : 2 * n] * self.wavelets[:, n:]
        coefficients = torch.fft.ifft(folded)[..., : windows.quality.shape[-1]]  # (batch x 20, scales, frames)
        power = coefficients.real.square() + coefficients.imag.square()
        power = functional.avg_pool1d(power, self.frames_per_column)
        microvolts_log = power.clamp(min=1e-8).log10() / 2 + 3  # from squared millivolts; at least 0.1 microvolts
        return (2 * microvolts_log - 1).unflatten(0, (-1, 2, 10))  # 1 to 10 microvolts become -1 to 1
