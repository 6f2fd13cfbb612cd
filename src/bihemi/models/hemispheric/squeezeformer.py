"""The third place's best 1D model: a convolutional stem, then Squeezeformer blocks with rotary attention."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from bihemi.errors import require
from bihemi.models.convolution import QuickConv2d, fold_into
from bihemi.models.head import N_CLASSES, GeneralisedMean
from bihemi.models.network import TYPICAL_MILLIVOLTS, BipolarWindows, WindowNetwork, central_span, full_precision

_HEADS, _GROUPS = 4, 4
_POSITIONS = 625


@dataclass(frozen=True)
class Config:
    width: int = 128
    blocks: int = 3
    kernel: int = 51
    dropout: float = 0.2
    seconds: int = 50  # how much of the window's middle is read

    def __post_init__(self) -> None:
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


class StemAttention(nn.Module):
    """A gate on each feature, then one on each position."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.features = nn.Sequential(_conv(width, width // 4), nn.ReLU(), _conv(width // 4, width))
        self.positions = nn.Conv2d(2, 1, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = x * (self.features(x.mean((2, 3), keepdim=True)) + self.features(x.amax((2, 3), keepdim=True))).sigmoid()
        return x * self.positions(torch.stack([x.mean(dim=1), x.amax(dim=1)], dim=1)).sigmoid()


class Stem(nn.Sequential):
    """(batch, 1, 16 derivations, samples) to (batch, width, 14, samples / 32).

    The original pads before block 2's pointwise layer. That has no bias and SiLU keeps 0, so padding the depthwise
    layer is the same, without a copy.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        half, wide = width // 2, 2 * width
        self.block_1 = nn.Sequential(
            _conv(1, half, (1, 16), padding=7), nn.BatchNorm2d(half), nn.ReLU(True), nn.AvgPool2d((1, 8))
        )
        self.block_2 = _bottleneck(_conv(half, width), _conv(width, width, (1, 16), width, 2, 7), _conv(width, width))
        self.attention = StemAttention(width)
        self.block_3 = _bottleneck(
            _conv(width, wide, groups=_GROUPS), _conv(wide, wide, (3, 1), wide), _conv(wide, width, groups=_GROUPS)
        )
        self.pad = nn.ZeroPad2d((4, 3, 0, 0))
        self.block_4 = _bottleneck(
            _conv(width, wide), _conv(wide, wide, (1, 8), wide), _conv(wide, width, groups=_GROUPS)
        )
        self.halve = nn.AvgPool2d((1, 2))
        self.to(memory_format=torch.channels_last)


class RotaryAttention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.q_proj, self.k_proj, self.v_proj, self.o_proj = (nn.Linear(width, width, bias=False) for _ in range(4))

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        def by_head(layer: nn.Linear) -> Tensor:
            return layer(x).unflatten(-1, (_HEADS, -1)).transpose(1, 2)

        def rotated(y: Tensor) -> Tensor:
            first, second = y.chunk(2, dim=-1)
            return (y * cos + torch.cat([-second, first], dim=-1) * sin).to(y.dtype)

        query, key, value = rotated(by_head(self.q_proj)), rotated(by_head(self.k_proj)), by_head(self.v_proj)
        return self.o_proj(functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))


class Convolution(nn.Sequential):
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
    def __init__(self, layer: nn.Module, width: int) -> None:
        super().__init__()
        self.layer, self.ln = layer, nn.LayerNorm(width)
        self.scale, self.bias = nn.Parameter(torch.ones(1, 1, width)), nn.Parameter(torch.zeros(1, 1, width))

    def forward(self, x: Tensor, *extra: Tensor) -> Tensor:
        return self.ln(x + self.layer(x * self.scale + self.bias, *extra))


class Block(nn.Module):
    def __init__(self, config: Config) -> None:
        super().__init__()
        layers = RotaryAttention(config.width), _feed_forward(config), Convolution(config), _feed_forward(config)
        self.mhsa, self.ff_mhsa, self.conv, self.ff_conv = (Residual(layer, config.width) for layer in layers)

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        return self.ff_conv(self.conv(self.ff_mhsa(self.mhsa(x, cos, sin))))


class Network(WindowNetwork):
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
        super().__init__()
        self.span, half = central_span(config.seconds), config.width // _HEADS // 2
        self.stem, self.pool = Stem(config.width), GeneralisedMean(1e-6)
        self.blocks = nn.ModuleList(Block(config) for _ in range(config.blocks))
        self.head = nn.Linear(config.width, N_CLASSES)
        angles = torch.outer(torch.arange(_POSITIONS), 10_000 ** (-torch.arange(half) / half)).repeat(1, 1, 1, 2)
        self.cos, self.sin = nn.Parameter(angles.cos()), nn.Parameter(angles.sin())  # trained, as in the original
        # The original builds a time reduction that it never runs. With it, a checkpoint is imported whole.
        shapes = {"layer_weight": (1, 1, 3, 3), "layer_bias": (1,), "proj_bias": (config.width,)}
        shapes["proj_weight"] = (config.width, config.width // 2 - 1)
        self.unused = nn.ParameterDict({name: torch.zeros(shape) for name, shape in shapes.items()})
        self.unused.requires_grad_(False)
        self.largest_activation = 16 * config.seconds * 200 * config.width // 2

    def stem_features(self, windows: BipolarWindows) -> Tensor:
        """The derivations alternate between left and right."""
        signal = (windows.signal * (windows.kept / TYPICAL_MILLIVOLTS)).transpose(1, 2).flatten(1, 2)
        return self.stem(signal.unsqueeze(-1).permute(0, 3, 1, 2))

    def _pooled(self, x: Tensor, axis: int) -> Tensor:
        with full_precision(x):
            return self.pool(x.float(), (axis,))

    def sequence(self, windows: BipolarWindows) -> Tensor:
        """(batch, frames, width)."""
        return self._pooled(self.stem_features(windows).permute(0, 2, 3, 1), 1)

    def forward(self, windows: BipolarWindows) -> Tensor:
        x = self.sequence(windows)
        for block in self.blocks:
            x = block(x, self.cos[:, :, : x.shape[1]], self.sin[:, :, : x.shape[1]])
        with full_precision(x):
            return self.head(self._pooled(x, 1)).unsqueeze(1)

    def fold_batch_norm(self) -> None:
        for layers in [module for module in self.modules() if isinstance(module, nn.Sequential)]:
            for index, (conv, norm) in enumerate(pairwise(list(layers)), 1):
                if isinstance(norm, nn.BatchNorm1d | nn.BatchNorm2d):
                    fold_into([conv], norm)
                    layers[index] = nn.Identity()
