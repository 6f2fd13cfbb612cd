"""A spectrogram of each derivation, in one of five layouts. The recipe `canvas2d` uses it.

This is our simplification of bilzard's 2D models (https://github.com/bilzard/kaggle-hms-public). It equals none of them
and has no published score; `spec2d.py` and `ablation2d.py` are the faithful ones. It reads the stream that `eeg1d`
reads, keeps the FFT's own frequencies where he has mel bands, and marks a missing context in the quality plane.

    the narrow stream                            (batch, 2 hemispheres, 10 derivations, 2000 frames)
    spectrograms, stretched to twice the width   (batch, 2, 10, 128 frequencies, 256 columns)
    with the 10-minute ones of the two chains    (batch, 2, 12, 128, 256)
    on a canvas, with a quality plane            (batch, 2, 2 planes, 768, 512)
    trunk and symmetric head (see `image.py`)    (batch, 2 heads, 6 classes)
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from bihemi.dsp.conditioning import PADDED_FRAMES, WINDOW_FRAMES
from bihemi.errors import require
from bihemi.models.image import ImageConfig, ImageNetwork
from bihemi.models.layouts import LAYOUTS
from bihemi.models.mel import floored
from bihemi.models.network import Windows
from bihemi.models.tiles import DEPTH_DECIBELS, TAPER_FRAMES, standardised


@dataclass(frozen=True)
class Config(ImageConfig):
    """The [model] keys. `layouts.py` describes the layouts."""

    layout: Literal["mean-stacking", "mean-tiling", "tiling-stacking", "canvas", "canvas-context"] = "canvas-context"
    n_fft: int = 256  # a tile is half this high
    hop: int = 16  # frames from one column to the next, before the stretch
    tile_width: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        require(TAPER_FRAMES <= self.n_fft <= 1024, f"model.n_fft must lie between {TAPER_FRAMES} and 1024")
        require(0 < self.hop <= TAPER_FRAMES, f"model.hop must lie between 1 and {TAPER_FRAMES}")
        require(self.tile_width > 0, "model.tile_width must be above 0")


class Network(ImageNetwork):
    stream = "narrow"
    span = (0, WINDOW_FRAMES)
    usual_checkpointed_blocks = 5
    taper: Tensor

    def __init__(self, config: Config) -> None:
        tile = (config.n_fft // 2, config.tile_width)
        super().__init__(config, LAYOUTS[config.layout], tile)
        self.tile, self.n_fft, self.hop = tile, config.n_fft, config.hop
        self.uses_context = config.layout == "canvas-context"
        self.register_buffer("taper", torch.hann_window(TAPER_FRAMES), persistent=False)

    def _stretch(self, x: Tensor, size: tuple[int, int]) -> Tensor:
        if x.shape[-2:] == size:
            return x
        return functional.interpolate(x.flatten(0, 1), size, mode="bilinear").unflatten(0, (-1, 2))

    def _shrink(self, x: Tensor) -> Tensor:
        """Bring the context to a tile's size by averaging, since interpolation would skip rows for small tiles."""
        return functional.adaptive_avg_pool2d(x.flatten(0, 1), self.tile).unflatten(0, (-1, 2))

    def tiles(self, windows: Windows) -> Tensor:
        signal = functional.pad(windows.signal.flatten(0, 2), (0, PADDED_FRAMES - WINDOW_FRAMES), "reflect")
        spectrum = torch.stft(signal, self.n_fft, self.hop, TAPER_FRAMES, self.taper, return_complex=True)
        power = (spectrum.real.square() + spectrum.imag.square())[:, 1:, :-1]  # without 0 Hz and the odd last column
        decibels = 10 * power.clamp(min=1e-8).log10().unflatten(0, (-1, 2, 10))  # silence is -80 dB
        return self._stretch(standardised(floored(decibels, DEPTH_DECIBELS, (1, 2, 3, 4))), self.tile)

    def tiles_and_quality(self, windows: Windows) -> tuple[Tensor, Tensor]:
        tiles = self.tiles(windows)
        quality = functional.pad(windows.quality.flatten(0, 1), (0, PADDED_FRAMES - WINDOW_FRAMES))
        quality = functional.avg_pool1d(quality, TAPER_FRAMES, self.hop, TAPER_FRAMES // 2, count_include_pad=False)
        quality = quality[..., :-1].unflatten(0, (-1, 2)).unsqueeze(-2)
        quality = self._stretch(quality, (1, self.tile[1])).expand_as(tiles)
        if not self.uses_context:
            return tiles, quality
        # The context's quality is whether it is known at all.
        known = self._shrink(windows.context.sum(-2, keepdim=True).isfinite().float())
        return torch.cat([tiles, self._shrink(windows.context.nan_to_num(0))], 2), torch.cat([quality, known], 2)
