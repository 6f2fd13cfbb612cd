"""The third place's best 1D model: a convolutional stem, then Squeezeformer blocks with rotary attention.

Source: configuration cfg_2a of the team that came third in the competition,
https://www.kaggle.com/competitions/hms-harmful-brain-activity-classification. It builds on Squeezeformer (Kim and
others, 2022, https://arxiv.org/abs/2206.00888) and on rotary position embedding (https://arxiv.org/abs/2104.09864).

The sizes in this file are that team's, and their checkpoints load into it. We keep their quirks, because those earned
the score: the rotary tables are trained, both poolings clamp negative features away, attention has no dropout, and
four tensors are never used.

    bipolar derivations, left and right in turn   (batch, 1, 16 derivations, 10000 samples)
    stem                                          (batch, 128, 14, 312 frames)
    generalised mean over the derivations         (batch, 312, 128)
    three blocks                                  (batch, 312, 128)
    generalised mean over time, linear            (batch, 1 head, 6 classes)
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from bihemi.dsp.conditioning import SFREQ
from bihemi.errors import require
from bihemi.models._tunable import MemoryLayout, Switch, TunableConfig, TunableNetwork
from bihemi.models._tuned_layers import avoid_silu_copies, is_eager_training, pooled_relu
from bihemi.models.convolution import QuickConv2d, fold_sequences
from bihemi.models.head import N_CLASSES, GeneralisedMean
from bihemi.models.network import TYPICAL_MILLIVOLTS, BipolarWindows, central_span, full_precision

_HEADS, _GROUPS = 4, 4  # of the attention, and of the stem's grouped pointwise layers
_POSITIONS = 625  # the length of the original's rotary tables, of which 50 s use the first 312


@dataclass(frozen=True)
class Config(TunableConfig):
    """The [model] keys. The defaults are the original's."""

    width: int = 128
    blocks: int = 3
    kernel: int = 51  # of the blocks' convolutions, in frames of 0.16 s
    dropout: float = 0.2
    seconds: int = 50  # how much of the window's middle is read
    memory_layout: MemoryLayout = "auto"  # of the stem; auto: channels-last
    gradient_checkpointing: Switch = "auto"  # of the stem, which holds nearly all of the memory

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.width > 0 and self.width % 8 == 0, "model.width must be a multiple of 8")
        require(self.blocks > 0 and self.kernel > 0 and self.kernel % 2, "model.blocks must be above 0, and kernel odd")
        require(0 <= self.dropout < 1 and 1 <= self.seconds <= 50, "model.dropout must be in [0, 1), seconds 1 to 50")


def _conv(
    n_in: int, n_out: int, kernel: tuple[int, int] = (1, 1), groups: int = 1, stride: int = 1, padding: int = 0
) -> nn.Conv2d:
    return QuickConv2d(n_in, n_out, kernel, (1, stride), (0, padding), groups=groups, bias=False)


def _bottleneck(first: nn.Conv2d, depthwise: nn.Conv2d, last: nn.Conv2d) -> nn.Sequential:
    norms = nn.BatchNorm2d(depthwise.out_channels), nn.BatchNorm2d(last.out_channels)
    return nn.Sequential(first, nn.SiLU(True), depthwise, norms[0], nn.SiLU(True), last, norms[1])


class _FirstBlock(nn.Sequential):
    """Filter each derivation at the full rate, rectify, and average. Its maps are by far the network's largest."""

    tuned, pool = False, 8

    def __init__(self, width: int) -> None:
        conv = _conv(1, width, (1, 16), padding=7)
        super().__init__(conv, nn.BatchNorm2d(width), nn.ReLU(True), nn.AvgPool2d((1, self.pool)))

    def forward(self, x: Tensor) -> Tensor:
        if self.tuned and is_eager_training(self):
            return pooled_relu(self[1](self[0](x)), self.pool)
        return super().forward(x)


