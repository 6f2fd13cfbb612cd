"""The training kernel begins no work that its hours cannot hold, and takes from no job what that job needs."""

from concurrent.futures import Future
from dataclasses import asdict
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bihemi.delivery.job_spec import JobSpec, project_in
from bihemi.delivery.kernel import disk, scheduler, training, worker
from bihemi.delivery.kernel.output import Output
from bihemi.delivery.names import DISK_BYTES, TRAINING_LIMITS, TRIAL_LIMITS
from bihemi.hms.members.member import job_files
from bihemi.storage.atomic import write_json
from tests.delivery.kernel.pretend import TRIAL


def spec(name, highpass=0.5, done=0):
    """Return a job of three epochs, which its trial puts at 100 s each, and an out-of-fold pass of 50 s."""
    recipe = {"name": "r", "model": {"name": "m"}, "preprocessing": {"highpass_hz": highpass}}
    fields = {"recipe": recipe, "group": name.partition("/")[0], "fold": 0, "seed": 0}
    work = {"epochs": [10_000] * 3, "validation": 0, "out_of_fold": 5000}
    return JobSpec(name, fields, False, 1, 3, done, None, {}, work, trial=asdict(TRIAL))


@pytest.fixture
def clock(monkeypatch):
    """Give the scheduler and the worker a clock that moves only when a test sets `now`."""
    clock = SimpleNamespace(now=0.0)
    for module in (scheduler, worker):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize(
    ("left", "second", "is_begun"),
    [
        (115, spec("b/0"), False),  # an epoch and its margin take 120 s
        (125, spec("b/0"), True),
        (235, spec("a/1"), False),  # this recipe's slowest epoch has taken twice as long as its trial said
        (245, spec("a/1"), True),
        (415, spec("b/0", highpass=1.0), False),  # its stream must be cached first
        (425, spec("b/0", highpass=1.0), True),
        (55, spec("a/1", done=3), False),  # only its out-of-fold pass is left
        (65, spec("a/1", done=3), True),
    ],
)
def test_a_job_is_begun_only_if_its_next_piece_of_work_fits(tmp_path, monkeypatch, clock, left, second, is_begun):
    """The first job caches its stream in 300 s, and leaves `left` seconds until the deadline."""
    settings = project_in(tmp_path)
    begun = []
    deadline = 5000

    def train_at_once(self, work, function, trial, *limits):
        begun.append((work.job.name, *limits))
        clock.now = deadline - left
        future = Future()
        write_json(job_files(settings, work.job.name)["log"], {"epochs": [{"seconds": each} for each in (90, 200, 90)]})
        future.set_result(worker.Outcome(prepare_seconds=300))
        self.running[future] = work

    monkeypatch.setattr(disk.Disk, "_size", lambda self, stream: 1)
    monkeypatch.setattr(disk, "free_bytes", lambda folder: 1e12)
    monkeypatch.setattr(scheduler.Scheduler, "_find_devices", lambda self: {"cuda:0": TRIAL.device})
    monkeypatch.setattr(scheduler.Scheduler, "_submit", train_at_once)
    jobs = [spec("a/0"), second]
    output = Output(tmp_path / "working", "id", 0)
    scheduler.Scheduler(worker.Worker(settings, tmp_path, "", "cuda"), jobs, output, deadline, 9000).run()
    expected = jobs if is_begun else jobs[:1]
    assert begun == [(job.name, deadline, 9000) for job in expected]


@pytest.mark.parametrize(
    ("epoch_seconds", "done", "deadline", "cutoff", "reached"),
    [
        ([100, 100, 100], 0, 215, 9000, 1),  # the grace is not for epochs
        ([100, 100, 100], 0, 225, 9000, 2),
        ([100, 10, 10], 0, 225, 9000, 2),  # the slowest epoch counts, not the last
        ([900, 100, 100], 1, 225, 365, "member"),  # but not one that another machine ran
        ([100, 100, 100], 0, 325, 355, 3),
        ([100, 100, 100], 0, 325, 365, "member"),  # the out-of-fold pass may use the grace
    ],
)
def test_a_job_stops_before_what_would_not_fit(
    tmp_path, monkeypatch, clock, epoch_seconds, done, deadline, cutoff, reached
):
    progress = []

    def run_job(job, after_epoch):
        for epoch in range(done + 1, 4):
            clock.now += epoch_seconds[epoch - 1]
            progress.append(epoch)
            after_epoch([{"seconds": each} for each in epoch_seconds[:epoch]])
        progress.append("member")

    monkeypatch.setattr(worker, "prepare", lambda *given, **options: None)
    monkeypatch.setattr(worker, "log_to_stdout", lambda: None)
    monkeypatch.setattr("bihemi.hms.learning.job.run_job", run_job)
    on_cpu = worker.Worker(project_in(tmp_path), tmp_path, "", "cpu")
    assert on_cpu.train(spec("a/0", done=done), "cpu", TRIAL, deadline, cutoff).error is None
    assert progress[-1] == reached


@pytest.mark.parametrize(("is_trial", "limits"), [(False, TRAINING_LIMITS), (True, TRIAL_LIMITS)])
def test_the_hours_count_from_the_kernels_start(tmp_path, monkeypatch, is_trial, limits):
    seen = []
    monkeypatch.setenv("PYTHONWARNINGS", "")  # so that it is put back
    monkeypatch.setattr(training, "log_to_stdout", lambda: None)
    monkeypatch.setattr(training, "_lay_out", lambda *folders: [])
    monkeypatch.setattr(
        scheduler.Scheduler, "run", lambda self, trials_only: seen.append((self.deadline, self.cutoff, trials_only))
    )
    manifest = {"id": "id", "hours": 2, "trial": is_trial, "jobs": [], "labels": ""}
    training.run(tmp_path, manifest, tmp_path, tmp_path / "scratch", tmp_path / "working", started=-50)
    assert seen == [(7150, 7150 + 3600 * limits.grace, is_trial)]


@given(st.lists(st.integers(1, 4), min_size=3, max_size=8))
def test_no_cache_is_deleted_under_a_job_and_the_disk_is_never_overfilled(tmp_path_factory, highpasses):
    """The disk holds two streams, and each job starts while the one before it runs on the other GPU."""
    place = disk.Disk(project_in(tmp_path_factory.mktemp("disk")))
    jobs = [spec("a/0", float(highpass)) for highpass in highpasses]
    folders = [disk.cache_folder(place.settings, job.stream) for job in jobs]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk.Disk, "_size", lambda self, stream: DISK_BYTES / 3)
        patch.setattr(disk, "free_bytes", lambda folder: 1e12)
        for index, job in enumerate(jobs):
            running = slice(max(0, index - 1), index)
            place.make_room(job, jobs[running], jobs[index + 1 :])
            assert all(folder.exists() for folder in folders[running])
            folders[index].mkdir(parents=True, exist_ok=True)
            assert sum(folder.exists() for folder in set(folders)) == min(2, len(set(folders[: index + 1])))
