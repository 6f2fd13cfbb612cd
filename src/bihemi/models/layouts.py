"""Ways to lay a hemisphere's ten tiles out as one image, after bilzard's ablation study.

Each takes `tiles` and `weights`, both (..., 10 derivations, height, width), and gives (..., planes, height, width).
The weights are the derivations' quality, and only the layouts that average a chain read them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from bihemi.dsp.montage import CENTRAL, LATERAL, PARASAGITTAL

Layout = Callable[[Tensor, Tensor], Tensor]


def column(tiles: Tensor, weights: Tensor) -> Tensor:
    """Put the tiles one above another, in one plane."""
    return tiles.flatten(-3, -2).unsqueeze(-3)


def mean_stacking(tiles: Tensor, weights: Tensor) -> Tensor:
    """Make each chain's weighted mean a plane: lateral, parasagittal, midline."""
    weights = weights + 1e-6  # a chain without any quality gets its plain mean
    means = [
        (tiles[..., chain, :, :] * weights[..., chain, :, :]).sum(-3) / weights[..., chain, :, :].sum(-3)
        for chain in (LATERAL, PARASAGITTAL, CENTRAL)
    ]
    return torch.stack(means, dim=-3)


def mean_tiling(tiles: Tensor, weights: Tensor) -> Tensor:
    """Put the three chains' weighted means one above another, in one plane."""
    return column(mean_stacking(tiles, weights), weights)


def tiling_stacking(tiles: Tensor, weights: Tensor) -> Tensor:
    """Make each chain a plane, with its derivations one above another. Zeros fill the short midline."""
    padded = torch.cat([tiles, torch.zeros_like(tiles[..., CENTRAL, :, :])], dim=-3)
    return padded.unflatten(-3, (3, 4)).flatten(-3, -2)


def canvas(tiles: Tensor, weights: Tensor) -> Tensor:
    """Put the lateral chain on the left and the parasagittal on the right, then every further pair of tiles below."""
    pairs = [(row, row + 4) for row in range(4)] + [(tile, tile + 1) for tile in range(8, tiles.shape[-3], 2)]
    rows = [torch.cat([tiles[..., left, :, :], tiles[..., right, :, :]], dim=-1) for left, right in pairs]
    return torch.cat(rows, dim=-2).unsqueeze(-3)


LAYOUTS: dict[str, Layout] = {
    "mean-stacking": mean_stacking,
    "mean-tiling": mean_tiling,
    "tiling-stacking": tiling_stacking,
    "canvas": canvas,
    "canvas-context": canvas,  # given twelve tiles
}
