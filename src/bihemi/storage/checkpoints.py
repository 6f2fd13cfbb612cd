"""Find a network's weights in someone's checkpoint, under whatever keys and prefixes they were saved.

All tensors get dotted names, in which a dictionary's key is one more prefix. A weight set is what lies under one prefix
and fits the network. A file may hold several, such as raw and averaged (EMA) weights, and `FILE::CHOICE` picks one.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from bihemi.errors import BihemiError, listing
from bihemi.storage.unpickling import SAVE_TENSORS_ALONE, Unread, read_content

Tensors = dict[str, Tensor]
# It returns the tensors that a network takes of those given, or raises ValueError with the cause if they do not fit.
Fit = Callable[[Tensors], Tensors]

_DEEPEST = 8  # containers within containers
_USUAL_KEYS = ("checkpoint", "state_dict", "model", "model_state_dict", "module")  # the first is preferred
_WRAPPERS = re.compile(r"(?<![^.])(_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)\.")
_DATA_PARALLEL = re.compile(r"(?<![^.])module\.")
_COUNTERS = re.compile(r"(^|\.)(n_averaged|num_updates|initted|(global_)?steps?|epoch|decay|total_ops|total_params)$")
_TRAINING_STATE = re.compile(r"(^|\.)(optimi[sz]er|(lr_)?scheduler|rng)", re.IGNORECASE)
_AVERAGED = re.compile(
    r"(?<![a-z])(ema|swa)(?![a-z])|EMA|SWA|Ema(?![a-z])|[Aa]verag|shadow|polyak|avg_(model|state)|(model|dict)_avg"
)


class WeightSet(NamedTuple):
    """The tensors under one prefix of a checkpoint."""

    name: str  # the prefix, such as `state_dict.model`; it is empty for a bare state_dict
    tensors: Tensors  # as the network takes them
    stored_names: frozenset[str]  # their whole names in the file

    def __str__(self) -> str:
        label = self.name or "the top level"
        return f"{label} (averaged)" if _is_averaged(self.name) else label


class Weights(NamedTuple):
    """The tensors that were taken from a checkpoint."""

    tensors: Tensors
    note: str  # what its user must be told of the choice; it is empty if there was nothing else to take


def _is_averaged(name: str) -> bool:
    """Judge by the name. One library keeps the raw weights within its average, as `online_model`."""
    return bool(_AVERAGED.search(name)) and "online" not in name


def _leaves(content: object, name: str = "", depth: int = 0) -> Iterator[tuple[str, Tensor | Unread]]:
    """Yield each tensor and unread object in nested containers, with its dotted name, in the order of the file."""
    if isinstance(content, Tensor | Unread):
        yield _WRAPPERS.sub("", name), content
    elif callable(content):  # the stand-in for a class or a function
        yield name, Unread()
    elif isinstance(content, dict | list | tuple) and depth < _DEEPEST:
        items = content.items() if isinstance(content, dict) else enumerate(content)
        for key, value in items:
            yield from _leaves(value, f"{name}.{key}" if name else str(key), depth + 1)


def _by_prefix(tensors: Tensors) -> dict[str, Tensors]:
    """Return what lies under each prefix, with the raw sets first. Raw and averaged tensors are never mixed."""
    groups: dict[str, Tensors] = defaultdict(dict)
    for name, tensor in tensors.items():
        is_averaged = _is_averaged(name)
        for end in (0, *(separator.end() for separator in re.finditer("[./]", name))):
            if not is_averaged or _is_averaged(name[:end]):
                groups[name[:end]][name[end:]] = tensor
    unmixed = {}
    for prefix in sorted(groups, key=_is_averaged):
        names = [name for name in groups[prefix] if _is_averaged(prefix + name) == _is_averaged(prefix)]
        unmixed[prefix] = {name: groups[prefix][name] for name in names}
    return unmixed


def _with_buffers(averaged: Tensors, raw: Tensors) -> Tensors:
    """Some averages cover only the parameters. They are used with the raw set's buffers, such as batch norm's."""
    lacking = raw.keys() - averaged.keys()
    if averaged.keys() <= raw.keys() and not any(name.endswith(("weight", "bias")) for name in lacking):
        return raw | averaged
    return averaged


def _fit_unwrapped(tensors: Tensors, fit: Fit) -> Tensors:
    """DataParallel adds `module.` to any part that it wraps. A network may use that word too, so it is first kept."""
    try:
        return fit(tensors)
    except ValueError:
        unwrapped = {_DATA_PARALLEL.sub("", name): tensor for name, tensor in tensors.items()}
        if unwrapped.keys() == tensors.keys() or len(unwrapped) < len(tensors):
            raise
        return fit(unwrapped)


def _weight_sets(tensors: Tensors, fit: Fit, fewest: int) -> list[WeightSet]:
    """Return the sets that fit, without any that merely contains another. If none fits, raise the nearest's error."""
    groups = _by_prefix(tensors)
    large = [prefix for prefix, group in groups.items() if len(group) >= fewest]
    fitting: dict[frozenset[str], WeightSet] = {}
    errors = []
    raw: Tensors = {}
    for prefix in large or [max(groups, key=lambda prefix: len(groups[prefix]))]:
        group = groups[prefix]
        stored_names = frozenset(prefix + name for name in group)
        try:
            taken = _fit_unwrapped(_with_buffers(group, raw) if _is_averaged(prefix) else group, fit)
        except ValueError as error:
            errors.append(error)
            continue
        fitting[stored_names] = WeightSet(prefix[:-1], taken, stored_names)  # a longer prefix names it better
        if not raw and not _is_averaged(prefix):
            raw = group
    if not fitting:  # under a wrong prefix every tensor is lacking, so any other cause says more
        raise min(errors, key=lambda error: str(error).startswith("it lacks"))
    sets = list(fitting.values())
    return [each for each in sets if not any(_merely_contains(each, other) for other in sets)]


