"""The fourth-place 1D model: convolutions along time, mixed across neighbouring derivations.

Source: bilzard's part of that solution, https://github.com/bilzard/kaggle-hms-public. At the defaults this is his
network, and his checkpoints load into it. `stem_stride` and `gain` are our additions, for small models on a CPU.

Both hemispheres pass through one encoder, in the manner of EfficientNet, as an image whose rows are derivations.

    signal and quality of the middle 12.8 s   (batch x 2 hemispheres, 2 planes, 10 derivations, 512 frames)
    stem                                      (batch x 2, 64, 10, 512)
    five stages, each halving the frames      (batch x 2, 64, 10, 16)
    symmetric head                            (batch, 2 heads, 6 classes)
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from bihemi.errors import require
from bihemi.models._tunable import MemoryLayout, Switch, TunableConfig, TunableNetwork
from bihemi.models._tuned_layers import gated_projection, is_eager_training, spatial_mean
from bihemi.models.convolution import QuickConv2d, fold_sequences
from bihemi.models.head import HeadConfig, SymmetricHead
from bihemi.models.network import ChannelNetwork, Windows


@dataclass(frozen=True)
class Config(HeadConfig, TunableConfig):
    """The [model] keys. The defaults are the original's."""

    width: int = 64
    expansion: int = 4  # how many times wider a bottleneck is inside
    blocks: int = 3  # per stage
    kernels: tuple[int, ...] = (3, 3, 5, 5, 3)  # one stage each
    stem_stride: int = 1  # the first stages cost the most, so a small model skips their resolution
    gain: float = 1.0  # multiplies the millivolts; a short run has no time to learn how small they are
    # auto: channels-last on a CPU; contiguous on CUDA, where cuDNN is reported slow for such grouped convolutions.
    memory_layout: MemoryLayout = "auto"
    gradient_checkpointing: Switch = field(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.width >= 4, "model.width must be at least 4")
        require(min(self.expansion, self.blocks, self.gain) > 0, "model.expansion, blocks and gain must be above 0")
        require(self.kernels, "model.kernels must list at least one stage")
        require(2 <= self.stem_stride << len(self.kernels) <= 512, "model.stem_stride x 2^stages must be 2 to 512")
        require(all(kernel > 0 and kernel % 2 for kernel in self.kernels), "model.kernels must be odd and above 0")