class StemAttention(nn.Module):
    """A gate on each feature, then one on each position, as in CBAM (https://arxiv.org/abs/1807.06521)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.features = nn.Sequential(_conv(width, width // 4), nn.ReLU(), _conv(width // 4, width))
        self.positions = nn.Conv2d(2, 1, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = x * (self.features(x.mean((2, 3), keepdim=True)) + self.features(x.amax((2, 3), keepdim=True))).sigmoid()
        return x * self.positions(torch.stack([x.mean(dim=1), x.amax(dim=1)], dim=1)).sigmoid()


class Stem(nn.Sequential):
    """Turn (batch, 1, 16 derivations, samples) into (batch, width, 14, samples / 32).

    Kernels are (derivations, time). The original pads before block 2's pointwise layer. That has no bias and SiLU keeps
    0, so padding the depthwise layer is the same, without a copy.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        half, wide = width // 2, 2 * width
        # The comments give each part's output for 50 s at a width of 128.
        self.block_1 = _FirstBlock(half)  # (64, 16, 1249)
        self.block_2 = _bottleneck(_conv(half, width), _conv(width, width, (1, 16), width, 2, 7), _conv(width, width))
        self.attention = StemAttention(width)  # (128, 16, 624), as block 2 gives it
        self.block_3 = _bottleneck(
            _conv(width, wide, groups=_GROUPS), _conv(wide, wide, (3, 1), wide), _conv(wide, width, groups=_GROUPS)
        )  # (128, 14, 624)
        self.pad = nn.ZeroPad2d((4, 3, 0, 0))  # so that block 4's kernel of 8 keeps the length
        self.block_4 = _bottleneck(
            _conv(width, wide), _conv(wide, wide, (1, 8), wide), _conv(wide, width, groups=_GROUPS)
        )
        self.halve = nn.AvgPool2d((1, 2))  # (128, 14, 312)


class RotaryAttention(nn.Module):
    """Self-attention with four heads. Queries and keys are rotated by angles that grow with their position."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.q_proj, self.k_proj, self.v_proj, self.o_proj = (nn.Linear(width, width, bias=False) for _ in range(4))

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        """Attend over `x`, (batch, frames, width). `cos` and `sin` are (1, 1, frames, width / heads)."""

        def by_head(layer: nn.Linear) -> Tensor:
            return layer(x).unflatten(-1, (_HEADS, -1)).transpose(1, 2)  # (batch, heads, frames, width / heads)

        def rotated(y: Tensor) -> Tensor:
            first, second = y.chunk(2, dim=-1)
            return (y * cos + torch.cat([-second, first], dim=-1) * sin).to(y.dtype)

        query, key, value = rotated(by_head(self.q_proj)), rotated(by_head(self.k_proj)), by_head(self.v_proj)
        return self.o_proj(functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))


class Convolution(nn.Sequential):
    """A block's convolution over time: a gated pointwise layer, a long depthwise one, and a pointwise one again."""

    def __init__(self, config: Config) -> None:
        width = config.width
        depthwise = nn.Conv1d(width, width, config.kernel, padding=config.kernel // 2, groups=width, bias=False)
        gated = nn.Conv1d(width, 2 * width, 1), nn.GLU(dim=1), depthwise, nn.BatchNorm1d(width), nn.SiLU()
        super().__init__(*gated, nn.Conv1d(width, width, 1), nn.Dropout(config.dropout))

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.transpose(1, 2)).transpose(1, 2)


def _feed_forward(config: Config) -> nn.Sequential:
    first, second = (nn.Linear(config.width, config.width) for _ in range(2))
    return nn.Sequential(first, nn.SiLU(), nn.Dropout(config.dropout), second, nn.Dropout(config.dropout))


class Residual(nn.Module):
    """Scale and shift the input by learned amounts, apply `layer`, add the input, and normalise the sum."""

    def __init__(self, layer: nn.Module, width: int) -> None:
        super().__init__()
        self.layer, self.ln = layer, nn.LayerNorm(width)
        self.scale, self.bias = nn.Parameter(torch.ones(1, 1, width)), nn.Parameter(torch.zeros(1, 1, width))

    def forward(self, x: Tensor, *extra: Tensor) -> Tensor:
        return self.ln(x + self.layer(x * self.scale + self.bias, *extra))


