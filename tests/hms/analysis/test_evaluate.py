"""`bihemi evaluate` scores what the out-of-fold tables hold, and says when members have learnt from the rows."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.metrics import recall_score, roc_auc_score

import bihemi
from bihemi.hms.analysis.evaluation import class_scores
from bihemi.hms.data.labels import CLASSES, ROW_KEYS, is_high_vote, read_train, votes
from bihemi.hms.data.metrics import losses_by_eeg
from bihemi.hms.data.own_recordings import MARKER as OWN_MARKER
from bihemi.hms.members.member import find_members
from bihemi.hms.simulator.marker import MARKER
from tests.helpers import errors, read_parquet


def evaluate(cli, project, *words):
    return json.loads(cli("evaluate", "--json", *words, "--settings", project.file).out)


def test_own_members_are_scored_as_their_out_of_fold_tables_are(trained, cli):
    project, losses = trained(), []
    members = find_members(project.model_dir)
    for fold in (0, 1):
        tables = [read_parquet(member.oof_path) for member in members if member.fold == fold]
        labels = tables[0].select(ROW_KEYS).join(read_train(project.raw_data_dir), on=ROW_KEYS, maintain_order="left")
        blended = softmax(np.mean([np.log(votes(table)) for table in tables], axis=0), axis=1)
        losses += losses_by_eeg(labels, blended, is_high_vote(labels))[1].tolist()
    found = evaluate(cli, project)
    assert found["kl"] == pytest.approx(np.mean(losses), abs=1e-4) and found["eegs"] == len(losses)
    assert found["is_validation"] and np.sum(found["confusion"]) == len(losses)
    assert all(words in " ".join(found["notes"]) for words in ("out of fold", "were not scored", "simulated"))
    has_examples = np.sum(found["confusion"], axis=1) > 0
    assert [found["auc"][name] is not None for name in CLASSES] == has_examples.tolist() and not has_examples.all()

    table = bihemi.load_ensemble(project.model_dir).evaluate(settings=project.file)
    assert table.attrs["kl"] == found["kl"]
    assert table["auc"].dropna().to_dict() == {name: auc for name, auc in found["auc"].items() if auc is not None}
    assert f"KL {found['kl']:.3f} (" in cli("evaluate", "--settings", project.file).out


def test_others_weights_have_learnt_from_the_competition_and_not_from_own_recordings(project, cli, tmp_path):
    user, elsewhere = project(copy=True), project(name="elsewhere")
    torch.save(bihemi.build_network("eeg1d-small", settings=user.file).state_dict(), tmp_path / "theirs.pth")
    cli("import-weights", tmp_path / "theirs.pth", "--recipe=eeg1d-small", "--settings", elsewhere.file)
    (user.raw_data_dir / MARKER).unlink()
    found = evaluate(cli, user, "--models", elsewhere.model_dir)
    assert not found["is_validation"] and "This is no validation" in found["notes"][0]

    (user.raw_data_dir / OWN_MARKER).write_text("{}")
    found = evaluate(cli, user, "--models", elsewhere.model_dir)
    assert found["is_validation"] and found["notes"] == [] and found["eegs"] == 24
    for words in (["train"], ["train", "--dry-run"], ["train", "--trial"], ["download"]):
        assert "your own recordings" in errors(cli("kaggle", *words, "--settings", user.file, ok=False))[0]


@settings(max_examples=5)
@given(st.integers(0, 2**32))
def test_class_scores_are_scikit_learns_and_copies_of_a_patients_rows_narrow_no_interval(seed):
    rng, patients = np.random.default_rng(seed), np.arange(60) // 3
    is_class = rng.permutation(60) < 20
    probability = (0.3 * is_class + rng.uniform(0, 0.7, 60)).round(1)  # with ties
    columns = (is_class, probability, probability > 0.5, patients)
    found = class_scores(*columns)
    assert found.auc.value == pytest.approx(roc_auc_score(is_class, probability))
    assert found.sensitivity.value == pytest.approx(recall_score(is_class, probability > 0.5))
    assert found.specificity.value == pytest.approx(recall_score(~is_class, probability <= 0.5))
    assert found.auc.low < found.auc.value < found.auc.high
    assert class_scores(*(np.tile(column, 10) for column in columns)).auc == pytest.approx(found.auc)


def test_the_kernel_is_never_asked_to_fine_tune(trained, cli):
    project = trained()
    member = next(each for each in find_members(project.model_dir) if each.recipe.name == "eeg1d-small")
    for words in (["--from", project.model_dir], ["--recipe=eeg1d-small", f"--set=weights={member.path}"]):
        (line,) = errors(cli("kaggle", "train", *words, "--dry-run", "--settings", project.file, ok=False))
        assert "does not fine-tune" in line