class Conv(nn.Sequential):
    """Convolution, batch norm and ELU. `kernel` is (derivations, frames), and `stride` applies to the frames."""

    def __init__(
        self, n_in: int, n_out: int, kernel: tuple[int, int] = (1, 1), groups: int = 1, stride: int = 1
    ) -> None:
        padding = (kernel[0] // 2, kernel[1] // 2)
        conv = QuickConv2d(n_in, n_out, kernel, (1, stride), padding, groups=groups, bias=False)
        super().__init__(conv, nn.BatchNorm2d(n_out), nn.ELU(inplace=True))


class SqueezeExcite(nn.Sequential):
    """Scale each feature by a gate that is computed from all features' means (https://arxiv.org/abs/1709.01507)."""

    def __init__(self, width: int) -> None:
        super().__init__(nn.Conv2d(width, width // 4, 1), nn.ELU(), nn.Conv2d(width // 4, width, 1), nn.Sigmoid())

    def gate(self, means: Tensor) -> Tensor:
        """Turn the features' means, (batch, width, 1, 1), into a factor from 0 to 1 for each."""
        return super().forward(means)

    def forward(self, x: Tensor) -> Tensor:
        # The gradient of a sum is a view, where that of a mean is one more tensor as large as x.
        gate = self.gate(x.sum((2, 3), keepdim=True, dtype=torch.float32) / (x.shape[2] * x.shape[3]))
        return x * gate if torch.is_grad_enabled() else x.mul_(gate)


class _GatedBlock(nn.Sequential):
    """Layers that end in a `SqueezeExcite` and a pointwise `Conv`. The tuned form gates that one's weights."""

    def __init__(self, *layers: nn.Module, tuned: bool) -> None:
        super().__init__(*layers)
        self.tuned = tuned

    def forward(self, x: Tensor) -> Tensor:
        if not (self.tuned and is_eager_training(self)):
            return super().forward(x)
        layers: list[Any] = list(self)
        *first, excite, (conv, norm, activation) = layers
        for layer in first:
            x = layer(x)
        return activation(norm(gated_projection(x, excite.gate(spatial_mean(x)), conv.weight.flatten(1))))


def _bottleneck(width: int, hidden: int, kernel: int, tuned: bool) -> nn.Sequential:
    """Mix the features, widen them by filtering each along time, gate them, and narrow them again."""
    mix, widen = Conv(width, width), Conv(width, hidden, (1, kernel), groups=width)
    return _GatedBlock(mix, widen, SqueezeExcite(hidden), Conv(hidden, width), tuned=tuned)


class Stage(nn.Module):
    """Inverted bottlenecks that filter along time, and then a mixer across neighbouring derivations.

    As in the original, the bottlenecks have no skip connections of their own. One skips the whole stage.
    """

    def __init__(self, config: Config, kernel: int) -> None:
        super().__init__()
        width, hidden, tuned = config.width, config.width * config.expansion, config.tuned_blocks is not False
        self.blocks = nn.Sequential(*(_bottleneck(width, hidden, kernel, tuned) for _ in range(config.blocks)))
        self.mixer = _GatedBlock(
            Conv(width, width, (3, 1), width), SqueezeExcite(width), Conv(width, width), tuned=tuned
        )

    def forward(self, x: Tensor) -> Tensor:
        body = self.blocks(x)  # (batch, width, derivations, frames), as x is
        body = body + self.mixer(body)
        return functional.max_pool2d(x, (1, 2)) + functional.max_pool2d(body, (1, 2))  # half the frames


class Network(ChannelNetwork, TunableNetwork):
    stream = "narrow"
    span = (744, 1256)  # the middle 512 frames, which hold the labelled 10 s
    renames = (
        (r"^eeg_encoder\.stem_conv\.conv", "encoder.0"),
        (r"\.layer\.0\.(\d+)\.inv_res\.(\d)\.(conv|se)", r".blocks.\1.\2.\3"),
        (r"\.layer\.0\.\d+\.conv\.(\d)\.(conv|se)", r".mixer.\1.\2"),
        (r"\.se\.1", ".0"),
        (r"\.se\.3", ".2"),
        (r"\.conv\.", "."),
        (r"^eeg_feature_processor\.pool\.p", "head.pool.exponent"),
        (r"^eeg_feature_processor\.similarity_encoder\.similarity_encoder", "head.similarity"),
        *((rf"^eeg_encoder\.efficient_net\.{stage}\.", f"encoder.{stage + 1}.") for stage in range(9)),
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.gain = config.gain
        stem = Conv(2, config.width, (1, 2 * config.stem_stride + 1), stride=config.stem_stride)
        stages = [Stage(config, kernel) for kernel in config.kernels]
        self.encoder = nn.Sequential(stem, *stages)
        self.set_blocks(
            [block for each in stages for block in (*each.blocks, each.mixer)], config.gradient_checkpointing
        )
        self.encoder_width = config.width
        self.head = SymmetricHead(config.width, config)
        # Inside the first bottleneck, for 2 hemispheres, 10 derivations and 512 frames.
        self.largest_activation = 2 * 10 * 512 * config.width * config.expansion // config.stem_stride

    def usual_layout(self, device: torch.device) -> MemoryLayout:
        return "channels-last" if device.type == "cpu" else "contiguous"

    def _encode(self, signal: Tensor, quality: Tensor) -> Tensor:
        """Turn two (batch, derivations, frames) into (batch, width, derivations, time)."""
        return self.encoder(self.stacked([signal * self.gain, quality]))

    def features(self, windows: Windows) -> Tensor:
        return self._encode(windows.signal.flatten(0, 1), windows.quality.flatten(0, 1)).unflatten(0, (-1, 2))

    def encode_channels(self, signal: Tensor, quality: Tensor) -> Tensor:
        return self._encode(signal.unsqueeze(1), quality.unsqueeze(1)).squeeze(2)

    def fold_batch_norm(self) -> None:
        fold_sequences(self.encoder)
