"""Time the ways of computing a step that leave its result alone, and choose the fastest for this device."""

import gc
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from timm.layers import DropPath
from torch import Tensor, nn

from bihemi.errors import one_line
from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.learning.trial.results import with_choices
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.members.networks import build_network
from bihemi.training.devices import DTYPES, autocast, is_out_of_memory
from bihemi.training.loader import Batch

_CLEARLY_FASTER = 0.95  # of the best time so far
_MOST_MEMORY = 0.9  # of a GPU; validation and cuDNN need the rest
_TIMED_STEPS = 3
_LOSS_SCALE = 256.0  # keeps fp16 gradients from both ends of their range
# Rounding alone moves the gradient of a deep network by an amount that depends on the network, so that is measured.
# A choice may differ from the plain form by a few times as much, within these bounds, as shares of the gradient's norm.
_TIMES_ROUNDING, _ALWAYS_AGREES, _NEVER_AGREES = 3, 1e-3, 0.25
# Compiling takes minutes, and again for each member.
_FEWEST_HOURS_TO_COMPILE, _FEWEST_SECONDS_TO_COMPILE = 2.0, 120.0

_PLAIN = {"tuned_blocks": False}


class _TimeIsUp(BaseException):
    """No `Exception`, since the compiler catches those."""


@contextmanager
def _interrupted_at(deadline: float) -> Iterator[None]:
    """Where Python allows it: in the main thread, and not on Windows."""
    if not _can_interrupt():
        yield
        return

    def interrupt(*_: object) -> None:
        raise _TimeIsUp

    earlier = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, max(deadline - time.monotonic(), 1e-3))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)


def _can_interrupt() -> bool:
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


@dataclass(frozen=True)
class _Measured:
    seconds: float  # of a forward and a backward pass
    first_seconds: float  # of the first, in which it is compiled
    gradient: Tensor
    fits: bool  # in the device's memory, as it is and with room to spare


def _words(change: dict[str, Any]) -> str:
    """As they would be given to --set."""
    return " ".join(
        f"{'' if key == 'compile' else 'model.'}{key}={str(value).lower()}" for key, value in change.items()
    )


@dataclass(frozen=True)
class Tuner:
    task: VoteTask
    weights: dict[str, Tensor]
    batch: Batch
    device: torch.device
    precision: str

    def _network(self, choices: dict[str, Any]) -> Any:
        """Without dropout, whose random draws differ between layouts and would hide every other difference."""
        network = build_network(with_choices(self.task.recipe, choices))
        network.load_state_dict(self.weights)
        for layer in network.train().modules():
            if isinstance(layer, nn.Dropout | DropPath):
                layer.eval()
        return network.to(self.device)

    def _step(self, network: nn.Module, forward: Any, batch: Batch) -> float:
        began = time.perf_counter()
        network.zero_grad()
        with autocast(self.device, self.precision):
            loss = self.task.loss(forward, batch, self.task.stages[0])
        (_LOSS_SCALE * loss).backward()
        loss.item()  # waits for the device
        return time.perf_counter() - began

    def _measure(self, choices: dict[str, Any], gain: float = 1.0, n_timed: int = _TIMED_STEPS) -> _Measured:
        """`gain` multiplies the signal."""
        gc.collect()
        if on_gpu := self.device.type == "cuda":
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats(self.device)
        network, fits = self._network(choices), True
        forward = torch.compile(network) if choices.get("compile") else network
        samples, *rest = (tensor.to(self.device) for tensor in self.batch)
        while True:
            try:
                first, *timed = (self._step(network, forward, (gain * samples, *rest)) for _ in range(1 + n_timed))
                break
            except RuntimeError as error:
                if not (is_out_of_memory(error) and network.checkpoint_more()):
                    raise
                fits = False
        if on_gpu:
            room = _MOST_MEMORY * torch.cuda.get_device_properties(self.device).total_memory
            fits &= torch.cuda.max_memory_allocated(self.device) < room
        gradient = torch.cat([each.grad.flatten() for each in network.parameters() if each.grad is not None]).cpu()
        return _Measured(min(timed, default=first), first, gradient, fits)

    def _search(self, changes: list[dict[str, Any]], hours: float, chosen: dict[str, Any], found: list[str]) -> None:
        """Try each change on top of those that were taken. `chosen` and `found` are valid whenever time runs out."""
        plain_form = _PLAIN if _PLAIN in changes else {}
        plain = self._measure(plain_form)

        def distance(measured: _Measured) -> float:
            return float((measured.gradient - plain.gradient).norm() / plain.gradient.norm())

        rounding = distance(self._measure(plain_form, 1 + torch.finfo(DTYPES[self.precision]).eps, n_timed=0))
        tolerance = min(_ALWAYS_AGREES + _TIMES_ROUNDING * rounding, _NEVER_AGREES)
        best = self._measure({}) if plain_form else plain
        if distance(best) > max(tolerance, _TIMES_ROUNDING * rounding):
            found.append(f"{_words(_PLAIN)}: taken, as the tuned blocks' gradients differ by {distance(best):.1%}")
            chosen.update(_PLAIN)
            best = plain
        for change in (each for each in changes if each != _PLAIN or not chosen.keys() & each):
            try:
                other = plain if chosen | change == _PLAIN else self._measure(chosen | change)
            except Exception as error:  # of many types, if it is the compiler's
                cause = "out of memory" if is_out_of_memory(error) else one_line(error)
                found.append(f"{_words(change)}: not taken, as it fails ({cause})")
                continue
            share, members = other.seconds / best.seconds, N_FOLDS * len(self.task.recipe.seeds)
            objections = {
                f"its gradients differ by {distance(other):.1%}": not distance(other) <= tolerance,
                "it leaves too little memory": not other.fits,
                "it is not clearly faster": share > _CLEARLY_FASTER,
                "it would not repay the compiling": "compile" in change
                and (1 - share) * hours * 3600 < members * other.first_seconds,
            }
            objection = next((words for words, holds in objections.items() if holds), None)
            verdict = f"not taken, as {objection}" if objection else "taken"
            found.append(f"{_words(change)}: {share:.2f} of the time; {verdict}")
            if not objection:
                chosen.update(change)
                best = other

    def choose(self, hours: float, seconds: float) -> tuple[dict[str, Any], list[str]]:
        """Within `seconds`, find the choices for a recipe that trains for `hours`, and a line on each that was tried.

        Only keys that are at "auto" are tried, so whatever the user has set stays.
        """
        recipe, deadline = self.task.recipe, time.monotonic() + seconds
        changes = build_network(recipe).to(self.device).alternatives()
        repays = hours >= _FEWEST_HOURS_TO_COMPILE and seconds >= _FEWEST_SECONDS_TO_COMPILE
        if recipe.compile == "auto" and repays and _can_interrupt():
            changes = [*changes, {"compile": True}]
        chosen: dict[str, Any] = {}
        found: list[str] = []
        try:
            with _interrupted_at(deadline):
                if changes:
                    self._search(changes, hours, chosen, found)
        except _TimeIsUp:
            untried = [words for words in map(_words, changes) if not any(line.startswith(words) for line in found)]
            found += [f"{words}: not taken, as {seconds:.0f} s were too few to try it" for words in untried]
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            found.append("nothing was compared, as the plain form does not fit in memory")
        return chosen, found
