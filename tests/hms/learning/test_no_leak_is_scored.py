"""Over any generations, data sets and folds, a member whose weights have seen its fold has no score of any kind."""

import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import read_train
from bihemi.hms.data.own_recordings import MARKER as OWN_MARKER
from bihemi.hms.data.prepare import prepare
from bihemi.hms.learning.fine_tuning import fine_tunings
from bihemi.hms.learning.job import log_path, run_job
from bihemi.hms.learning.planning import plan_jobs
from bihemi.hms.members.member import read_member
from bihemi.hms.members.seen_patients import has_learnt_from
from bihemi.hms.recipe import load_recipe
from bihemi.hms.simulator.marker import MARKER as SIMULATED_MARKER
from bihemi.storage.links import link
from tests.helpers import make_project
from tests.hms.tiny_network import tiny_network_for

N_PATIENTS = 5
_MARKERS = {
    "own": (OWN_MARKER, "{}"),
    "seed 1": (SIMULATED_MARKER, '{"seed": 1}'),
    "seed 2": (SIMULATED_MARKER, '{"seed": 2}'),
}
# A generation has a data set, and the patients that it holds out. The ids of all data sets but "own" collide.
generations = st.tuples(
    st.sampled_from(["competition", *_MARKERS]), st.sets(st.integers(0, N_PATIENTS - 1), min_size=1, max_size=3)
)


@pytest.fixture(scope="module")
def world(simulated, tmp_path_factory):
    """A project whose labels each generation writes anew, and a label row for each of its patients."""
    folder = tmp_path_factory.mktemp("generations")
    (folder / "raw").mkdir()
    for name in ("train_eegs", "train_spectrograms"):
        link(simulated / name, folder / "raw" / name)
    return make_project(folder, folder / "raw"), read_train(simulated).unique("eeg_id", maintain_order=True)[
        :N_PATIENTS
    ]


def lay_out(project, rows, data_set, held_out):
    """Make the project's data that data set, with these patients in fold 0 and the others in fold 1."""
    for name, _ in _MARKERS.values():
        (project.raw_data_dir / name).unlink(missing_ok=True)
    if data_set in _MARKERS:
        name, text = _MARKERS[data_set]
        (project.raw_data_dir / name).write_text(text)
    (project.clean_data_dir / "folds.csv").unlink(missing_ok=True)
    ids = np.arange(N_PATIENTS) + (2**40 if data_set == "own" else 0)
    folds = np.array([int(patient not in held_out) for patient in range(N_PATIENTS)])
    rows.with_columns(patient_id=pl.Series(ids), fold=pl.Series(folds)).write_csv(project.raw_data_dir / "train.csv")


@settings(max_examples=6)
@given(st.sampled_from(["recorded", "earlier release", "imported"]), st.lists(generations, min_size=2, max_size=4))
@example("recorded", [("competition", {0}), ("own", {1}), ("competition", {1})])
@example("recorded", [("seed 1", {0}), ("seed 2", {1}), ("competition", {2})])
@example("earlier release", [("competition", {0}), ("competition", {0}), ("competition", {1})])
@example("imported", [("competition", {0}), ("own", {0}), ("competition", {0})])
def test_no_leak_passes_for_a_score(world, first_member, chain):
    project, rows = world
    shutil.rmtree(project.model_dir, ignore_errors=True)
    if first_member == "imported" or (first_member == "earlier release" and chain[0][0] == "own"):
        chain = [("competition", chain[0][1]), *chain[1:]]
    recipe = load_recipe("eeg1d-small", ["epochs=1", "vote_schedule=1.0"])
    seen = set()  # the truth, as (data set, patient)
    member = None
    with tiny_network_for(recipe):
        for data_set, held_out in chain:
            lay_out(project, rows, data_set, held_out)
            prepare(project, [recipe.preprocessing], context=False, with_test=False)
            wanted = fine_tunings(str(member.path), project.model_dir) if member else [recipe]
            (job,) = plan_jobs(project, wanted, [0], [0])
            member = read_member(run_job(job).path)

            leaks = any((data_set, patient) in seen for patient in held_out)
            seen |= {(data_set, patient) for patient in range(N_PATIENTS) if patient not in held_out}
            labels = labels_with_folds(project)
            truly_seen = np.array([(data_set, patient % 2**40) in seen for patient in labels["patient_id"]])
            said_seen = has_learnt_from(member, labels, project.raw_data_dir)
            assert said_seen[truly_seen].all()
            signs_of_a_score = {
                bool(member.scores),
                bool(member.folds_fingerprint),
                member.oof_path.exists(),
                "_kl" in log_path(project, member).read_text(),
            }
            assert job.finished and signs_of_a_score == {not member.has_seen_its_fold}
            assert bool(member.scores_before) == (job.is_fine_tuning and not member.has_seen_its_fold)
            if leaks:
                assert member.has_seen_its_fold
            if first_member != "earlier release":  # whose members can only be judged with caution
                assert member.has_seen_its_fold == leaks and (said_seen == truly_seen).all()
            assert member.simulated == all(name.startswith("seed") for name, _ in seen)

            if not job.is_fine_tuning and first_member != "recorded":
                member = replace(member, patients=None)
                if first_member == "imported":
                    member = replace(member, folds_fingerprint=None)
                    seen |= {("competition", patient) for patient in range(N_PATIENTS)}
                member.save(member.load())


def test_a_member_of_an_earlier_release_has_left_out_its_fold_only_where_the_folds_are_the_same(trained_once):
    member = replace(read_member(min(trained_once.model_dir.glob("*/fold1*.safetensors"))), patients=None)
    labels = labels_with_folds(trained_once)
    raw_dir = trained_once.raw_data_dir
    np.testing.assert_array_equal(has_learnt_from(member, labels, raw_dir), labels["fold"] != 1)
    assert has_learnt_from(member, labels.with_columns(fold=4 - pl.col("fold")), raw_dir).all()
    assert has_learnt_from(member, labels.drop("fold"), raw_dir).all()
