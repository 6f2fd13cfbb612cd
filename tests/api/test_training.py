"""Training from Python goes the commands' way, and gives their results."""

import numpy as np
import pandas as pd
import pytest
import timm
import torch
from torch.utils.data import DataLoader

import bihemi
from bihemi.hms.data.labels import VOTE_COLUMNS
from bihemi.hms.members.member import find_members
from bihemi.hms.members.network import encoder_path
from bihemi.hms.prediction.submission import check_submission
from bihemi.storage.tensors import write_tensors
from tests.helpers import read_parquet, weights_by_member

VOTES = list(VOTE_COLUMNS)


def test_train_gives_the_commands_members_and_their_scores(project, trained_once):
    settings = project()
    table = bihemi.train(bihemi.load_recipe("eeg1d-small", "epochs=2"), folds=[1], settings=settings.file)
    (member,) = find_members(settings.model_dir)
    assert table.loc[member.name].to_dict() == {"recipe": "eeg1d-small", "fold": 1, "seed": 0, **member.scores}
    assert weights_by_member(settings.model_dir).items() <= weights_by_member(trained_once.model_dir).items()


@pytest.mark.parametrize("name", ["canvas2d-small", "eeg1d-small"])
def test_the_validation_set_and_predict_rows_give_a_members_out_of_fold_table(trained, name):
    settings = trained()
    for path in settings.model_dir.glob("*/fold0*"):
        path.unlink()
    member = next(each for each in find_members(settings.model_dir) if each.recipe.name == name)
    expected = read_parquet(member.oof_path)
    dataset = bihemi.FoldDataset(name, 1, "validation", settings=settings.file)
    network = bihemi.build_network(name, settings=settings.file).eval()
    network.load_state_dict(member.load().state_dict())
    with torch.no_grad():
        logits, targets = zip(*((network(x).mean(1), y) for x, y in DataLoader(dataset, 7)), strict=True)
    np.testing.assert_allclose(torch.cat(logits).softmax(1), expected.select(VOTES), atol=1e-4)
    counts = dataset.rows[VOTES]
    np.testing.assert_allclose(torch.cat(targets), counts.div(counts.sum(axis=1), axis=0), rtol=1e-6)
    ensemble = bihemi.load_ensemble(settings.model_dir, recipes=name)
    found = ensemble.predict_rows(dataset.rows[::-1], settings=settings.file)
    np.testing.assert_allclose(found.sort_index(), expected, atol=1e-5, rtol=0)


def test_predict_rows_of_the_test_set_equal_the_submission(trained, cli):
    settings = trained()
    cli("predict", "--settings", settings.file)
    ensemble = bihemi.load_ensemble(settings.model_dir)
    rows = pd.read_csv(settings.raw_data_dir / "test.csv")
    found = ensemble.predict_rows(rows.set_index("eeg_id"), settings=settings.file)
    np.testing.assert_allclose(found, check_submission(settings.submission_dir / "submission.csv"), atol=1e-9)
    with pytest.raises(bihemi.BihemiError, match="spectrogram_id must be there"):
        ensemble.predict_rows(rows[["eeg_id"]], settings=settings.file)
    late = pd.read_csv(settings.raw_data_dir / "train.csv")[:1].assign(eeg_label_offset_seconds=1e4)
    with pytest.raises(bihemi.BihemiError, match="ends before its window at 10000 s"):
        ensemble.predict_rows(late, settings=settings.file)


@pytest.mark.parametrize("name", ["eeg1d-small", "vipeegnet-small"])
def test_the_training_set_holds_out_the_fold_and_its_draws_follow_the_seed_in_workers(project, name):
    file = project().file
    plain = bihemi.FoldDataset(name, 2, augment=False, settings=file)
    varied = bihemi.FoldDataset(name, 2, augment=True, settings=file)
    held_out = bihemi.FoldDataset(name, 2, "validation", settings=file).rows
    assert not set(plain.rows["patient_id"]) & set(held_out["patient_id"])
    assert set(held_out["fold"]) == {2}
    assert plain.rows["eeg_id"].nunique() + held_out["eeg_id"].nunique() == 24

    def epoch(dataset):
        return torch.cat([windows.signal for windows, _ in DataLoader(dataset, 4, num_workers=2)])

    torch.manual_seed(0)
    first = epoch(varied)
    second = epoch(varied)
    torch.manual_seed(0)
    assert epoch(varied).equal(first)
    assert not first.equal(second)
    assert epoch(plain).equal(epoch(plain))


