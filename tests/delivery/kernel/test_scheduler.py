"""How the kernel spends its GPUs, time and disk, with jobs that only pretend."""

import json
import os
import time

import psutil
import pytest

from bihemi.delivery.job_spec import JobSpec, project_in
from bihemi.delivery.kernel import scheduler
from bihemi.delivery.kernel.output import Output
from bihemi.delivery.laptop.training.results import _roles_to_take
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.hms.learning.job_files import job_files
from bihemi.storage.tensors import write_tensors
from bihemi.training.parallel import SPAWN, run_jobs
from tests.delivery.kernel.pretend import Pretender
from tests.helpers import wait_for


def spec(name, highpass=0.5, n_bytes=1, files=None):
    recipe = {"name": "r", "model": {"name": "m"}, "preprocessing": {"highpass_hz": highpass}}
    fields = {"recipe": recipe, "group": name.partition("/")[0], "fold": 0, "seed": 0}
    return JobSpec(name, fields, False, n_bytes, 2, 0, None, files or {})


def prepared(folder, jobs, devices="cpu"):
    output, now = Output(folder / "working", "id", time.monotonic()), time.monotonic()
    return scheduler.Scheduler(Pretender(project_in(folder), folder, "", devices), jobs, output, now + 600, now + 900)


def reports(folder):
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


def test_only_what_fits_is_begun_and_the_cache_holds_one_stream_at_a_time(tmp_path):
    (tmp_path / "begun").touch()
    jobs = [spec("a/0"), spec("b/0", 1.0), spec("a/large", n_bytes=3e9), spec("a/1"), spec("slow/0")]
    jobs += [spec("slow/1"), spec("untimed/0"), spec("a/2"), spec("b/1", 1.0, files={"checkpoint": "begun"})]
    prepared(tmp_path, jobs).run()
    jobs = reports(tmp_path)
    assert list(jobs) == ["b/1", "b/0", "a/0", "a/1", "slow/0", "a/2"]
    assert {job["streams"] for job in jobs.values()} == {1}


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
