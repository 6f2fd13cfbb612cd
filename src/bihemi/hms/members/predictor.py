"""Run one network over windows, on every device at once. Validation, predict, classify and the kernel all use this."""

import copy
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from bihemi.dsp.conditioning import FRAME_RATE
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.inputs import cut_windows, kind_of
from bihemi.hms.inputs.clips import Clip, Variation, View
from bihemi.hms.members.network import view_of
from bihemi.hms.recipe import Recipe
from bihemi.models.network import WindowNetwork
from bihemi.training.allocator import keep_freed_memory
from bihemi.training.devices import (
    autocast,
    available_memory_bytes,
    default_torch_state,
    gpu_settings,
    is_out_of_memory,
)

log = logging.getLogger(__name__)

OnProgress = Callable[[int, int], object]  # given the windows that all members together have done, and have to do

GPU_BATCH = 32
_CPU_CACHE_VALUES = 2_000_000  # a batch whose activations outgrow the processor's cache runs several times slower
_GPU_VALUES = 250_000_000
_MOST_SHARED_BYTES = 8e9  # the hidden test set takes 1.7 GB for each band-pass
_SHARE_OF_MEMORY = 1 / 3


class SharedCuts:
    """Cuts and filters each window once for all the members that read it alike, as far as memory allows.

    It is given the recipe of each member that will predict. Without any, it keeps nothing.
    """

    def __init__(self, recipes: Sequence[Recipe] = ()) -> None:
        self._n_readers = Counter((recipe.preprocessing, recipe.bandpass) for recipe in recipes)
        self.clear()

    def clear(self) -> None:
        """Forget the windows that are kept, to make room for others."""
        self._free_bytes = 0.0
        if self._n_readers:
            self._free_bytes = min(_MOST_SHARED_BYTES, _SHARE_OF_MEMORY * available_memory_bytes())
        # A clip may hold an array, so it is known by its id. It is kept too, so that no other clip gets that id.
        self._kept: dict[tuple[View, int, int], tuple[Clip, list[torch.Tensor]]] = {}

    def cut(self, clips: Sequence[Clip], view: View, shift: Variation) -> Any:
        """Return the batch of `cut_windows`, with one shift for all clips. Threads may call it for different clips."""
        keys = [(view, shift.shift_frames, id(clip)) for clip in clips]
        if all(key in self._kept for key in keys):
            rows = [self._kept[key][1] for key in keys]
            tensors = [torch.stack(parts) for parts in zip(*rows, strict=True)]
            return kind_of(view.preprocessing.stream).windows(*tensors)
        windows = cut_windows(clips, view, [shift] * len(clips))
        n_bytes = sum(tensor.nbytes for tensor in windows)
        is_read_again = self._n_readers[view.preprocessing, view.bandpass] > 1
        if is_read_again and n_bytes <= self._free_bytes:
            self._free_bytes -= n_bytes
            for row, (key, clip) in enumerate(zip(keys, clips, strict=True)):
                self._kept[key] = clip, [tensor[row].clone() for tensor in windows]  # a network may change its input
        return windows


def counting(on_progress: OnProgress | None, total: int) -> Callable[[int], None]:
    """Return a function that any thread can give each further number of windows, and that reports their sum."""
    lock = threading.Lock()
    done = 0

    def advance(n_windows: int) -> None:
        nonlocal done
        with lock:
            done += n_windows
            if on_progress:
                on_progress(done, total)

    return advance


