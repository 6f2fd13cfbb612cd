"""How the kernel spends its GPUs, time and disk, with jobs that only pretend."""

import json
import os
import time
from dataclasses import asdict, replace

import psutil
import pytest

from bihemi.delivery.job_spec import JobSpec, project_in
from bihemi.delivery.kernel import disk, scheduler, worker
from bihemi.delivery.kernel.output import Output
from bihemi.delivery.laptop.training.results import _roles_to_take
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.hms.members.member import job_files
from bihemi.storage.tensors import write_tensors
from bihemi.training.parallel import SPAWN, run_jobs
from tests.delivery.kernel.pretend import TRIAL, Pretender
from tests.helpers import wait_for


@pytest.fixture(autouse=True)
def streams_of_20_gigabytes(monkeypatch):
    """Make each stream so large that the disk holds two."""
    monkeypatch.setattr(disk.Disk, "_size", lambda self, stream: 20e9)
    monkeypatch.setattr(disk, "free_bytes", lambda folder: 1e12)


def spec(name, highpass=0.5, n_bytes=1, done=0, out_of_fold=1, trial=None):
    """Return a job of two epochs, whose group is the part of its name before the slash."""
    recipe = {"name": "r", "model": {"name": "m"}, "preprocessing": {"highpass_hz": highpass}}
    fields = {"recipe": recipe, "group": name.partition("/")[0], "fold": 0, "seed": 0}
    work = {"epochs": [1, 1], "validation": 0, "out_of_fold": out_of_fold}
    return JobSpec(name, fields, False, n_bytes, 2, done, None, {}, work, trial=trial)


def prepared(folder, jobs, devices="cpu"):
    """Return a scheduler of pretended jobs, with a deadline in 10 minutes and a cutoff in 15."""
    now = time.monotonic()
    output = Output(folder / "working", "id", now)
    return scheduler.Scheduler(Pretender(project_in(folder), folder, "", devices), jobs, output, now + 600, now + 900)


def reports(folder):
    """Check that the output holds only what the summary lists, and return each job's report and first epoch."""
    jobs = json.loads((folder / "working" / SUMMARY_FILE).read_text())["jobs"]
    listed = {file["name"] for job in jobs.values() for file in job["files"].values()}
    assert {path.name for path in (folder / "working").iterdir()} == {SUMMARY_FILE, *listed}
    return {
        name: job | json.loads((folder / "working" / job["files"]["log"]["name"]).read_text())["epochs"][0]
        for name, job in jobs.items()
    }


def test_jobs_that_hang_die_or_fail_cost_only_themselves(tmp_path, monkeypatch):
    work = prepared(tmp_path, [spec(f"a/{name}") for name in ("hangs", "dies", "fails", "works")], "cuda:0 cuda:1")
    monkeypatch.setattr(scheduler, "_PUBLISH_SECONDS", 0.2)
    publish = work.output.publish

    def cut_off_at_the_end(name, files, **report):
        publish(name, files, **report)
        if len(work.running) == 1 and "a/works" in work.output.jobs and work.output.jobs["a/hangs"]["epochs"]:
            work.cutoff = 0

    monkeypatch.setattr(work.output, "publish", cut_off_at_the_end)
    work.run()
    jobs = reports(tmp_path)
    assert {name: job["device"] for name, job in jobs.items() if job.get("cut_off")} == {"a/hangs": "cuda:0"}
    assert {job["device"] for job in jobs.values()} == {"cuda:0", "cuda:1"}
    assert "killed" in jobs["a/dies"]["error"] and jobs["a/fails"]["error"] and not jobs["a/works"]["error"]
    assert all("checkpoint" in job["files"] for job in jobs.values())
    assert len({job["pid"] for job in jobs.values()}) == 4  # no process is trusted after a failure
    wait_for(lambda: not any(psutil.pid_exists(job["pid"]) for job in jobs.values()), seconds=20)


def test_jobs_keep_their_order_and_only_what_fits_is_begun(tmp_path):
    jobs = [spec("a/0"), spec("b/0", 1.0), spec("a/large", n_bytes=3e9), spec("a/1"), spec("slow/0"), spec("slow/1")]
    jobs += [spec("a/long-table", done=2, out_of_fold=1e5), spec("a/short-table", done=2), spec("b/1", 1.0)]
    prepared(tmp_path, jobs).run()
    found = reports(tmp_path)
    assert list(found) == ["a/0", "b/0", "a/1", "slow/0", "a/short-table", "b/1"]
    assert [job["streams"] for job in found.values()] == [1, 2, 2, 2, 2, 2]  # none is deleted while they fit


def test_when_the_disk_is_full_the_stream_that_is_needed_last_makes_room(tmp_path):
    place = disk.Disk(project_in(tmp_path))
    a, b, c = (spec("a/0", highpass) for highpass in (1.0, 2.0, 3.0))
    for job, waiting, kept in ((a, [b], [a]), (b, [c], [a, b]), (c, [a, b], [a, c]), (b, [c], [b, c])):
        place.make_room(job, [], waiting)
        disk.cache_folder(place.settings, job.stream).mkdir(parents=True)
        assert set(tmp_path.rglob("narrow-*")) == {disk.cache_folder(place.settings, each.stream) for each in kept}
    place.make_room(a, [b, c], [])
    assert len(list(tmp_path.rglob("narrow-*"))) == 2  # both are in use


def trials(folder):
    """Return the summary's report on each group's trial."""
    return json.loads((folder / "working" / SUMMARY_FILE).read_text())["trials"]


