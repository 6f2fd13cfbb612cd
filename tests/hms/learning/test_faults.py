"""Kills, full disks, rival runs and lost workers."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client

from bihemi import BihemiError
from bihemi.hms.prediction.submission import check_submission
from bihemi.training.parallel import run_jobs
from tests.helpers import errors, make_project, start, wait_for, weights_by_member

TRAIN = ("train", "--recipe", "eeg1d-small", "--folds", "0,1", "--epochs", 12)
# Dies as the Nth file with some ending is about to be renamed into place, when half of it is written.
KILL_AT_WRITE = """
import os, pathlib, signal, sys
from bihemi.cli import main
ending, left, replace = sys.argv[1], [int(sys.argv[2])], pathlib.Path.replace
def dying(self, target):
    left[0] -= str(target).endswith(ending)
    if not left[0]:
        os.truncate(self, self.stat().st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(self, target)
pathlib.Path.replace = dying
main(sys.argv[3:])
"""


def cache_of(settings):
    return {path.name: path.read_bytes() for path in settings.clean_data_dir.glob("train/*/*.npy")}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, simulated, cli):
    settings = make_project(tmp_path_factory.mktemp("undisturbed"), simulated)
    cli("prepare", "--jobs", 1, "--settings", settings.file)
    cli(*TRAIN, "--settings", settings.file)
    return settings


@pytest.mark.slow
def test_training_killed_again_and_again_ends_with_the_same_weights(project, undisturbed, cli):
    settings = project()
    for ending, count in ((".npy", 9), (".checkpoint", 3), (".safetensors", 1)):
        command = [sys.executable, "-c", KILL_AT_WRITE, ending, count, *TRAIN, "--settings", settings.file]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        assert done.returncode == -signal.SIGKILL, done.stderr
        assert not list(settings.model_dir.rglob("*.safetensors"))
    assert "resuming after epoch 2" in done.stderr
    with start(*TRAIN, "--settings", settings.file) as process:  # and once at a moment of no particular kind
        wait_for(lambda: any(settings.checkpoint_dir.rglob("fold1*.checkpoint")), process)
        process.kill()
    assert "fold1-seed0: resuming" in cli(*TRAIN, "--settings", settings.file).err
    assert weights_by_member(settings.model_dir) == weights_by_member(undisturbed.model_dir)
    assert cache_of(settings).items() <= cache_of(undisturbed).items()


@contextmanager
def disk_full_after(n_bytes):
    """The system refuses to grow any file past this size, in the middle of a write."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_nothing_that_looks_whole(project, undisturbed, cli):
    settings = project()
    steps = [
        (("prepare", "--jobs", 1), 20_000, "*.npy"),
        (TRAIN, 20_000, "*.checkpoint"),
        (("predict",), 300, "submission.csv"),
    ]
    for arguments, room, pattern in steps:
        with disk_full_after(room):
            result = cli(*arguments, "--settings", settings.file, ok=False)
        assert "cannot write it" in errors(result)[0]
        assert not [path for each in (pattern, "*.tmp") for path in settings.file.parent.rglob(each)]
        cli(*arguments, "--settings", settings.file)
    assert weights_by_member(settings.model_dir) == weights_by_member(undisturbed.model_dir)
    before = check_submission(settings.submission_dir / "submission.csv")
    with disk_full_after(300):
        cli("predict", "--settings", settings.file, ok=False)
    assert (check_submission(settings.submission_dir / "submission.csv") == before).all()


@pytest.mark.slow
def test_two_runs_at_once_share_the_work(project, undisturbed):
    settings = project()
    runs = [start(*TRAIN, "--settings", settings.file) for _ in range(2)]
    output = "".join(run.communicate()[0] for run in runs)
    assert [run.returncode for run in runs] == [0, 0], output
    assert output.count("epoch 12/12") == 2
    assert weights_by_member(settings.model_dir) == weights_by_member(undisturbed.model_dir)


def test_a_job_that_kills_its_process_fails_alone():
    results = dict(run_jobs(lambda n: os.kill(os.getpid(), signal.SIGKILL) if n == 1 else n * n, range(4), workers=2))
    assert isinstance(results.pop(1), BihemiError)
    assert results == {0: 0, 2: 4, 3: 9}


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers, each a process of its own, on the loopback interface."""
    dask, file = Path(sys.executable).with_name("dask"), tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[dask, "scheduler", "--port", "0", *common]] + 2 * [
        [dask, "worker", "--nthreads", "1", "--no-nanny", *common]
    ]
    processes = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for command in commands]
    try:
        with Client(scheduler_file=file, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(project, undisturbed, cluster, cli):
    settings, (client, workers) = project(), cluster
    options = ("--scheduler", client.scheduler.address, "--settings", settings.file)
    assert "64 files cached" in cli("prepare", *options).out
    assert cache_of(settings) == cache_of(undisturbed)
    with start(*TRAIN, *options) as process:
        wait_for(lambda: any(settings.checkpoint_dir.rglob("*.checkpoint")), process)
        busy = next(address for address, tasks in client.processing().items() if tasks)
        pid = client.run(os.getpid, workers=[busy])[busy]
        next(worker for worker in workers if worker.pid == pid).kill()
        output = process.communicate()[0]
    assert process.returncode == 0, output
    assert len(client.nthreads()) == 1
    assert weights_by_member(settings.model_dir) == weights_by_member(undisturbed.model_dir)
