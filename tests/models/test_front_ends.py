import numpy as np
import pytest
import torch
from scipy.signal import get_window

from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import load_recipe
from bihemi.models.head import MAPPINGS
from bihemi.models.network import Windows

CHAIN = [0, 0, 0, 0, 1, 1, 1, 1, 2, 2]
CANVAS = [(0, d % 4 if d < 8 else 4, d // 4 if d < 8 else d - 8) for d in range(10)]
# For each layout: the image's shape, and each derivation's (plane, row, column), in tiles.
PLACES = {
    "mean-stacking": ((3, 128, 256), [(chain, 0, 0) for chain in CHAIN]),
    "mean-tiling": ((1, 384, 256), [(0, chain, 0) for chain in CHAIN]),
    "tiling-stacking": ((3, 512, 256), [(CHAIN[d], d % 4, 0) for d in range(10)]),
    "canvas": ((1, 640, 512), CANVAS),
    "canvas-context": ((1, 768, 512), CANVAS),
}


def network_of(name, *overrides):
    return build_network(load_recipe(name, ["model.trunk=lcnet_035", *overrides])).eval()


def quiet(steps=2000):
    signal = 0.01 * torch.randn(1, 2, 10, steps, generator=torch.Generator().manual_seed(0))
    return Windows(signal, torch.ones(1, 2, 10, 2000), torch.zeros(1, 2, 2, 100, 300))


def changed_tiles(after, before):
    """(hemisphere, plane, row, column) of the tiles that differ."""
    difference = (after - before)[0].abs().unfold(2, 128, 128).unfold(3, 256, 256).mean((-2, -1))
    return [tuple(place) for place in (difference > 0.01).nonzero().tolist()]


@pytest.mark.parametrize("layout", PLACES)
def test_a_marked_derivation_lands_in_its_tile(layout):
    network, (shape, places) = network_of("canvas2d", f"model.layout={layout}"), PLACES[layout]
    image, mask = network.images(quiet())
    assert image.shape == mask.shape == (1, 2, *shape)
    for derivation, place in enumerate(places):
        windows, side = quiet(), derivation % 2
        windows.signal[0, side, derivation] *= 3
        windows.quality[0, side, derivation] = 0.5
        marked, marked_mask = network.images(windows)
        assert changed_tiles(marked, image) == changed_tiles(marked_mask, mask) == [(side, *place)]


def test_the_context_fills_the_sixth_row_and_its_mask_says_whether_it_is_known():
    network, windows = network_of("canvas2d"), quiet()
    windows.context[0, 1, 0], windows.context[0, 0, 1] = 1, torch.nan
    (image, mask), (plain_image, plain_mask) = network.images(windows), network.images(quiet())
    assert changed_tiles(image, plain_image) == [(1, 0, 5, 0)]
    assert changed_tiles(mask, plain_mask) == [(0, 0, 5, 1)]


def test_a_derivation_without_quality_does_not_enter_the_mean():
    network, windows = network_of("canvas2d", "model.layout=mean-stacking"), quiet()
    windows.quality[0, 0, 1] = 0
    before = network.images(windows)[0]
    windows.signal[0, 0, 1] *= 0.1
    assert torch.allclose(network.images(windows)[0][..., :240], before[..., :240], atol=1e-3)


def test_a_spectrogram_column_follows_the_formula():
    windows = quiet()
    tiles = network_of("canvas2d", "model.tile_width=128").tiles(windows)
    frame = windows.signal[0, 1, 3, 50 * 16 - 32 : 50 * 16 + 32].numpy() * get_window("hann", 64)
    expected = (10 * np.log10(np.abs(np.fft.rfft(frame, 256)[1:]) ** 2) + 37.52) / 16.10
    np.testing.assert_allclose(tiles[0, 1, 3, :, 50], expected, atol=1e-3)
    windows.signal[0, 0, 0] = 0
    floored = network_of("canvas2d", "model.tile_width=128").tiles(windows)
    assert (floored.max() - floored.min()).item() == pytest.approx(60 / 16.10, abs=1e-3)


def test_the_raw_image_interleaves_samples():
    windows = quiet(10_000)
    image = network_of("rawimage").images(windows)[0]
    assert image.shape == (1, 2, 1, 100, 1000)
    assert torch.allclose(image[0, 1, 0, 73] * 0.032, windows.signal[0, 1, 7, 3::10])


@pytest.mark.parametrize("row", [3, 20, 39])
def test_a_scalogram_shows_a_sine_at_its_scale_and_size(row):
    windows = quiet(10_000)
    windows.signal[0, 0, 0] = 0.1 * torch.sin(
        2 * torch.pi * np.geomspace(0.5, 40, 40)[row] * torch.arange(10_000) / 200
    )
    column = network_of("scalogram").tiles(windows)[0, 0, 0, :, 250]
    assert column.argmax() == row
    assert 10 ** ((column.max().item() + 1) / 2) == pytest.approx(100, rel=0.01)


def test_the_mappings_follow_their_formulas():
    expected = {"max-min": (2, 5), "mean-diff": (3.5, 3), "sum-prod": (7, 10), "none": (5, 2)}
    assert {name: mapping(torch.tensor(5.0), torch.tensor(2.0)) for name, mapping in MAPPINGS.items()} == expected