def test_untried_recipes_are_tried_first_and_one_that_cannot_run_is_passed_over(tmp_path):
    known = asdict(TRIAL)
    elsewhere = asdict(replace(TRIAL, device="P100"))
    jobs = [spec("known/0", trial=known), spec("unfit/0"), spec("unfit/1"), spec("moved/0", trial=elsewhere)]
    prepared(tmp_path, jobs).run()
    tried_before = {name: job["tried"] for name, job in reports(tmp_path).items()}
    assert tried_before == {"known/0": ["unfit", "moved"], "moved/0": ["unfit", "moved"]}
    assert [each["error"] for each in trials(tmp_path).values()] == ["unfit: out of memory", None]


def with_forms(name, *forms):
    """Return a job whose recipe has other forms, which do these things in their trials."""
    return replace(spec(name), other_forms=[{"does": form} for form in forms])


def test_no_other_form_costs_a_recipe_and_one_may_save_it(tmp_path):
    jobs = [with_forms("a/0", "dies", "unfit"), with_forms("b/0", "quick", "dies"), with_forms("dies/0", "unfit", "ok")]
    prepared(tmp_path, [*jobs, with_forms("unfit/0", "dies")], "cuda:0 cuda:1").run()
    forms = {name: job["form"] for name, job in reports(tmp_path).items()}
    assert forms == {"a/0": {}, "b/0": {"does": "quick"}, "dies/0": {"does": "ok"}}
    errors = {group: each["error"] for group, each in trials(tmp_path).items() if each["error"]}
    assert errors == {"unfit": "unfit: out of memory"}


def test_with_little_time_other_forms_are_tried_only_for_a_recipe_that_fails(tmp_path):
    work = prepared(tmp_path, [with_forms("a/0", "quick"), with_forms("unfit/0", "ok", "quick")], "cuda:0")
    work.deadline -= 400
    work.run()
    assert {name: job["form"] for name, job in reports(tmp_path).items()} == {"a/0": {}, "unfit/0": {"does": "ok"}}


@pytest.mark.parametrize(("n_streams", "in_one_pass"), [(2, 2), (3, 0)])
def test_all_streams_are_cached_in_one_pass_if_the_disk_holds_them(tmp_path, n_streams, in_one_pass):
    prepared(tmp_path, [spec(f"a/{n}", highpass=n + 1.0) for n in range(n_streams)]).run()
    assert reports(tmp_path)["a/0"]["one_pass"] == in_one_pass


def test_a_trial_that_hangs_is_ended_and_a_trial_run_trains_nothing(tmp_path, monkeypatch):
    work = prepared(tmp_path, [spec("stuck/0"), spec("a/0")])
    submit = work._submit

    def soon_overdue(piece, *rest):
        submit(piece._replace(ends_at=0) if piece.job.group == "stuck" else piece, *rest)

    monkeypatch.setattr(work, "_submit", soon_overdue)
    work.run(trials_only=True)
    assert "hung" in trials(tmp_path)["stuck"]["error"] and trials(tmp_path)["a"]["trial"]["device"] == "T4"
    assert not reports(tmp_path)


@pytest.mark.parametrize(("table_windows", "finishes"), [(50_000, True), (120_000, False)])
def test_the_out_of_fold_pass_is_begun_only_if_it_fits(tmp_path, monkeypatch, table_windows, finishes):
    """At 100 windows a second, with 15 minutes until the run is cut off."""
    finished = []
    job = spec("a/0", out_of_fold=table_windows)
    monkeypatch.setattr(worker, "prepare", lambda *given, **options: None)
    monkeypatch.setattr(
        "bihemi.hms.learning.job.run_job", lambda job, after: finished.append(after([{"seconds": 1}] * 2))
    )
    now = time.monotonic()
    outcome = worker.Worker(project_in(tmp_path), tmp_path, "", "cpu")._train("cpu", TRIAL, now + 300, now + 900, job)
    assert (bool(finished), outcome.error) == (finishes, None)


def test_spawned_workers_run_jobs_and_report_errors():
    results = dict(run_jobs(os.stat, ["/", "/no such file"], workers=2, scheduler=SPAWN))
    assert results["/"].st_ino == os.stat("/").st_ino  # noqa: PTH116
    assert "/no such file" in str(results["/no such file"])


@pytest.mark.parametrize(
    ("here", "there", "taken"),
    [
        ({"checkpoint": 1}, {"checkpoint": 2}, ["log", "checkpoint"]),
        ({"checkpoint": 3}, {"checkpoint": 2}, []),
        ({"checkpoint": 3}, {"member": 1, "oof": 1}, ["log", "oof", "member"]),
        ({"member": 2, "oof": 2}, {"member": 1, "oof": 1}, []),
        ({"member": 2}, {"member": 1, "oof": 1}, []),
        ({"member": 1}, {"member": 1, "oof": 1}, ["oof"]),
        ({}, {"member": 1}, []),
    ],
)
def test_what_is_here_is_never_replaced_by_less(tmp_path, here, there, taken):
    own, fetched = (job_files(project_in(tmp_path / side), "a/0") for side in ("here", "there"))
    for files, contents in ((own, here), (fetched, there)):
        for role, epochs in contents.items():
            write_tensors(files[role], {}, "checkpoint", 1, {"progress": {"history": [{}] * epochs}})
    assert _roles_to_take({role: fetched[role] for role in there}, own) == taken
