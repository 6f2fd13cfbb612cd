"""Runs first in the processes that tests start. Collecting garbage takes a quarter of the time to import torch."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
