"""bilzard's best 2D model: for each hemisphere, eight spectrograms and the two 10-minute ones on a canvas.

Source: configuration v5_spec_bg_8ep in his part of the fourth-place solution,
https://github.com/bilzard/kaggle-hms-public. The network is the same as his, and his checkpoints load into it. Our
training leaves out a fault of his that kept rows with 28 votes out of the loss.

    derivations, weighted by their quality       (batch, 2 hemispheres, 10 derivations, 2048 frames)
    mel spectrograms, without the midline's      (batch, 2, 8, 64 bands, 128 columns)
    with the 10-minute ones of the two chains    (batch, 2, 10, 64, 128)
    a column for each chain, and a quality plane (batch, 2, 2 planes, 320, 256)
    EfficientNet-B0, up to its last block        (batch, 2, 320, 10, 8)
    symmetric head                               (batch, 2 heads, 6 classes)
"""

import torch
from torch import Tensor
from torch.nn import functional

from bihemi.dsp.conditioning import PADDED_FRAMES
from bihemi.models.head import SymmetricHead
from bihemi.models.layouts import canvas
from bihemi.models.mel import floored
from bihemi.models.network import Windows, full_precision
from bihemi.models.tiles import DEPTH_DECIBELS, TAPER_FRAMES, TileConfig, quality_mask, standardised, tile_decibels
from bihemi.models.trunk import TrunkNetwork

Config = TileConfig
# The original reads an unknown context as a power of 0. That is -40 dB, here on the scale of hms/inputs/context.py.
_NO_POWER = (-40 - 30 + 31.65) / 12.66
_CONTEXT_ROWS = slice(22, 278)  # the middle 256 of the 300


class Network(TrunkNetwork):
    stream = "unfiltered"
    span = (0, PADDED_FRAMES)
    uses_context = True
    renames = (
        (r"^feature_extractor\.(?:wave2spec\.)+(spectrogram\.window|mel_scale\.fb)$", r"decibels.\1"),
        (r"^feature_extractor\..*", ""),
        (r"^encoder\.model", "trunk"),
        (r"^feature_processor\.pool\.p", "head.pool.exponent"),
        (r"^feature_processor\.similarity_encoder\.similarity_encoder", "head.similarity"),
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.hop, self.decibels = config.hop, tile_decibels(config)
        self.build_trunk(config.trunk, 2, config.gradient_checkpointing, features_only=True)
        self.head = SymmetricHead(self.trunk.feature_info.channels()[-1], config)
        # Two hemispheres of ten tiles. A usual trunk starts with 32 features at half the size: 8 values a pixel.
        self.largest_activation = 2 * 10 * (config.n_fft // 4) * (PADDED_FRAMES // config.hop) * 8

    def images(self, windows: Windows) -> Tensor:
        """Return (batch, 2 hemispheres, spectrogram and quality, height, width)."""
        with full_precision(windows.signal):
            # The midline takes part in the floor, and is then left out.
            decibels = floored(self.decibels(windows.signal), DEPTH_DECIBELS, (1, 2, 3, 4))[:, :, :8]
            tiles = standardised(decibels).unflatten(-2, (-1, 2)).mean(dim=-2)  # neighbouring bands are averaged
            context = windows.context[..., _CONTEXT_ROWS].nan_to_num(_NO_POWER).flatten(0, 1)
            context = functional.interpolate(context, tiles.shape[-2:], mode="bilinear").unflatten(0, (-1, 2))
            quality = quality_mask(windows.quality[:, :, :8], TAPER_FRAMES, self.hop).expand_as(tiles)
            # Each is (batch, 2, 10 tiles, bands, columns). The context's quality is always 1.
            planes = torch.cat([tiles, context], dim=2), torch.cat([quality, torch.ones_like(context)], dim=2)
            return torch.cat([canvas(plane, plane) for plane in planes], dim=2)

    def features(self, windows: Windows) -> Tensor:
        return self.trunk_maps(self.images(windows).flatten(0, 1))[-1].unflatten(0, (-1, 2))
