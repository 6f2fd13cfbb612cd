"""No patient of a member's fold reaches its training, by any way from train.csv to the stored member.

Each default recipe keeps its row rules, stages, mixing and loss. Only its network, epochs and batches are made small.
"""

import shutil
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from bihemi.hms.data.folds import assign_folds, labels_with_folds
from bihemi.hms.data.labels import ROW_KEYS, class_prior, read_train, votes, with_votes
from bihemi.hms.data.prepare import prepare
from bihemi.hms.inputs import kind_of
from bihemi.hms.learning.job import run_job, training_clips
from bihemi.hms.learning.planning import plan_jobs
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.members.network import view_of
from bihemi.hms.members.out_of_fold import read_oof
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.recipe import load_recipe
from bihemi.storage.links import link
from bihemi.storage.tensors import read_tensors
from bihemi.training.devices import CPU
from tests.helpers import make_project
from tests.hms.tiny_network import DEFAULT_RECIPES, tiny_network_for

N_EEGS, N_SPARE = 11, 3


@pytest.fixture(scope="module")
def competition(simulated, tmp_path_factory):
    """A project whose train.csv each example writes anew, and the label rows of each recording that it can name."""
    folder = tmp_path_factory.mktemp("held out")
    (folder / "raw").mkdir()
    for name in ("train_eegs", "train_spectrograms"):
        link(simulated / name, folder / "raw" / name)
    return make_project(folder, folder / "raw"), read_train(simulated).partition_by("eeg_id")[: N_EEGS + N_SPARE]


def made_up_labels(eegs, patients, rng):
    """One to four rows for each EEG. Some have the same votes, or the same but for "other", as real ones do."""
    tables = []
    for windows, patient in zip(eegs, patients, strict=True):
        n_rows = rng.integers(1, 5)
        counts = rng.multinomial(rng.choice([1, 3, 7, 10, 20], 2), rng.dirichlet(np.ones(6)))
        counts = counts[rng.integers(0, 2, n_rows)] + np.outer(rng.choice([0, 0, 4], n_rows), np.eye(6, dtype=int)[5])
        rows = windows[rng.integers(0, len(windows), n_rows)]
        tables.append(with_votes(rows, counts).with_columns(eeg_sub_id=pl.int_range(n_rows), patient_id=int(patient)))
    return pl.concat(tables)


def train(project, recipe, fold):
    """Run the fold's job. Returns its member, every batch that reached the loss, and the files cut for those."""
    batches, files, kind = [], set(), kind_of(recipe.preprocessing.stream)
    make_batch, loss, cut = VoteTask.batch, VoteTask.loss, kind.cut

    def noting_files(clips, *rest):
        files.update(path for clip in clips for path in (clip.eeg, clip.spectrogram) if path)
        return cut(clips, *rest)

    def watched_batch(*arguments):
        with mock.patch.object(kind, "cut", noting_files):
            return make_batch(*arguments)

    def watched_loss(task, model, batch, stage):
        batches.append([tensor.numpy().tobytes() for tensor in batch])
        return loss(task, model, batch, stage)

    shutil.rmtree(project.model_dir, ignore_errors=True)
    (job,) = plan_jobs(project, [recipe], [fold], [0])
    with mock.patch.multiple(VoteTask, batch=watched_batch, loss=watched_loss):
        member = run_job(replace(job, device=(CPU,)))
    weights = {name: tensor.tolist() for name, tensor in read_tensors(member.path).items()}
    return SimpleNamespace(member=member, batches=batches, files=files, weights=weights)


