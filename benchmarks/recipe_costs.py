"""Each recipe's size and arithmetic, and the tensor memory of one mixed-precision training step.

Nothing is computed: fake tensors carry shapes only. A GPU adds its context and cuDNN's workspace to these figures.
"""

import sys

import torch
from bihemi.hms.learning.timing import windows_per_member
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed._tools.mem_tracker import MemTracker
from torch.utils.flop_counter import FlopCounterMode

from bihemi.cli.options import print_table
from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.learning.workload import competition_sized_labels
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.recipe_loading import load_recipe
from bihemi.hms.members.recipe_schema import BUILTIN, Recipe
from bihemi.models.network import BipolarWindows, WindowNetwork, Windows
from bihemi.training.recipes import builtin_names

# eeg1d has 0.153 GB a window, and 810 windows a second are reported on an RTX 4090. A T4 has 320 of its 1,008 GB/s.
T4_GIGABYTES_A_SECOND = 0.153 * 810 * 320 / 1008


def blank(network: WindowNetwork, recipe: Recipe, n: int, share: int = 1) -> Windows | BipolarWindows:
    frames = (network.span[1] - network.span[0]) // share
    samples = frames * recipe.preprocessing.steps_per_frame
    if network.stream == "bipolar":
        return BipolarWindows(torch.zeros(n, 2, 8, samples), torch.ones(n, 2, 8, 1), torch.full((n,), 5000))
    return Windows(torch.zeros(n, 2, 10, samples), torch.zeros(n, 2, 10, frames), torch.zeros(n, 2, 2, 100, 300))


def step_gigabytes(recipe: Recipe) -> float:
    network = build_network(recipe).requires_grad_()  # the tracker hooks every parameter
    with FakeTensorMode(allow_non_fake_inputs=True), (tracker := MemTracker()):
        with torch.autocast("cpu", torch.bfloat16):
            loss = network(blank(network, recipe, max(stage.batch_size for stage in recipe.in_stages()))).sum()
        loss.backward()
    return max(device["Total"] for device in tracker.get_tracker_snapshot("peak").values()) / 1e9


def giga_multiply_adds(recipe: Recipe) -> float:
    """Of one window. Networks that read any length are counted on a twentieth of it, since a GRU is traced by step."""
    network, share = (
        build_network(recipe).eval().requires_grad_(False).to("meta"),
        20 if recipe.model["name"] == "seqclr" else 1,
    )
    windows = blank(network, recipe, 1, share)
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        network(windows.to(torch.device("meta")))
    return share * counter.get_total_flops() / 2e9


def t4_hours(recipe: Recipe, gigabytes: float, windows: float) -> float:
    """A rough estimate. These networks are bound by memory traffic, so time is taken to follow their activations."""
    per_window = gigabytes / max(stage.batch_size for stage in recipe.in_stages())
    again = 4 / 3 if recipe.model.get("gradient_checkpointing") else 1
    return windows * per_window * again / T4_GIGABYTES_A_SECOND / 3600


def main() -> None:
    rows = []
    for name in sys.argv[1:] or builtin_names(BUILTIN):
        recipe, memory = load_recipe(name), [None, None]
        if "trunk" in recipe.model and "small" not in name:
            memory = [
                step_gigabytes(load_recipe(name, [f"model.gradient_checkpointing={on}"])) for on in ("false", "true")
            ]
        elif name in ("eeg1d", "squeezeformer"):
            memory[0] = step_gigabytes(recipe)
        size, cost = sum(p.numel() for p in build_network(recipe).parameters()), giga_multiply_adds(recipe)
        windows = N_FOLDS * len(recipe.seeds) * windows_per_member(recipe, competition_sized_labels(), N_FOLDS)
        rows.append([name, size, cost, *memory, windows / 1e6, memory[0] and t4_hours(recipe, memory[0], windows)])
        print(*rows[-1], file=sys.stderr)
    print_table(
        ["recipe", "parameters", "G multiply-adds", "step GB", "with checkpointing", "M windows", "T4 hours"], rows, 3
    )


if __name__ == "__main__":
    main()
