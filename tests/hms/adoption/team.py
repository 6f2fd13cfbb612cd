"""A made-up team whose small network has really learnt the simulated competition, and its source file."""

import shutil

import polars as pl
import torch

from bihemi.hms.data.labels import VOTE_COLUMNS, read_train
from bihemi.hms.members.member import find_members
from bihemi.storage.tensors import read_tensors
from tests.helpers import make_project

RECIPE = """extends = "eeg1d-small"
epochs = 30
batch_size = 8
augment = { swap = 0, permute = 0, mask = 0, cutmix = 0 }
"""
SOURCE = """credit = "A <made-up> team."
notebook = "team/solution"
inputs = "weights*"
private_score = 0.5
bias = [0.3, 0, 0, 0, 0, -0.3]
[configurations]
"""
RIGHT = 'a = { recipe = "right.toml", files = "a/*/*check*", weight = 3 }\n'
SECOND = 'b = { recipe = "right.toml", files = "b/*/*check*", weight = 1 }\n'


class Team:
    def __init__(self, folder, simulated, cli):
        self.folder, self.download = folder, folder / "download"
        settings = make_project(folder / "training", simulated, copy=True)
        self.raw = settings.raw_data_dir
        labels = read_train(self.raw).with_columns(pl.col(VOTE_COLUMNS) * (10 / pl.sum_horizontal(VOTE_COLUMNS)).ceil())
        (self.raw / "train.csv").write_text(labels.write_csv())
        (folder / "right.toml").write_text(RECIPE)
        (folder / "wrong.toml").write_text('extends = "right.toml"\npreprocessing.highpass_hz = 9')
        cli("train", "--recipe", folder / "right.toml", "--folds", 0, "--settings", settings.file)
        weights = read_tensors(find_members(settings.model_dir)[0].path)
        (bias,) = (name for name, tensor in weights.items() if tensor.shape == (12,))
        for number, path in enumerate(["a/fold0", "a/fold1", "a/fold-1", "b/fold0", "b/fold1"]):
            (self.download / path).mkdir(parents=True)
            nudged = weights | {bias: weights[bias] + 0.1 * torch.eye(12)[number]}
            torch.save({"model": nudged, "epoch": 3}, self.download / path / f"checkpoint_last_seed{number}.pth")
            (self.download / path / "val_data_seed0.pth").write_text("not weights")

    def source(self, folder, configurations=RIGHT + SECOND, name="team"):
        for recipe in ("right.toml", "wrong.toml"):
            shutil.copy(self.folder / recipe, folder)
        (folder / f"{name}.toml").write_text(SOURCE + configurations)
        return folder / f"{name}.toml"
