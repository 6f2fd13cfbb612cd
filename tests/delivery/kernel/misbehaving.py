"""The measuring process, in which a member of `eeg1d-small` is killed and one of `canvas2d-small` hangs."""

import os
import signal
import sys
import time
from pathlib import Path

from bihemi.delivery.kernel import measuring_process

measure_member = measuring_process._measure_member


def misbehave(member, *arguments):
    if member.recipe.name == "eeg1d-small":
        os.kill(os.getpid(), signal.SIGKILL)
    if member.recipe.name == "canvas2d-small":
        assert signal.alarm(1) >= 60  # brings forward the alarm, which must have been set
        time.sleep(600)
    return measure_member(member, *arguments)


measuring_process._measure_member = misbehave
measuring_process.main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]), list(map(Path, sys.argv[4:])))