def _batch_size(network: WindowNetwork, device: torch.device) -> int:
    most_values = _CPU_CACHE_VALUES if device.type == "cpu" else _GPU_VALUES
    return min(GPU_BATCH, max(1, most_values // network.largest_activation))


class Predictor:
    """Gives a network's logits for windows, averaged over its heads and the recipe's test-time shifts.

    If the recipe has a mirrored pass, they are the logarithms of the mean of both passes' probabilities.

    Each device has a slot, with its own copy of the network and its own batch size. The network given is left as it is.
    """

    @default_torch_state()
    def __init__(
        self, network: WindowNetwork, recipe: Recipe, devices: Sequence[torch.device], cuts: SharedCuts | None = None
    ) -> None:
        keep_freed_memory()
        self.cuts = cuts or SharedCuts()
        self.name = recipe.name
        self.view = view_of(network, recipe)
        self.devices = devices
        self.precision = "fp32" if "fp32" in (recipe.precision, recipe.test_precision) else "auto"
        variation = kind_of(recipe.preprocessing.stream).variation
        self.shifts = [variation(shift_frames=round(seconds * FRAME_RATE)) for seconds in recipe.test_shifts_seconds]
        self.is_mirrored = recipe.test_mirrored
        self.networks = [copy.deepcopy(network).eval() for _ in devices]
        for replica in self.networks:
            replica.fold_batch_norm()
        self.batch_sizes = [_batch_size(network, device) for device in devices]

    def _forward(self, slot: int, clips: Sequence[Clip], precision: str) -> np.ndarray:
        device = self.devices[slot]
        network = self.networks[slot]
        # Channels-last sends depthwise convolutions to cuDNN, where only half precision is expected to gain.
        network.force_contiguous(device.type == "cuda" and precision == "fp32")
        by_shift = []
        with torch.no_grad(), autocast(device, precision):
            for shift in self.shifts:
                batch = self.cuts.cut(clips, self.view, shift).to(device)
                passes = [batch, batch.mirrored()] if self.is_mirrored else [batch]
                by_shift.append(torch.stack([network(each) for each in passes]))
            logits = torch.stack(by_shift).mean((0, 3))  # from (shifts, passes, clips, heads, 6)
        if not self.is_mirrored:
            return logits[0].cpu().numpy()
        log_of_sum = logits.float().log_softmax(dim=-1).logsumexp(dim=0)
        return log_of_sum.cpu().numpy() - math.log(len(logits))

    def _batch(self, slot: int, clips: Sequence[Clip]) -> np.ndarray:
        """Predict these clips. What overflows is repeated in float32, and what does not fit in smaller batches."""
        size = self.batch_sizes[slot]
        if len(clips) > size:
            return np.concatenate([self._batch(slot, clips[i : i + size]) for i in range(0, len(clips), size)])
        try:
            logits = self._forward(slot, clips, self.precision)
            if not np.isfinite(logits).all():  # saturated input can overflow float16
                logits = self._forward(slot, clips, "fp32")
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
        else:
            if not np.isfinite(logits).all():
                raise BihemiError(f"{self.name}: its output is not finite, so its weights are broken; train it again")
            return logits
        # Outside the handler, so that the failed batch's tensors are free again.
        if len(clips) == 1:
            raise BihemiError(f"{self.name}: one window does not fit on {self.devices[slot]}; use --device cpu")
        self.batch_sizes[slot] = len(clips) // 2
        log.warning("%s: out of memory on %s; batch size now %d", self.name, self.devices[slot], len(clips) // 2)
        return self._batch(slot, clips)

    @default_torch_state()
    @gpu_settings(benchmark=False)  # a member predicts too few batches to repay a search for algorithms
    def __call__(
        self, clips: Sequence[Clip], deadline: float = math.inf, on_rows: Callable[[int], object] | None = None
    ) -> np.ndarray:
        """Return the logits, (n_clips, 6), and tell `on_rows` the size of each batch that is done.

        No batch is started that would end after `deadline`, a value of `time.monotonic`. Its rows stay NaN.
        """
        logits = np.full((len(clips), len(CLASSES)), np.nan)
        lock = threading.Lock()
        taken = 0

        def work(slot: int) -> None:
            nonlocal taken
            self.networks[slot].to(self.devices[slot])
            batch_seconds = 0.0
            while time.monotonic() + batch_seconds < deadline:
                started = time.monotonic()
                with lock:
                    rows = slice(taken, taken + self.batch_sizes[slot])
                    taken = rows.stop
                if rows.start >= len(clips):
                    return
                logits[rows] = self._batch(slot, clips[rows])
                batch_seconds = time.monotonic() - started
                if on_rows:
                    on_rows(len(logits[rows]))

        if len(self.devices) == 1:
            work(0)
        else:
            with ThreadPoolExecutor(len(self.devices)) as pool:
                list(pool.map(work, range(len(self.devices))))
        return logits