def _merely_contains(outer: WeightSet, inner: WeightSet) -> bool:
    return inner.stored_names < outer.stored_names and _are_equal(outer, inner)


def _are_equal(first: WeightSet, second: WeightSet) -> bool:
    if first.tensors.keys() != second.tensors.keys():
        return False
    return all(torch.equal(tensor, second.tensors[name]) for name, tensor in first.tensors.items())


def _rank(weights: WeightSet) -> list[int]:
    """Return how much a set is preferred, the lowest most, by the usual keys with which its name begins."""
    if not weights.name:
        return []
    usual = takewhile(_USUAL_KEYS.__contains__, weights.name.split("."))
    return [*map(_USUAL_KEYS.index, usual), len(_USUAL_KEYS)]


def _choose(path: Path, sets: list[WeightSet], choice: str | None) -> WeightSet:
    """Without a choice it is the raw set, or the averaged one if the file has no other."""
    if choice is None:
        meant = [each for each in sets if not _is_averaged(each.name)] or sets
        best = min(map(_rank, meant))
        meant = [each for each in meant if _rank(each) == best]
    else:
        meant = [each for each in sets if each.name == choice]
        if not meant and choice == "ema":
            meant = [each for each in sets if _is_averaged(each.name)]
        if not meant:
            meant = [each for each in sets if each.name.startswith(f"{choice}.")]
    if not meant:
        raise BihemiError(
            f"{path}: it has no weights for ::{listing([choice])} that fit, only {listing(sets)}; "
            "name one of those, or leave the choice out"
        )
    if not all(_are_equal(meant[0], other) for other in meant[1:]):
        raise BihemiError(
            f"{path}: it holds several sets of weights that fit ({listing(meant)}); "
            f"choose one by adding ::{listing([meant[0].name])} or another of them to the name that you gave"
        )
    return meant[0]


def _may_be_weights(leaf: Tensor | Unread) -> bool:
    if isinstance(leaf, Tensor):
        return leaf.numel() > 1
    return not type(leaf).__name__.startswith("numpy")


def _note(taken: WeightSet, sets: list[WeightSet], leaves: dict[str, Tensor | Unread]) -> str:
    """Say which set is taken, if the file holds anything else that its user might have meant."""
    in_sets = frozenset().union(*(each.stored_names for each in sets))
    left = [name for name, leaf in leaves.items() if name not in in_sets and _may_be_weights(leaf)]
    averages = [name for name in left if _is_averaged(name)]
    layers = [name for name in left if name.endswith((".weight", ".bias")) and not _is_averaged(name)]
    others = [each for each in sets if each is not taken]
    remarks = []
    if others:
        has_one_average = [each.name for each in sets if _is_averaged(each.name)] == [others[0].name]
        choice = "ema" if has_one_average else listing([others[0].name or "raw"])
        remarks.append(f"it also holds {listing(others)}: add ::{choice} to the name that you gave to take that")
    if averages:
        remarks.append(f"{listing(averages, 1)} may be averaged (EMA) weights, but not in a form that can be taken")
    if layers:
        remarks.append(f"passed over {listing(layers, 2)}")
    if not remarks and not _is_averaged(taken.name):
        return ""
    return "; ".join([f"took the weights under {listing([taken])}", *remarks])


def read_checkpoint(path: Path, fit: Fit, fewest: int, choice: str | None = None) -> Weights:
    """Return a network's weights from a PyTorch or safetensors file, which is never allowed to run code.

    Args:
        path: The file.
        fit: Is given the tensors under each prefix in turn, without that prefix.
        fewest: How many tensors the network needs at least. Smaller sets are not tried.
        choice: `ema` for the averaged weights, or the name of a set. The default is the raw weights.

    Raises:
        ValueError: No set fits. It is the error of `fit`.
        BihemiError: The file cannot be read, or it is not clear which set is meant.
    """
    leaves = dict(_leaves(read_content(path)))
    tensors = {}
    for name, leaf in leaves.items():
        if isinstance(leaf, Tensor) and not _TRAINING_STATE.search(name):
            is_counter = leaf.numel() == 1 and _COUNTERS.search(name)
            if not is_counter:
                tensors[name] = leaf
    if not tensors:
        unread = any(isinstance(leaf, Unread) for leaf in leaves.values())
        held = "Python objects, such as a whole model, in place of" if unread else "no"
        raise BihemiError(f"{path}: it holds {held} named tensors of a network; {SAVE_TENSORS_ALONE}")
    sets = _weight_sets(tensors, fit, fewest)
    taken = _choose(path, sets, choice)
    copies = {
        name: tensor.detach().clone() for name, tensor in taken.tensors.items()
    }  # these do not hold the file open
    return Weights(copies, _note(taken, sets, leaves))
