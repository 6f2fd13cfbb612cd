"""The symmetric head: from the features of two hemispheres to logits that do not depend on which is which.

It is bilzard's, from the fourth-place solution (https://github.com/bilzard/kaggle-hms-public). A pattern's class is
the same on the left as on the right, and the head has that built in, so the network need not learn it.

    left and right features                                 2 x (batch, F, rows, columns)
    their minimum, their maximum, their cosine similarity   (batch, 2 F + 64, rows, columns)
    generalised mean over all positions                     (batch, 2 F + 64)
    linear to a quarter of that width, then linear again    (batch, 2 heads, 6 classes)
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

N_HEADS = 2  # one learns a row's votes, and the other their mean over the rows of its EEG
N_CLASSES = 6

# Ways to combine the hemispheres. All but the last give the same result when left and right change places.
MAPPINGS: dict[str, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = {
    "max-min": lambda left, right: (torch.minimum(left, right), torch.maximum(left, right)),
    "mean-diff": lambda left, right: ((left + right) / 2, (left - right).abs()),
    "sum-prod": lambda left, right: (left + right, left * right),
    "none": lambda left, right: (left, right),
}


@dataclass(frozen=True)
class HeadConfig:
    """The [model] keys of a network that compares the hemispheres."""

    mapping: Literal["max-min", "mean-diff", "sum-prod", "none"] = "max-min"
    similarity: bool = True  # whether the hemispheres' cosine similarity joins their features


class GeneralisedMean(nn.Module):
    """GeM pooling (https://arxiv.org/abs/1711.02512), whose learned exponent starts at 3.

    An exponent of 1 gives the mean, and a large one approaches the maximum. Values under `floor` are raised to it,
    since a negative number has no fractional power.
    """

    def __init__(self, floor: float = 1e-4) -> None:
        super().__init__()
        self.floor, self.exponent = floor, nn.Parameter(torch.tensor([3.0]))

    def forward(self, x: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
        """Pool over `axes`, which the result no longer has."""
        return x.clamp(min=self.floor).pow(self.exponent).mean(axes).pow(1 / self.exponent)


class Similarity(nn.Sequential):
    """How alike the hemispheres are at each position, widened into features by a 1x1 convolution."""

    width = 64  # as in the original, whatever the encoder's width

    def __init__(self) -> None:
        super().__init__(nn.Conv2d(1, self.width, 1, bias=False), nn.BatchNorm2d(self.width), nn.PReLU())

    def of(self, left: Tensor, right: Tensor) -> Tensor:
        """Turn two (batch, features, rows, columns) into (batch, 64, rows, columns), by their cosine over features."""
        # The original's eps. It keeps the cosine of a silent position at 0.
        return self(torch.cosine_similarity(left, right, dim=1, eps=1e-4).unsqueeze(1))


class SymmetricHead(nn.Module):
    """The head for an encoder that gives `n_features` at each position of each hemisphere."""

    def __init__(self, n_features: int, config: HeadConfig) -> None:
        super().__init__()
        self.mapping = config.mapping
        self.similarity = Similarity() if config.similarity else None
        width = 2 * n_features + config.similarity * Similarity.width
        self.pool = GeneralisedMean()
        self.mlp = nn.Sequential(
            nn.Linear(width, width // 4),
            nn.BatchNorm1d(width // 4),
            nn.PReLU(),
            nn.Linear(width // 4, N_HEADS * N_CLASSES),
        )

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        """Turn two (batch, features, rows, columns) into logits, (batch, heads, classes)."""
        parts = list(MAPPINGS[self.mapping](left, right))
        if self.similarity is not None:
            parts.append(self.similarity.of(left, right))
        pooled = torch.cat([self.pool(part) for part in parts], dim=1)  # (batch, 2 features + 64)
        return self.mlp(pooled).unflatten(1, (N_HEADS, N_CLASSES))
