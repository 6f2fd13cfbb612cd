"""What one fp16 training step of each recipe costs, forward and backward, at the recipe's batch size.

Nothing is computed, since fake tensors carry only shapes. "Plain" is with `tuned_blocks=false`, and with every block
checkpointed if any must be. A GPU needs its context and cuDNN's workspace beside the peak memory that is counted here.

Name some recipes to count only those. `--operators` also lists the operators that move the most bytes.
"""

import argparse
from typing import Any, NamedTuple

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed._tools.mem_tracker import MemTracker

from benchmarks.traffic import Traffic
from bihemi.cli.options import print_table
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import DEFAULT_ENSEMBLE, load_recipe

_GPU = torch.device("cuda")


class Cost(NamedTuple):
    traffic: Traffic
    peak_bytes: int


def step_cost(name: str, keys: list[str]) -> Cost:
    recipe = load_recipe(name, keys)
    network = build_network(recipe).requires_grad_()  # the tracker hooks every parameter
    with FakeTensorMode(allow_non_fake_inputs=True):
        windows = network.blank_windows(recipe.batch_size)
        with (tracker := MemTracker()), Traffic() as traffic:
            with torch.autocast("cpu", torch.float16):
                loss = network(windows).sum()
            loss.backward()
    return Cost(traffic, max(device["Total"] for device in tracker.get_tracker_snapshot("peak").values()))


def plain_and_tuned(name: str) -> tuple[Cost, Cost]:
    network: Any = build_network(load_recipe(name))
    as_on_a_gpu = [f"model.memory_layout={network.usual_layout(_GPU)}"]
    plain = ["model.tuned_blocks=false"]
    if network.usual_checkpointed_blocks:
        plain.append("model.gradient_checkpointing=true")
    return step_cost(name, as_on_a_gpu + plain), step_cost(name, as_on_a_gpu)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=DEFAULT_ENSEMBLE)
    parser.add_argument("--operators", action="store_true")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.recipes:
        costs = plain_and_tuned(name)
        plain, tuned = (each.traffic.n_bytes.total() / 1e9 for each in costs)
        calls, peaks = [each.traffic.calls.total() for each in costs], [each.peak_bytes / 1e9 for each in costs]
        rows.append([name, plain, tuned, tuned / plain, *calls, *peaks])
        if arguments.operators:
            largest = costs[1].traffic.n_bytes.most_common(12)
            print_table([name, "GB"], [[operator, n_bytes / 1e9] for operator, n_bytes in largest], 2)
    columns = ["plain GB", "GB", "share", "plain operators", "operators", "plain peak GB", "peak GB"]
    print_table(["recipe", *columns], rows, 2)


if __name__ == "__main__":
    main()