class Block(nn.Module):
    """Attention, feed-forward, convolution and feed-forward again, all on (batch, frames, width)."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        layers = RotaryAttention(config.width), _feed_forward(config), Convolution(config), _feed_forward(config)
        self.mhsa, self.ff_mhsa, self.conv, self.ff_conv = (Residual(layer, config.width) for layer in layers)

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        return self.ff_conv(self.conv(self.ff_mhsa(self.mhsa(x, cos, sin))))


class Network(TunableNetwork):
    stream = "bipolar"
    renames = (
        (r"^cnn", "stem"),
        *((rf"(block_[124])\.{n + 1}\.", rf"\1.{n}.") for n in range(7)),  # without their padding layers
        (r"att\.channelattention\.fc1", "attention.features.0"),
        (r"att\.channelattention\.fc2", "attention.features.2"),
        (r"att\.spatialattention\.conv1", "attention.positions"),
        (r"^encoder\.time_reduction_(layer|proj).*\.(weight|bias)", r"unused.\1_\2"),
        (r"^encoder\.", ""),
        (r"\.(scale|bias|ln)_(\w+)", r".\2.\1"),
        (r"mhsa_llama", "mhsa.layer"),
        (r"\.ffn1", ".layer.0"),
        (r"\.ffn2", ".layer.3"),
        (r"\.pw_conv_1\.conv", ".layer.0"),
        (r"\.dw_conv\.conv", ".layer.2"),
        (r"\.bn\.", ".layer.3."),
        (r"\.pw_conv_2\.conv", ".layer.5"),
        (r"^global_pool\.p", "pool.exponent"),
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.span, half = central_span(config.seconds), config.width // _HEADS // 2
        self.stem, self.pool = Stem(config.width), GeneralisedMean(floor=1e-6)
        self.stem.to(memory_format=self.memory_format(torch.get_default_device()))
        if self.tuned:
            self.stem.block_1.tuned = True
            avoid_silu_copies(self.stem)
        self.set_blocks([part for part in self.stem if list(part.children())], config.gradient_checkpointing)
        self.blocks = nn.ModuleList(Block(config) for _ in range(config.blocks))
        self.head = nn.Linear(config.width, N_CLASSES)
        # The usual rotary angles: from 1 radian a frame for a head's first features, down towards 1 / 10,000.
        angles = torch.outer(torch.arange(_POSITIONS), 10_000 ** (-torch.arange(half) / half)).repeat(1, 1, 1, 2)
        self.cos, self.sin = nn.Parameter(angles.cos()), nn.Parameter(angles.sin())  # trained, as in the original
        # The original builds a time reduction that it never runs. With it, a checkpoint is imported whole.
        shapes = {"layer_weight": (1, 1, 3, 3), "layer_bias": (1,), "proj_bias": (config.width,)}
        shapes["proj_weight"] = (config.width, config.width // 2 - 1)
        self.unused = nn.ParameterDict({name: torch.zeros(shape) for name, shape in shapes.items()})
        self.unused.requires_grad_(False)
        self.largest_activation = 16 * config.seconds * SFREQ * config.width // 2  # the stem's first convolution

    def stem_features(self, windows: BipolarWindows) -> Tensor:
        """Return the stem's map, (batch, width, 14, frames). Its input's rows alternate between left and right."""
        signal = (windows.signal * (windows.kept / TYPICAL_MILLIVOLTS)).transpose(1, 2).flatten(1, 2)
        return self.stem(self.stacked([signal]))

    def _pooled(self, x: Tensor, axis: int) -> Tensor:
        with full_precision(x):
            return self.pool(x.float(), (axis,))

    def sequence(self, windows: BipolarWindows) -> Tensor:
        """Return what the blocks read, (batch, frames, width): the stem's map, pooled over its rows."""
        return self._pooled(self.stem_features(windows).permute(0, 2, 3, 1), 1)

    def forward(self, windows: BipolarWindows) -> Tensor:
        x = self.sequence(windows)  # (batch, frames, width), through all blocks
        for block in self.blocks:
            x = block(x, self.cos[:, :, : x.shape[1]], self.sin[:, :, : x.shape[1]])
        with full_precision(x):
            return self.head(self._pooled(x, 1)).unsqueeze(1)  # from (batch, width)

    def fold_batch_norm(self) -> None:
        fold_sequences(self)
