"""Follow docs/extending.md to the letter, in a copy of the package and on a small stand-in for the demo's data."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

from markdown_it import MarkdownIt

from tests.helpers import ROOT

# One process for all the commands, since each would spend most of its time importing torch.
RUN = """
import json, sys
import numpy as np
from bihemi.cli import main
from bihemi.hms.inputs import kind_of
from bihemi.hms.recipe import load_recipe

for arguments in json.loads(sys.argv[1]):
    try:
        main(arguments)
    except SystemExit as stop:
        assert not stop.code, stop.code
table = load_recipe("tiny", ["augment.amplify=1", "augment.mask=0"]).augment
(edit,) = kind_of("narrow").draw_variation(table, np.random.default_rng(0)).edits
edit(signal := np.ones((19, 400)), None)
assert 0.5 <= signal.min() == signal.max() <= 2 and signal.max() != 1
"""


def test_the_worked_example_trains_its_model_with_its_augmentation(tmp_path, simulated):
    shutil.copytree(ROOT / "src", tmp_path / "src")
    demo = tmp_path / "outputs/demo-quick"
    demo.mkdir(parents=True)
    (demo / "SETTINGS.json").write_text(json.dumps({"RAW_DATA_DIR": str(simulated), "MODEL_DIR": "models"}))
    commands = []
    for block in MarkdownIt().parse((ROOT / "docs/extending.md").read_text(encoding="utf-8")):
        if block.type == "fence" and block.info == "sh":
            commands += [shlex.split(line.removeprefix("bihemi ")) for line in block.content.splitlines()]
        elif block.type == "fence":
            verb, path = re.match(r"# (Save as|Append to) (\S+)\n", block.content).groups()
            assert (tmp_path / path).exists() == (verb == "Append to")
            with (tmp_path / path).open("a", encoding="utf-8") as file:
                file.write(block.content)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path / 'src'}{os.pathsep}{os.environ['PYTHONPATH']}"}
    command = [sys.executable, "-c", RUN, json.dumps(commands)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (member,) = demo.glob("models/tiny-*/fold0-seed0.safetensors")
    assert member.parent.name in (demo / "models/blend.json").read_text()