@pytest.mark.parametrize("kind", ["file", "hub"])
def test_a_network_starts_from_its_trunks_weights(project, tmp_path, monkeypatch, kind):
    file = project().file
    create = timm.create_model
    trunk = create(bihemi.load_recipe("rawimage-small").model["trunk"])
    torch.save(trunk.state_dict(), tmp_path / "trunk.pth")

    def create_without_download(name, **options):
        return trunk if options.get("pretrained") else create(name, **options)

    monkeypatch.setattr(timm, "create_model", create_without_download)
    weights = tmp_path / "trunk.pth" if kind == "file" else "hub"
    recipe = bihemi.load_recipe("rawimage-small", f"weights={weights}")
    started = bihemi.build_network(recipe, settings=file).trunk.state_dict()
    given = trunk.state_dict()
    kernels = [name for name, tensor in started.items() if tensor.ndim == 4][1:]  # the stem is fitted to the planes
    assert kernels
    assert all(started[name].equal(given[name]) for name in kernels)


def test_a_network_starts_from_the_encoder_that_left_out_its_fold(project):
    settings = project()
    random = bihemi.load_recipe("seqclr-small", "weights=random")
    encoders = [bihemi.build_network(random, settings=settings.file).encoder.state_dict() for _ in range(2)]
    for fold, encoder in enumerate(encoders):
        write_tensors(encoder_path(settings.model_dir, random, fold), encoder, "encoder", 1, {})
    for fold, encoder in enumerate(encoders):
        network = bihemi.build_network("seqclr-small", fold=fold, settings=settings.file)
        torch.testing.assert_close(network.encoder.state_dict(), encoder, rtol=0, atol=0)


def test_a_drawn_window_comes_with_the_votes_of_its_own_row(project):
    settings = project(copy=True)
    labels = pd.read_csv(settings.raw_data_dir / "train.csv")
    labels[VOTES] = np.column_stack([np.arange(len(labels)) + 1, np.ones((len(labels), 5), int)])  # no two rows alike
    labels.to_csv(settings.raw_data_dir / "train.csv", index=False)
    recipe = bihemi.load_recipe("eeg1d-small", [f"augment.{key}=0" for key in ("swap", "permute", "mask")])
    signals = {}
    for fold in range(5):
        for window, target in bihemi.FoldDataset(recipe, fold, "validation", settings=settings.file):
            signals[tuple(target.tolist())] = window.signal
    torch.manual_seed(0)
    dataset = bihemi.FoldDataset(recipe, 0, augment=True, settings=settings.file)
    drawn = [each for _ in range(3) for each in dataset]
    assert len({tuple(target.tolist()) for _, target in drawn}) > len(dataset)
    assert all(window.signal.equal(signals[tuple(target.tolist())]) for window, target in drawn)


def test_train_fine_tunes_with_a_notebooks_values_and_shows_no_score_that_leaks(project, trained_once):
    start = next(each for each in find_members(trained_once.model_dir) if each.recipe.name == "eeg1d-small")
    values = {"folds": np.arange(2), "seeds": np.int64(3), "device": torch.device("cpu"), "settings": project().file}
    with torch.no_grad():
        table = bihemi.train(from_members=start.path, overrides="epochs=1", **values)
    assert table[["fold", "seed", "has_seen_its_fold"]].to_numpy().tolist() == [[0, 3, False], [1, 3, True]]
    assert table["vote_weighted_kl_before"].iloc[0] == pytest.approx(start.scores["vote_weighted_kl"])
    assert table["vote_weighted_kl"].iloc[0] != table["vote_weighted_kl_before"].iloc[0]
    assert table.filter(like="_kl").iloc[1].isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": []}, "folds is empty"),
        ({"seeds": np.array([], int)}, "seeds is empty"),
        ({"seeds": -1}, "seeds: -1 is not a whole number"),
        ({"folds": [0.5]}, "folds: 0.5 is not a whole number"),
        ({"folds": "0,1"}, "folds: '0,1' is not a whole number"),
        ({"recipe": None}, "give a recipe, or from_members"),
    ],
)
def test_train_refuses_what_it_cannot_train_before_any_work(project, arguments, message):
    settings = project()
    with pytest.raises(bihemi.BihemiError, match=message):
        bihemi.train(**{"recipe": "eeg1d-small"} | arguments, settings=settings.file)
    assert not settings.clean_data_dir.exists()


def test_a_fold_may_be_an_integer_of_numpy_or_torch(project):
    file = project().file
    expected = bihemi.FoldDataset("eeg1d-small", 1, settings=file).rows
    for fold in (np.int64(1), torch.tensor(1)):
        pd.testing.assert_frame_equal(bihemi.FoldDataset("eeg1d-small", fold, settings=file).rows, expected)