@pytest.fixture(scope="module", params=[*DEFAULT_RECIPES, "eeg1d with mixup"])
def recipe(request, competition):
    name, _, mixup = request.param.partition(" with ")
    changes = ["augment.mixup=1", "forward_low_votes=false"] if mixup else []
    recipe = load_recipe(name, ["weights=random", "epochs=4", "batch_size=4", *changes])
    assert len(recipe.in_stages()) == 1 + len(recipe.stages)
    assert recipe.vote_schedule == 1 or recipe.first_high_vote_epoch < recipe.epochs
    project, eegs = competition
    pl.concat(eegs).write_csv(project.raw_data_dir / "train.csv")
    prepare(project, [recipe.preprocessing], with_test=False)
    # The record that notices changed code would take half of the time.
    with tiny_network_for(recipe), mock.patch("bihemi.hms.members.network.run_probes", return_value=(None, None)):
        yield recipe


@settings(max_examples=3, phases=[Phase.generate])  # shrinking would train hundreds of members
@given(n_patients=st.integers(6, N_EEGS), fold=st.integers(0, 4), seed=st.integers(0, 2**32))
def test_a_member_is_the_same_whatever_its_held_out_patients_have(competition, recipe, n_patients, fold, seed):
    """So neither their windows nor their votes reach a batch, a mixing partner, a pooled target or the prior."""
    (project, eegs), rng = competition, np.random.default_rng([seed, *recipe.name.encode()])
    table, order = project.raw_data_dir / "train.csv", rng.permutation(len(eegs))
    used, spare = [eegs[each] for each in order[:N_EEGS]], [eegs[each] for each in order[N_EEGS:]]
    patients = np.r_[np.arange(n_patients), rng.integers(0, n_patients, N_EEGS - n_patients)]
    (project.clean_data_dir / "folds.csv").unlink(missing_ok=True)
    made_up_labels(used, patients, rng).sample(fraction=1, shuffle=True, seed=0).write_csv(table)
    labels = labels_with_folds(project)
    held_patients = labels.filter(fold=fold)["patient_id"].unique().sort().to_list()
    others, held_out = (labels.filter(pl.col("patient_id").is_in(held_patients) == side) for side in (False, True))
    assume((votes(others).sum(axis=1) >= 10).any())

    first = train(project, recipe, fold)
    network = first.member.load()
    held_clips = training_clips(project, held_out, view_of(network, recipe))
    assert first.batches and first.files
    assert not first.files & {path for clip in held_clips for path in (clip.eeg, clip.spectrogram)}
    assert first.member.prior == pytest.approx(class_prior(others))
    out_of_fold = read_oof(first.member.oof_path).rows
    assert out_of_fold.select(ROW_KEYS).equals(held_out.select(ROW_KEYS))
    assert votes(out_of_fold) == pytest.approx(softmax(Predictor(network, recipe, [CPU])(held_clips), axis=1), abs=1e-5)

    replaced = made_up_labels(spare, np.resize(held_patients, N_SPARE), rng)
    pl.concat([others.drop("fold"), replaced], how="vertical_relaxed").write_csv(table)
    second = train(project, recipe, fold)
    assert second.member.scores != first.member.scores
    differing = [step for step, (a, b) in enumerate(zip(first.batches, second.batches, strict=True)) if a != b]
    assert not differing
    assert (second.weights, second.member.prior) == (first.weights, first.member.prior)


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 40)), min_size=5, max_size=30), st.integers(0, 30))
def test_folds_are_balanced_in_eegs_however_many_rows_those_have(sizes, n_known):
    """`sizes` are each patient's EEGs, and the rows of each of them. Some patients may have a fold already."""
    rows = [(patient, 10 * patient + eeg) for patient, (eegs, n) in enumerate(sizes) for eeg in [*range(eegs)] * n]
    labels = pl.DataFrame(rows, ["patient_id", "eeg_id"], orient="row")
    folds = assign_folds(labels)
    assert folds.equals(assign_folds(labels.unique()))
    assert folds["patient_id"].to_list() == list(range(len(sizes)))
    loads = np.bincount(folds["fold"], [eegs for eegs, _ in sizes], 5)
    assert np.ptp(loads) <= max(eegs for eegs, _ in sizes)
    known = folds.head(n_known)
    assert assign_folds(labels, known).head(n_known).equals(known)
