"""The symmetric head: from the features of two hemispheres to logits that do not depend on which is which."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

N_HEADS = 2
N_CLASSES = 6

MAPPINGS: dict[str, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = {
    "max-min": lambda left, right: (torch.minimum(left, right), torch.maximum(left, right)),
    "mean-diff": lambda left, right: ((left + right) / 2, (left - right).abs()),
    "sum-prod": lambda left, right: (left + right, left * right),
    "none": lambda left, right: (left, right),
}


@dataclass(frozen=True)
class HeadConfig:
    mapping: Literal["max-min", "mean-diff", "sum-prod", "none"] = "max-min"
    similarity: bool = True


class GeneralisedMean(nn.Module):
    """Pooling between the mean (exponent 1) and the maximum (infinity), by default over the last two axes."""

    def __init__(self, floor: float = 1e-4) -> None:
        super().__init__()
        self.floor, self.exponent = floor, nn.Parameter(torch.tensor([3.0]))

    def forward(self, x: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
        return x.clamp(min=self.floor).pow(self.exponent).mean(axes).pow(1 / self.exponent)


class Similarity(nn.Sequential):
    """The hemispheres' cosine at each position, widened into features."""

    width = 64

    def __init__(self) -> None:
        super().__init__(nn.Conv2d(1, self.width, 1, bias=False), nn.BatchNorm2d(self.width), nn.PReLU())

    def of(self, left: Tensor, right: Tensor) -> Tensor:
        return self(torch.cosine_similarity(left, right, dim=1, eps=1e-4).unsqueeze(1))


class SymmetricHead(nn.Module):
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
        """Two (batch, features, rows, columns) to (batch, heads, classes)."""
        parts = list(MAPPINGS[self.mapping](left, right))
        if self.similarity is not None:
            parts.append(self.similarity.of(left, right))
        pooled = torch.cat([self.pool(part) for part in parts], dim=1)
        return self.mlp(pooled).unflatten(1, (N_HEADS, N_CLASSES))
