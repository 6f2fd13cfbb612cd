"""The projectors and the loss of contrastive pretraining.

SeqCLR (Mohsenvand, Izadi and Maes, 2020, https://proceedings.mlr.press/v136/mohsenvand20a.html) augments a channel
twice and encodes both views. A projector reduces each to a short vector, and the loss asks that the two agree. The
projector is thrown away afterwards. `Projector` is the paper's, with its dense layers of 128 and 32. `PooledProjector`
is ours, and has the same dense layers.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from bihemi.models.network import full_precision
from bihemi.models.sequence_encoders import at_three_rates


class Projector(nn.Module):
    """Map (batch, features, time) to (batch, 32), from the end states of bidirectional LSTMs.

    `widths` are those of the three LSTMs, which read the input at full, half and quarter rate.
    """

    def __init__(self, n_features: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.lstms = nn.ModuleList(nn.LSTM(n_features, size, batch_first=True, bidirectional=True) for size in widths)
        self.dense = nn.Sequential(nn.Linear(2 * sum(widths), 128), nn.ReLU(), nn.Linear(128, 32))

    def forward(self, x: Tensor) -> Tensor:
        ends = [end for lstm, rate in zip(self.lstms, at_three_rates(x), strict=True) for end in lstm(rate)[1][0]]
        return self.dense(torch.cat(ends, dim=1))  # from (batch, 2 directions x the sum of the widths)


def time_statistics(x: Tensor) -> Tensor:
    """Summarise (batch, features, time) as each feature's mean, then the logarithm of each one's standard deviation."""
    x = x.float()  # a variance can leave the range of float16
    mean = x.mean(dim=-1, keepdim=True)
    # The 1e-6 keeps the logarithm and its gradient finite for a flat feature.
    return torch.cat([mean[..., 0], ((x - mean).square().mean(dim=-1) + 1e-6).log() / 2], dim=1)


class PooledProjector(nn.Sequential):
    """Map (batch, features, time) to (batch, 32), from statistics over time.

    It cannot read a waveform, so that work falls to the encoder.
    """

    def __init__(self, n_features: int) -> None:
        super().__init__(nn.BatchNorm1d(2 * n_features), nn.Linear(2 * n_features, 128), nn.ReLU(), nn.Linear(128, 32))

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(time_statistics(x))


def nt_xent(views: Tensor, temperature: float) -> Tensor:
    """Return SimCLR's loss (https://arxiv.org/abs/2002.05709) for `views`, (2 N, features).

    Rows i and i + N are two views of one signal. The loss is the cross-entropy of picking each row's partner from all
    other rows, by their cosine similarity divided by `temperature`.
    """
    with full_precision(views):
        unit = functional.normalize(views.float(), dim=1)
        index = torch.arange(len(views), device=views.device)
        logits = (unit @ unit.T / temperature).masked_fill(index == index[:, None], -torch.inf)
        return functional.cross_entropy(logits, index.roll(len(views) // 2))
