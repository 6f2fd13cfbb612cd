"""No worker can hang a run or change its batches."""

import gc
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tempfile

import psutil
import pytest
import torch

from bihemi import BihemiError
from bihemi.training import loader
from bihemi.training.devices import CPU
from tests.helpers import ROOT, wait_for

LARGE_BATCHES = """
import numpy as np, torch
from bihemi.log import log_to_stderr
from bihemi.training.config import Schedule
from bihemi.training.loop import fit

class Task:
    plan = lambda self, epoch, rng: range(8)
    batch = lambda self, item, rng: (torch.full((7_500_000, 1), float(item)),)  # 30 MB
    loss = lambda self, model, batch, stage: model(batch[0][-1]).square().sum()
    validate = lambda self, model, device: {}

log_to_stderr()
for workers in (2, 0):
    torch.manual_seed(0)
    print(fit(torch.nn.Linear(1, 1), Task(), Schedule(2, loader_workers=workers), name="large", seed=0)[-1]["loss"])
"""


def numbers(make, n_steps=9):
    before = set(multiprocessing.active_children())
    found = [batch and batch[0].item() for batch in loader.load_ahead(make, n_steps, 2, CPU)]
    assert set(multiprocessing.active_children()) <= before
    return found


def test_batches_come_in_order_from_other_processes():
    pids = numbers(lambda step: None if step == 4 else (torch.tensor(os.getpid() * 100 + step),))
    assert [pid and pid % 100 for pid in pids] == [0, 1, 2, 3, None, 5, 6, 7, 8]
    assert len({pid // 100 for pid in pids if pid} - {os.getpid()}) == 2


def test_dockers_64_mb_of_shared_memory_cost_a_warning():
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"], capture_output=True).returncode:
        pytest.skip("this user may not create a mount namespace")
    script = 'mount -t tmpfs -o size=64m tmpfs /dev/shm && exec "$0" -c "$1"'
    command = ["unshare", "-m", "sh", "-c", script, sys.executable, LARGE_BATCHES]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    with_workers, without = done.stdout.split()
    assert with_workers == without
    assert done.stderr.count("warning: shared memory (/dev/shm) is too small") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("fault", "message"), [(signal.SIGKILL, "died"), (signal.SIGSTOP, "gave nothing for 3 s")])
def test_a_dead_or_stuck_worker_costs_a_warning(monkeypatch, caplog, fault, message):
    def make(step):
        if step == 3 and os.getpid() != parent:
            os.kill(os.getpid(), fault)
        return (torch.tensor(step),)

    parent = os.getpid()
    monkeypatch.setattr(loader, "PATIENCE_SECONDS", 3 if fault == signal.SIGSTOP else 60)
    assert numbers(make) == list(range(9))
    assert message in caplog.text


def test_an_epoch_leaves_no_descriptor_or_file_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setitem(multiprocessing.current_process()._config, "tempdir", None)
    counts = []
    gc.disable()
    try:
        for _ in range(4):
            numbers(lambda step: (torch.tensor(step),))
            counts.append(psutil.Process().num_fds())
    finally:
        gc.enable()
    assert counts[-1] <= counts[0]
    assert not list(tmp_path.iterdir())


def test_a_worker_that_cannot_start_costs_a_warning(monkeypatch, caplog):
    def refuse():
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr(os, "fork", refuse)
    assert numbers(lambda step: (torch.tensor(step),)) == list(range(9))
    assert "could not start (Cannot allocate memory)" in caplog.text


def test_a_batchs_own_error_is_raised_as_it_is(caplog):
    def make(step):
        if step == 5:
            raise BihemiError("a.npy: damaged")

    with pytest.raises(BihemiError, match="^a.npy: damaged$"):
        numbers(make)
    assert not caplog.text


def test_workers_end_with_a_killed_parent():
    code = "import time, torch; from bihemi.training.loader import load_ahead\n"
    code += (
        "for n in load_ahead(lambda n: (n,), 9, 2, torch.device('cpu')): n[0] and [print(flush=True), time.sleep(99)]"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=ROOT) as parent:
        parent.stdout.readline()
        workers = psutil.Process(parent.pid).children()
        parent.kill()
    assert len(workers) == 2
    wait_for(lambda: not any(map(is_alive, workers)), seconds=30)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
