"""The stored pictures show what today's code draws."""

import runpy
from itertools import product

import numpy as np
import pytest
from PIL import Image, ImageFilter

from tests.helpers import ROOT

# In pixels. Another rendering of the fonts changes the edges of letters, and moves the panels a little.
TILE, BLUR, MOST_MOVED = 50, 2, 3
# Of 255, on average over a tile. Text without hinting gives 17, and another window or loose electrode over 40.
MOST_DIFFERENCE = 25


def difference(first, second):
    """Of the tile that differs most, once both pictures are blurred and each tile is moved to where it fits best."""
    a, b = (
        np.asarray(each.convert("RGB").filter(ImageFilter.GaussianBlur(BLUR)), np.int16) for each in (first, second)
    )
    height, width, _ = a.shape
    padded = np.pad(b, [(MOST_MOVED, MOST_MOVED)] * 2 + [(0, 0)], "edge")
    by_move = []
    for top, left in product(range(2 * MOST_MOVED + 1), repeat=2):
        apart = np.abs(a - padded[top : top + height, left : left + width]).astype(np.uint8)
        by_move.append(np.asarray(Image.fromarray(apart).reduce(TILE)).max(axis=-1))
    return np.min(by_move, axis=0).max()


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    runpy.run_path(ROOT / "docs/draw.py")["draw"](folder)
    return folder


@pytest.mark.parametrize("name", ["method.png", "inputs.png"])
def test_the_script_still_draws_the_stored_picture(drawn, name):
    with Image.open(drawn / name) as today, Image.open(ROOT / "docs" / name) as stored:
        remedy = f"docs/{name} is out of date; run `python docs/draw.py`"
        assert today.size == stored.size, remedy
        assert difference(today, stored) <= MOST_DIFFERENCE, remedy
