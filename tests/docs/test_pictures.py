import runpy

from PIL import Image

from tests.helpers import ROOT


def test_the_script_still_draws_the_pictures(tmp_path):
    runpy.run_path(ROOT / "docs/draw.py")["draw"](tmp_path)
    for name in ("method.png", "inputs.png"):
        with Image.open(tmp_path / name) as drawn, Image.open(ROOT / "docs" / name) as stored:
            assert drawn.size == stored.size, f"docs/{name} is out of date; run `python docs/draw.py`"
